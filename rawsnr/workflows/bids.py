"""`rawsnr bids`: a raw scan as one run or field map of a BIDS dataset."""

import re
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rawsnr.arguments import checks_arguments
from rawsnr.engine.image_series import image_series
from rawsnr.engine.run_maps import Analysis
from rawsnr.errors import require
from rawsnr.io.detect import PathLike
from rawsnr.io.results import summaries
from rawsnr.io.results.bids import RunName, descriptions
from rawsnr.io.results.field_maps import Image, linked, read_session, write_turned
from rawsnr.io.results.nifti import write_map, write_series
from rawsnr.io.results.output import Writer, write_tree
from rawsnr.option import takes
from rawsnr.study.contents import Contents
from rawsnr.study.options import Combining, Source
from rawsnr.study.run import Run
from rawsnr.study.study import open_study
from rawsnr.warning import WarningKind, WarningLog
from rawsnr.workflows.bids_names import NeutralNames
from rawsnr.workflows.bids_sidecar import UNEVEN_TIMING, sidecar
from rawsnr.workflows.result import Result

# Where the usual labels of a direction point, in RAS.
_DIRECTIONS = {
    "LR": (1, 0, 0),
    "RL": (-1, 0, 0),
    "PA": (0, 1, 0),
    "AP": (0, -1, 0),
    "IS": (0, 0, 1),
    "SI": (0, 0, -1),
}
_Images = list[tuple[Image, Writer]]  # each with what writes its NIfTI file


@dataclass(frozen=True, eq=False)
class BidsSettings(Combining):
    scan: Source
    """FILE: A TWIX or ISMRMRD file."""
    _: KW_ONLY
    subject: str
    """S: The subject's label."""
    task: str | None = None
    """T: The task's label. A field map needs none."""
    session: str | None = None
    """S: The session's label."""
    run: str | int | None = None
    """N: The run's number."""
    acquisition: str | None = None
    """A: A label that tells protocols or series apart."""
    direction: str | None = None
    """D: A label for the phase-encoding direction, such as PA."""
    fieldmap: bool = False
    """Write a reversed-polarity EPI scan as the field map of its session's runs."""
    phase: bool = False
    """Write part-mag and part-phase, from one complex combination."""


@takes(BidsSettings)
def export_bids(settings: BidsSettings) -> Result:
    """A raw scan as a BIDS run or field map. `save` writes a dataset, or adds to one."""
    require(not settings.realign, "A BIDS run holds raw images, so leave out --realign.")
    require(
        not (settings.fieldmap and settings.phase),
        "A field map of reversed polarity holds magnitudes, so leave out --phase.",
    )
    name = RunName.of(vars(settings))
    names = NeutralNames()
    scan = names.scan(settings.open(settings.scan), name.stem)
    settings = names.settings(replace(settings, scan=scan))
    with names.real_in_errors():
        contents, images = _export(name, settings)
    return _BidsResult(contents, name, images, list(names.real.values()))


def _export(name: RunName, settings: BidsSettings) -> tuple[Contents, _Images]:
    study = open_study("bids", [settings.scan], settings, needs_noise=False)
    contents, runs = study.contents, study.runs
    _require_one_series(runs)
    if settings.fieldmap and len(runs) > 1:
        contents.warnings.add(
            WarningKind.BIDS,
            f"{runs[0].name}: a field map has one echo, so only the first is written. "
            "--series chooses another.",
        )
        study = replace(study, runs=runs[:1])
    parts = [_volumes(run, settings.fieldmap) for run in study.runs]
    task = {"TaskName": name.task} if name.task else {}
    sidecars = [
        task | sidecar(run, run.kept[places["bold"]] if name.task else None, contents.warnings)
        for run, places in zip(study.runs, parts, strict=True)
    ]
    images: _Images = []
    for analysis, fields, places in zip(
        image_series(study, settings.phase), sidecars, parts, strict=True
    ):
        images += _images(name, analysis, fields, places, contents)
    if runs[0].grid.located:
        _check_direction_label(name, images[0][0], contents.warnings)
    contents.entries["bids"] = [
        image.name + extension for image, _ in images for extension in (".nii.gz", ".json")
    ]
    return contents, images


def check_free(dataset: Path, force: bool, given: dict[str, Any]) -> None:
    RunName.of(given).earlier_files(dataset, force)


def _require_one_series(runs: list[Run]) -> None:
    series = list(dict.fromkeys(re.sub(r"_echo-\d+", "", run.suffix)[1:] for run in runs))
    require(
        len(series) == 1,
        f"{runs[0].name} holds the series {', '.join(series)}, and a BIDS run can only have "
        "echoes. Choose one with --series, and name it with --acquisition.",
    )


def _check_direction_label(name: RunName, image: Image, warnings: WarningLog) -> None:
    found, label = image.phase_direction, (name.direction or "").upper()
    if found is None or label not in _DIRECTIONS:
        return
    nearest = max(_DIRECTIONS, key=lambda key: float(found @ np.array(_DIRECTIONS[key])))
    if nearest != label:
        warnings.add(
            WarningKind.BIDS,
            f"{name.stem} is labelled {name.direction}, but its phase encoding runs {nearest}. "
            "Pipelines go by the latter. Check --direction, or --assume phase_encoding.",
        )


