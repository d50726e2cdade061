"""Warn when the weights of an exported series were fitted to it, and cost response."""

import hashlib
from functools import partial

import numpy as np

from rawsnr.combine.methods import Make
from rawsnr.combine.response import (
    BLOCK_VOLUMES,
    DEFAULT_PERCENT,
    NOTABLE_KEPT,
    Probe,
    response_kept,
)
from rawsnr.recon.slices import Slice
from rawsnr.scan.lines import image_lines
from rawsnr.stats.covariance import covariance_bytes
from rawsnr.stats.design import Design
from rawsnr.stats.slice_statistics import SliceData
from rawsnr.study.run import Run
from rawsnr.study.study import Study
from rawsnr.warning import WarningKind, WarningLog

_MOST_SLICES = 3
_MOST_VOXELS = 500  # in each slice


def run_digest(run: Run) -> str:
    """What tells a raw run from any other, whatever its file is called: a line of its samples."""
    scan = run.series.scan
    rows = np.arange(len(scan.lines))[image_lines(scan.lines)]
    return hashlib.sha256(scan.read([rows[len(rows) // 2]]).tobytes()).hexdigest()


def check_response(study: Study, run: Run, inside: np.ndarray) -> None:
    """Warn if the study's combine loses response in the (read, phase, slice) mask `inside`."""
    method = study.method
    if method.stored and method.stored.fitted_to and method.stored.fitted_to == run_digest(run):
        subject, kept = "the given weights", method.stored.response_kept
    elif method.may_use_covariance and inside.any():
        subject = "your function's" if method.name == "function" else method.name
        subject, kept = f"{subject} weights", _probe_sample(study, run, inside)
    else:
        return
    if kept < NOTABLE_KEPT:
        study.warnings.add(
            WarningKind.RESPONSE_LOST,
            f"{run.name}: {subject} were fitted to this run, so they take activation for noise. "
            f"They keep only {kept:.0%} of a test response. Use --combine optimal, or fit them "
            "to another run with `rawsnr weights` and give its file as --weights.",
        )


def _probe_sample(study: Study, run: Run, inside: np.ndarray) -> float:
    """The mean response kept in a sample of the voxels of `inside`; NaN if it is undefined."""
    method, design, workers = study.method, run.design, study.options.workers
    # A run that is too short for two blocks gets its response in its middle third.
    probe = Probe.in_blocks(design, DEFAULT_PERCENT)
    if design.n_volumes < 2 * BLOCK_VOLUMES:
        thirds = 3 * np.arange(design.n_volumes) // design.n_volumes
        probe = Probe.along((thirds == 1).astype(float), DEFAULT_PERCENT)
    if probe.estimator(design) is None:
        return np.nan
    slices = run.series.slices(workers)
    makers = method.for_run(run.series, slices, design, WarningLog())
    occupied = np.flatnonzero(inside.any(axis=(0, 1)))
    tasks = []
    for part in np.array_split(occupied, min(_MOST_SLICES, len(occupied))):
        z = int(part[len(part) // 2])
        voxels = np.flatnonzero(inside[..., z])
        voxels = voxels[:: -(-len(voxels) // _MOST_VOXELS)]
        tasks.append(partial(_probe_slice, slices[z], design, z, makers[z], voxels, probe))
    size = covariance_bytes(slices[0].n_voxels, 2 * slices[0].n_channels, design)
    kept = np.concatenate(workers.run("Probing the weights", tasks, slices[0].working_bytes + size))
    kept = kept[np.isfinite(kept)]
    return float(kept.mean()) if len(kept) else np.nan


def _probe_slice(
    source: Slice, design: Design, index: int, make: Make, voxels: np.ndarray, probe: Probe
) -> np.ndarray:
    """The response kept in the given voxels of one slice."""
    source = source.open()
    data = SliceData(source, design, index)
    combiners, signal = {"": make(data, voxels)}, data.signal
    del data
    kept = response_kept(source, design, index, signal, combiners, {"": make}, voxels, probe)
    return np.asarray(kept[""][voxels])
