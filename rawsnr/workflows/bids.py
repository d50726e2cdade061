"""`rawsnr bids`: a raw scan as one run of a BIDS dataset."""

import re
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rawsnr.engine.analysis import Analysis
from rawsnr.engine.image_series import image_series
from rawsnr.engine.neutral_names import NeutralNames
from rawsnr.engine.options import Combining, Source
from rawsnr.engine.result import Contents, Result
from rawsnr.engine.run import Run
from rawsnr.engine.sidecar import sidecar
from rawsnr.engine.study import open_study
from rawsnr.errors import require
from rawsnr.io import summaries
from rawsnr.io.bids import RunName, descriptions
from rawsnr.io.detect import PathLike
from rawsnr.io.nifti import write_map, write_series
from rawsnr.io.output import Writer, write_tree
from rawsnr.option import takes


@dataclass(frozen=True, eq=False)
class BidsSettings(Combining):
    scan: Source
    """FILE: A TWIX or ISMRMRD file."""
    _: KW_ONLY
    subject: str
    """S: The subject's label."""
    task: str
    """T: The task's label."""
    session: str | None = None
    """S: The session's label."""
    run: str | int | None = None
    """N: The run's number."""
    phase: bool = False
    """Write part-mag and part-phase, from one complex combination."""


@takes(BidsSettings)
def export_bids(settings: BidsSettings) -> Result:
    """A raw scan as a BIDS run. `save` writes a dataset, or adds the run to one."""
    require(not settings.realign, "A BIDS run holds raw images, so leave out --realign.")
    name = RunName.of(settings.subject, settings.session, settings.task, settings.run)
    names = NeutralNames()
    scan = names.scan(settings.open(settings.scan), name.stem)
    settings = names.settings(replace(settings, scan=scan))
    with names.real_in_errors():
        contents, files = _export(name, settings)
    return _BidsResult(contents, name, files, list(names.real.values()))


def _export(name: RunName, settings: BidsSettings) -> tuple[Contents, dict[str, Writer]]:
    study = open_study("bids", [settings.scan], settings, needs_noise=False)
    contents, files = study.contents, dict[str, Writer]()
    parts = [_volumes(run) for run in study.runs]
    fields = [{"TaskName": name.task} | sidecar(run, contents.warnings) for run in study.runs]
    for analysis, own, volumes in zip(
        image_series(study, settings.phase), fields, parts, strict=True
    ):
        files |= _files(name, analysis, own, volumes, contents)
    contents.entries["bids"] = list(files)
    return contents, files


def check_free(dataset: Path, force: bool, given: dict[str, Any]) -> None:
    labels = (given[key] for key in ("subject", "session", "task", "run"))
    RunName.of(*labels).earlier_files(dataset, force)


def _volumes(run: Run) -> dict[str, np.ndarray]:
    """By suffix, the places among the kept volumes."""
    require(
        re.fullmatch(r"(_echo-\d+)?", run.suffix),
        f"{run.name} holds the series {run.suffix[1:]}, and a BIDS run can only have echoes. Use "
        "`rawsnr recon`.",
    )
    is_dark = np.isin(run.kept, run.membership.no_rf if run.membership else [])
    bold = np.flatnonzero(~is_dark)
    require(
        np.all(np.diff(bold) == 1),
        f"{run.name} has volumes without signal in its middle, so the others are not evenly "
        "spaced in time. Use `rawsnr recon`.",
    )
    return {"bold": bold} | ({"noRF": np.flatnonzero(is_dark)} if is_dark.any() else {})


def _files(
    name: RunName,
    analysis: Analysis,
    fields: dict[str, Any],
    volumes: dict[str, np.ndarray],
    contents: Contents,
) -> dict[str, Writer]:
    run, files = analysis.run, dict[str, Writer]()
    stem, magnitude = f"{name.images}/{name.stem}{run.suffix}", "_part-mag" * bool(analysis.phase)
    for part, scratch in ((magnitude, analysis.series), ("_part-phase", analysis.phase)):
        for suffix, places in volumes.items():
            if scratch is not None:
                shape, base = (*run.grid.shape, len(places)), f"{stem}{part}_{suffix}"
                files[base + ".nii.gz"] = partial(
                    write_series, scratch, shape, run.grid, volumes=places
                )
                files[base + ".json"] = _json(
                    fields | ({"Units": "rad"} if "phase" in part else {})
                )
    if (reference := contents.maps.get("sbref" + run.suffix)) is not None:
        of_run = "SliceTiming", "MultibandAccelerationFactor", "NumberOfVolumesDiscardedByUser"
        files[f"{stem}{magnitude}_sbref.nii.gz"] = partial(write_map, reference, run.grid)
        files[f"{stem}{magnitude}_sbref.json"] = _json(
            {k: v for k, v in fields.items() if k not in of_run}
        )
    return files


def _json(fields: dict[str, Any]) -> Writer:
    return lambda path: path.write_text(summaries.to_json(summaries.plain(fields)), "utf-8")


class _BidsResult(Result):
    def __init__(
        self, contents: Contents, name: RunName, files: dict[str, Writer], inputs: list[str]
    ) -> None:
        super().__init__(contents)
        self._name, self._files, self._inputs = name, files, inputs

    def _folder(self, directory: Path) -> Path:
        return directory / self._name.results

    def save(self, directory: PathLike, *, report: bool = True, force: bool = False) -> None:
        dataset, name = Path(directory), self._name
        replaced = name.earlier_files(dataset, force)
        results = self._writers(self.summary, report)
        writers = {k: _json(v) for k, v in descriptions().items() if not (dataset / k).exists()}
        writers |= self._files | {f"{name.results}/{k}": v for k, v in results.items()}
        write_tree(dataset, writers, replaced, self._inputs)
