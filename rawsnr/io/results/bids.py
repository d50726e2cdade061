"""Where a run's files lie in a BIDS dataset."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from rawsnr.errors import require
from rawsnr.io.results.output import check_destination
from rawsnr.version import VERSION

DERIVATIVES = "derivatives/rawsnr"
_BIDS_VERSION = "1.10.0"  # the first with noRF


@dataclass(frozen=True)
class RunName:
    """The labels of a functional run, or, without a task, of a field map."""

    subject: str
    session: str | None
    task: str | None
    acquisition: str | None
    direction: str | None
    run: str | None

    @classmethod
    def of(cls, options: Mapping[str, object]) -> "RunName":
        """Build the name from the options of `rawsnr bids`; refuse invalid or missing labels."""

        def label(flag: str, key: str) -> str | None:
            return None if options[flag] is None else _checked_label(flag, key, options[flag])

        run, is_field_map = options["run"], options["fieldmap"]
        require(run is None or re.fullmatch("[0-9]+", str(run)), f"--run is a number, not {run!r}.")
        require(
            is_field_map or options["task"] is not None,
            "A BIDS run needs --task. For a field map, give --fieldmap instead.",
        )
        require(
            not is_field_map or options["direction"] is not None,
            "--fieldmap needs --direction, a label such as PA for its file's name.",
        )
        return cls(
            _checked_label("subject", "sub", options["subject"]),
            label("session", "ses"),
            None if is_field_map else label("task", "task"),
            label("acquisition", "acq"),
            label("direction", "dir"),
            None if run is None else str(run),
        )

    @property
    def _subject_and_session(self) -> list[str]:
        return [f"sub-{self.subject}", *([f"ses-{self.session}"] if self.session else [])]

    @property
    def stem(self) -> str:
        """How the run's file names begin, such as sub-01_ses-1_task-rest_run-2."""
        labels = {
            "task": self.task,
            "acq": self.acquisition,
            "dir": self.direction,
            "run": self.run,
        }
        return "_".join(
            [*self._subject_and_session, *(f"{key}-{text}" for key, text in labels.items() if text)]
        )

    @property
    def session_folder(self) -> str:
        """The session's folder within the dataset, such as sub-01/ses-1."""
        return "/".join(self._subject_and_session)

    @property
    def images(self) -> str:
        """The folder of the run's images within the dataset: func, or fmap for a field map."""
        return f"{self.session_folder}/{'func' if self.task else 'fmap'}"

    @property
    def results(self) -> str:
        """The folder of the run's maps and report within the dataset, under derivatives."""
        return "/".join([DERIVATIVES, *self._subject_and_session, self.stem])

    def earlier_files(self, dataset: Path, force: bool) -> list[Path]:
        """The files that this run already has in `dataset`. Unless `force`, there must be none."""
        check_destination(dataset, force, ())
        stem_pattern = re.sub(r"_run-0*(\d+)$", r"_run-0*\1", self.stem)
        file_pattern = re.compile(
            stem_pattern + r"(_echo-\d+)?(_part-[a-z]+)?_(bold|sbref|noRF|epi)\.(nii|nii\.gz|json)"
        )
        existing = [
            path for path in (dataset / self.images).glob("*") if file_pattern.fullmatch(path.name)
        ]
        existing += (dataset / self.results).glob("*")
        require(
            force or not existing,
            f"{dataset} holds {self.stem} already. Add --force to replace that run, or give "
            "another --run or --acquisition.",
        )
        return existing


def descriptions() -> dict[str, dict[str, object]]:
    """The dataset_description.json contents of a new dataset and its derivatives, by path."""
    shared = {"BIDSVersion": _BIDS_VERSION, "GeneratedBy": [{"Name": "rawsnr", "Version": VERSION}]}
    return {
        f"{folder}dataset_description.json": {"Name": name, "DatasetType": kind, **shared}
        for folder, name, kind in (
            ("", "Offline reconstructions", "raw"),
            (DERIVATIVES + "/", "rawsnr reports", "derivative"),
        )
    }


def _checked_label(flag: str, key: str, given: object) -> str:
    """The label given for `--flag`, without a leading "key-". Refuses what BIDS does not allow."""
    label = str(given).removeprefix(key + "-")
    require(
        re.fullmatch("[A-Za-z0-9]+", label),
        f"--{flag} cannot be {given!r}. A BIDS label has only letters and digits.",
    )
    return label