def _volumes(run: Run, is_field_map: bool) -> dict[str, np.ndarray]:
    """By suffix, the places among the kept volumes. A field map has no use for no-RF volumes."""
    is_dark = np.isin(run.kept, run.membership.no_rf if run.membership else [])
    bold = np.flatnonzero(~is_dark)
    if is_field_map:
        return {"epi": bold}
    require(
        np.all(np.diff(bold) == 1),
        f"{run.name} has volumes without signal in its middle, so the others are not evenly "
        "spaced in time. Use `rawsnr recon`.",
    )
    return {"bold": bold} | ({"noRF": np.flatnonzero(is_dark)} if is_dark.any() else {})


def _images(
    name: RunName,
    analysis: Analysis,
    fields: dict[str, Any],
    volumes: dict[str, np.ndarray],
    contents: Contents,
) -> _Images:
    run, grid = analysis.run, analysis.run.grid
    echo = "".join(re.findall(r"_echo-\d+", run.suffix)) if name.task else ""
    stem, magnitude = f"{name.images}/{name.stem}{echo}", "_part-mag" * bool(analysis.phase)
    untimed = {key: value for key, value in fields.items() if key not in UNEVEN_TIMING}
    images: _Images = []
    for part, scratch in ((magnitude, analysis.series), ("_part-phase", analysis.phase)):
        units = {"Units": "rad"} if "phase" in part else {}
        for suffix, places in volumes.items():
            if scratch is not None:
                described = (fields if suffix == "bold" else untimed) | units
                shape = (*grid.shape, len(places))
                write = partial(
                    write_series, scratch, shape, grid, volumes=places, jobs=contents.jobs
                )
                images.append((Image(f"{stem}{part}_{suffix}", described, grid.affine), write))
    if name.task and (reference := contents.maps.get("sbref" + run.suffix)) is not None:
        of_run = "SliceTiming", "MultibandAccelerationFactor", "NumberOfVolumesDiscardedByUser"
        described = {key: value for key, value in untimed.items() if key not in of_run}
        image = Image(f"{stem}{magnitude}_sbref", described, grid.affine)
        images.append((image, partial(write_map, reference, grid, jobs=contents.jobs)))
    return images


def _json(fields: dict[str, Any]) -> Writer:
    return lambda path: path.write_text(summaries.to_json(summaries.plain(fields)), "utf-8")


def _write_then_turn(write: Writer, turn: np.ndarray, path: Path) -> None:
    write(path)
    write_turned(path, turn, path)


class _BidsResult(Result):
    def __init__(
        self, contents: Contents, name: RunName, images: _Images, inputs: list[str]
    ) -> None:
        super().__init__(contents)
        self._name, self._images, self._inputs = name, images, inputs

    def _folder(self, directory: Path) -> Path:
        return directory / self._name.results

    @checks_arguments
    def save(self, directory: PathLike, *, report: bool = True, force: bool = False) -> None:
        dataset, name = Path(directory), self._name
        replaced = name.earlier_files(dataset, force)
        # Which field map serves which run shows only beside the dataset's other files.
        warnings = WarningLog(self._contents.warnings)
        writers = self._session_writers(dataset, replaced, warnings)
        self.warnings[:] = warnings.texts
        self.summary["warnings"] = list(self.warnings)
        replaced += [
            path for key in writers if (path := dataset / key).exists() and path not in replaced
        ]
        results = self._writers(self.summary, report)
        writers |= {k: _json(v) for k, v in descriptions().items() if not (dataset / k).exists()}
        writers |= {f"{name.results}/{k}": v for k, v in results.items()}
        write_tree(dataset, writers, replaced, self._inputs)
        self._written = list(writers)

    def _session_writers(
        self, dataset: Path, replaced: list[Path], warnings: WarningLog
    ) -> dict[str, Writer]:
        """This scan's files, and those of its session whose ties to a field map change."""
        earlier = {
            image.name: image
            for image in read_session(dataset, self._name.session_folder)
            if dataset / f"{image.name}.json" not in replaced
        }
        writers: dict[str, Writer] = {}
        for image, write in self._images:
            writers |= {f"{image.name}.nii.gz": write, f"{image.name}.json": _json(image.fields)}
        added = [image for image, _ in self._images if not image.name.endswith("_noRF")]
        for image in linked([*earlier.values(), *added], warnings):
            nifti, before = f"{image.name}.nii.gz", earlier.get(image.name)
            if before is None or before.fields != image.fields:
                writers[f"{image.name}.json"] = _json(image.fields)
            if image.turn is not None and before is None:
                writers[nifti] = partial(_write_then_turn, writers[nifti], image.turn)
            elif image.turn is not None:
                writers[nifti] = partial(write_turned, dataset / nifti, image.turn)
        return writers
