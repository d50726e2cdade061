"""Where a run's files lie in a BIDS dataset."""

import re
from dataclasses import dataclass
from pathlib import Path

from rawsnr.errors import require
from rawsnr.io.output import check_destination
from rawsnr.version import VERSION

DERIVATIVES = "derivatives/rawsnr"
_BIDS_VERSION = "1.10.0"  # the first with noRF


@dataclass(frozen=True)
class RunName:
    subject: str
    session: str | None
    task: str
    run: str | None

    @classmethod
    def of(cls, subject: object, session: object, task: object, run: object) -> "RunName":
        require(run is None or re.fullmatch("[0-9]+", str(run)), f"--run is a number, not {run!r}.")
        return cls(
            _label("subject", "sub", subject),
            None if session is None else _label("session", "ses", session),
            _label("task", "task", task),
            None if run is None else str(run),
        )

    @property
    def _visit(self) -> list[str]:
        return [f"sub-{self.subject}", *([f"ses-{self.session}"] if self.session else [])]

    @property
    def stem(self) -> str:
        run = [f"run-{self.run}"] if self.run else []
        return "_".join([*self._visit, f"task-{self.task}", *run])

    @property
    def images(self) -> str:
        return "/".join([*self._visit, "func"])

    @property
    def results(self) -> str:
        return "/".join([DERIVATIVES, *self._visit, self.stem])

    def earlier_files(self, dataset: Path, force: bool) -> list[Path]:
        """What this run has in a dataset already, which only `force` may replace."""
        check_destination(dataset, force, ())
        run = f"_run-0*{int(self.run)}" if self.run else ""
        own = re.compile(
            "_".join([*self._visit, f"task-{self.task}{run}"])
            + r"(_echo-\d+)?(_part-[a-z]+)?_(bold|sbref|noRF)\.(nii|nii\.gz|json)"
        )
        found = [path for path in (dataset / self.images).glob("*") if own.fullmatch(path.name)]
        found += (dataset / self.results).glob("*")
        require(
            force or not found,
            f"{dataset} holds {self.stem} already. Add --force to replace that run, or give "
            "another --run.",
        )
        return found


def descriptions() -> dict[str, dict[str, object]]:
    """What a new dataset needs, by file name."""
    shared = {"BIDSVersion": _BIDS_VERSION, "GeneratedBy": [{"Name": "rawsnr", "Version": VERSION}]}
    return {
        f"{folder}dataset_description.json": {"Name": name, "DatasetType": kind, **shared}
        for folder, name, kind in (
            ("", "Offline reconstructions", "raw"),
            (DERIVATIVES + "/", "rawsnr reports", "derivative"),
        )
    }


def _label(flag: str, key: str, given: object) -> str:
    label = str(given).removeprefix(key + "-")
    require(
        re.fullmatch("[A-Za-z0-9]+", label),
        f"--{flag} cannot be {given!r}. A BIDS label has only letters and digits.",
    )
    return label
