"""One pass over a run: raw slices on the workers, or a series of images volume by volume."""

from collections.abc import Iterable
from functools import partial
from itertools import compress

import numpy as np

from rawsnr.combine.methods import Method
from rawsnr.engine.run_maps import Analysis
from rawsnr.engine.unit import MATRIX_BYTES, Maps, SliceTask, Wanted, run_unit
from rawsnr.errors import require
from rawsnr.io.images.series import ImageSeries
from rawsnr.recon.slices import units_of
from rawsnr.runtime.parallel import Workers
from rawsnr.runtime.scratch import Scratch
from rawsnr.stats.covariance import covariance_bytes
from rawsnr.stats.magnitude import MagnitudeStatistics
from rawsnr.study.run import Run
from rawsnr.warning import WarningLog

# Squares of smaller values are lost in single precision; scanners write noise near 1e-6.
_SMALLEST_PEAK = 1e-15


def stream(
    run: Run, method: Method, wanted: Wanted, workers: Workers, warnings: WarningLog, stage: str
) -> Analysis:
    stored = run.kept if wanted.foreign else run.design.volumes
    shape = (len(stored), *run.grid.shape[::-1])
    series = Scratch(shape, np.float32) if wanted.series else None
    if isinstance(run.source, ImageSeries):
        volumes = compress(run.source.volumes(), np.isin(np.arange(stored[-1] + 1), stored))
        analysis = stream_volumes(run, volumes, wanted.squares, workers, stage, series)
    else:
        analysis = _stream_raw(run, method, wanted, workers, warnings, stage, series, stored)
    require(
        np.nan_to_num(analysis.raw["mean"]).max() > _SMALLEST_PEAK,
        f"{run.name}: its images are zero, negative or undefined throughout (below "
        f"{_SMALLEST_PEAK:g}). Check the file and the combine, or scale the data up.",
    )
    return analysis


def _stream_raw(
    run: Run,
    method: Method,
    wanted: Wanted,
    workers: Workers,
    warnings: WarningLog,
    stage: str,
    series: Scratch | None,
    stored: np.ndarray,
) -> Analysis:
    source, design = run.series, run.design
    slices = source.slices(workers)
    makers = method.for_run(source, slices, design, warnings)
    replicas = source.slices(workers, wanted.replicas) if wanted.replicas else [None] * len(slices)
    channels = None
    if wanted.channel_images:
        shape = (source.n_channels, len(stored), *run.grid.shape[::-1])
        channels = Scratch(shape, np.complex64)
    phase = Scratch(series.shape, np.float32) if series and wanted.phase else None
    tasks = [
        SliceTask(each, design, stored, z, make, wanted, series, channels, replicas[z], phase)
        for z, (each, make) in enumerate(zip(slices, makers, strict=True))
    ]
    size = slices[0].working_bytes
    if wanted.covariance or method.may_use_covariance:
        size += covariance_bytes(slices[0].n_voxels, 2 * slices[0].n_channels, design)
    units = [[tasks[z] for z in unit] for unit in units_of(slices)]
    size += min((len(units[0]) - 1) * slices[0].matrix_bytes, MATRIX_BYTES // 2)
    done = workers.run(stage, [partial(run_unit, unit) for unit in units], size)
    outcomes = [outcome for _, outcome in sorted(item for each in done for item in each.items())]
    maps = stack_slices([outcome.maps for outcome in outcomes], run)
    traces, extras = zip(*((outcome.trace, outcome.extra) for outcome in outcomes), strict=True)
    return Analysis(run, maps, list(traces), series, channels, list(extras), phase=phase)


def stream_volumes(
    run: Run,
    volumes: Iterable[np.ndarray],
    squares: bool,
    workers: Workers,
    stage: str,
    keep: Scratch | None = None,
) -> Analysis:
    """Statistics of the kept volumes of a combined series."""
    for row, volume in enumerate(volumes):
        planes = np.ascontiguousarray(np.moveaxis(volume, 2, 0))
        planes[np.isinf(planes)] = np.nan
        if not row:
            statistics = [MagnitudeStatistics(run.design, plane, squares) for plane in planes]
        for each, plane in zip(statistics, planes, strict=True):
            each.add(row, plane.ravel())
        if keep is not None:
            keep.write((row,), planes.swapaxes(1, 2))
        workers.report(stage, row + 1, run.design.n_volumes)
    maps = stack_slices([each.maps() for each in statistics], run)
    return Analysis(run, maps, [each.trace() for each in statistics], keep)


def stack_slices(slices: list[Maps], run: Run) -> Maps:
    """Whole maps from each slice's (voxel,) values, which are given up to save memory."""
    return {
        name: np.stack([each.pop(name) for each in slices], axis=-1).reshape(run.grid.shape)
        for name in list(slices[0])
    }
