"""A saved result, read back from its folder."""

import re
import shutil
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rawsnr.arguments import checks_arguments
from rawsnr.combine.stored import Weights, load_weights
from rawsnr.errors import RawSnrError, require
from rawsnr.io.detect import PathLike, reading
from rawsnr.io.results.archive import read_archive
from rawsnr.io.results.bids import DERIVATIVES
from rawsnr.io.results.extras import EXTRAS, read_extras
from rawsnr.io.results.nifti import as_image, read_map
from rawsnr.io.results.output import SUMMARY
from rawsnr.io.results.stored_warnings import restored_warnings
from rawsnr.io.results.summaries import read_summary
from rawsnr.noise.measure import NoiseMeasurement
from rawsnr.noise.model import load_noise
from rawsnr.report.answer import answer
from rawsnr.study.contents import Contents
from rawsnr.warning import WarningLog
from rawsnr.workflows.result import NoiseResult, Result, WeightsResult


@checks_arguments
def load_result(directory: PathLike) -> Result:
    """The result that a command or `Result.save` wrote, in this release or an earlier one.

    Give its folder, its summary.json, or a BIDS dataset with one run. That of `noise` is a
    `NoiseResult`, and that of `weights` a `WeightsResult`. Releases up to 0.2.0 stored no masks.
    """
    path = _summary_path(Path(directory))
    summary, folder = read_summary(path), path.parent
    try:
        contents = _contents(folder, summary)
        if "answer" not in summary:
            summary["answer"] = answer(summary, [], contents.warnings)
        if contents.command == "noise":
            measurement = NoiseMeasurement(load_noise(folder / "noise.npz"))
            contents.arrays.setdefault("noise_covariance", measurement.model.covariance)
            return NoiseResult(contents, measurement)
        if contents.command == "weights":
            return WeightsResult(contents, _weights(folder, summary, contents))
    except (KeyError, TypeError, AttributeError, StopIteration):
        raise RawSnrError(
            f"{path} lacks entries that rawsnr writes. Give one that was not edited."
        ) from None
    return Result(contents)


def _summary_path(given: Path) -> Path:
    if not given.is_dir():
        return given
    if (given / SUMMARY).exists():
        return given / SUMMARY
    runs = sorted((given / DERIVATIVES).glob(f"sub-*/**/{SUMMARY}"))
    require(runs, f"{given} holds no {SUMMARY}. Give a folder that rawsnr wrote with -o or save().")
    require(
        len(runs) == 1,
        f"{given} is a BIDS dataset with {len(runs)} results. Give the folder of one, such as "
        f"{runs[0].parent}.",
    )
    return runs[0]


def _contents(folder: Path, summary: dict[str, Any]) -> Contents:
    """What the files that the summary lists hold, with the means to write each again."""
    log = WarningLog(restored_warnings(summary["warnings"]))
    contents = Contents(summary["command"], summary["inputs"], summary["settings"], log)
    contents.saved_summary = summary
    for name in summary["files"]:
        require(Path(name).name == name, f"{folder / SUMMARY} lists {name}, outside its folder.")
        if (folder / name).is_file():
            _read_file(folder / name, contents, name in summary.get("raw_files", ()))
        elif name not in (SUMMARY, "report.html"):
            warnings.warn(f"{folder / name} is missing, so the result lacks it.", stacklevel=4)
    return contents


def _read_file(path: Path, contents: Contents, is_raw: bool) -> None:
    """Add one file to `contents`. All but raw scans are read now, so the folder may then change."""
    name = path.name
    if name.endswith(".nii.gz"):
        key = name.removesuffix(".nii.gz")
        contents.maps[key], contents.grids[key] = values, grid = read_map(path)
        if values.ndim > 3 or np.iscomplexobj(values):
            contents.writers[name] = lambda target: as_image(values, grid).to_filename(target)
    elif name == EXTRAS:
        arrays, contents.masks = read_extras(path)
        contents.arrays |= arrays
    elif is_raw:
        contents.writers[name] = partial(shutil.copyfile, path.absolute())
    elif name != SUMMARY and not name.startswith("weights_"):
        with reading(path):
            contents.writers[name] = partial(Path.write_bytes, data=path.read_bytes())
        contents.arrays |= _arrays_in(path)


def _arrays_in(path: Path) -> dict[str, np.ndarray]:
    """The arrays that have files of their own, which is all that releases up to 0.2.0 stored."""
    if path.name == "matrices.npz":
        arrays = read_archive(path, "a matrices.npz", 1, set())
        return {name: values for name, values in arrays.items() if name != "format"}
    if path.match("motion*.tsv"):
        try:
            return {path.stem: np.loadtxt(path, skiprows=1, ndmin=2)}
        except ValueError:
            raise RawSnrError(f"{path} is damaged. Remove it, or run the command again.") from None
    return {}


def _weights(folder: Path, summary: dict[str, Any], contents: Contents) -> dict[str, Weights]:
    """The weights by the name of their method, which a file's name may spell differently."""
    weights = {}
    for method in next(iter(summary["regions"].values()))["methods"]:
        # The spelling belongs to the stored format, so it stays here if the writer's changes.
        spelling = re.sub(r"[^\w.-]+", "-", method)[:100]
        path = folder / f"weights_{spelling}.npz"
        if path.name in summary["files"] and path.is_file():
            weights[method] = load_weights(path)
            contents.writers[path.name] = weights[method].save
    return weights
