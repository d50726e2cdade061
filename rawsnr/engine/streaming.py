"""One pass over a run: raw slices on the workers, or a series of images volume by volume."""

from collections.abc import Iterable
from functools import partial
from itertools import compress

import numpy as np

from rawsnr.combine.methods import Method
from rawsnr.engine.run_maps import Analysis
from rawsnr.engine.unit import MATRIX_BYTES, Maps, SliceOutcome, SliceTask, Wanted, run_unit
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
# Its lines, image, sum and mean, and the maps. It needs no weights and no double precision.
_IMAGES_OF_PLAIN_RSS = 6


def stream(
    run: Run, method: Method, wanted: Wanted, workers: Workers, warnings: WarningLog, stage: str
) -> Analysis:
    """Read a run once, combine its channels by `method`, and give the maps that are `wanted`.

    `stage` names the pass in progress messages.
    """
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
    """Reconstruct the `stored` volumes of a raw run, one unit of slices per task.

    The combined images go to `series`, as (volume, slice, phase, read), if it is given.
    """
    raw, design = run.series, run.design
    slices = raw.slices(workers)
    makers = method.for_run(raw, slices, design, warnings)
    replicas = raw.slices(workers, wanted.replicas) if wanted.replicas else [None] * len(slices)
    channels = None
    if wanted.channel_images:
        shape = (raw.n_channels, len(stored), *run.grid.shape[::-1])
        channels = Scratch(shape, np.complex64)
    phase = Scratch(series.shape, np.float32) if series and wanted.phase else None
    tasks = [
        SliceTask(source, design, stored, z, make, wanted, series, channels, replicas[z], phase)
        for z, (source, make) in enumerate(zip(slices, makers, strict=True))
    ]
    units = [[tasks[z] for z in unit] for unit in units_of(slices)]
    unit_bytes = _unit_bytes(units[0], method)
    by_slice: dict[int, SliceOutcome] = {}
    for unit_outcomes in workers.run(
        stage, [partial(run_unit, unit) for unit in units], unit_bytes
    ):
        by_slice |= unit_outcomes
    outcomes = [by_slice[z] for z in range(len(slices))]
    del slices, replicas, tasks, units  # they may hold a whole slab, and the maps need room
    maps = stack_slices([outcome.maps for outcome in outcomes], run, workers)
    traces = [outcome.trace for outcome in outcomes]
    extras = [outcome.extra for outcome in outcomes]
    return Analysis(run, maps, traces, series, channels, extras, phase=phase)


def _unit_bytes(unit: list[SliceTask], method: Method) -> int:
    """Roughly the memory that streaming one unit takes, which limits the number of workers."""
    first, wanted = unit[0].source, unit[0].wanted
    needs_channels = wanted.covariance or wanted.inspect or wanted.replicas
    if method.name == "rss" and not (first.unfolder or first.steps or needs_channels):
        return _IMAGES_OF_PLAIN_RSS * first.image_bytes
    total = first.working_bytes + min((len(unit) - 1) * first.matrix_bytes, MATRIX_BYTES // 2)
    if wanted.covariance or method.may_use_covariance:
        total += covariance_bytes(first.n_voxels, 2 * first.n_channels, unit[0].design)
    return total


def stream_volumes(
    run: Run,
    volumes: Iterable[np.ndarray],
    squares: bool,
    workers: Workers,
    stage: str,
    keep: Scratch | None = None,
) -> Analysis:
    """The maps of a combined series, from its counted volumes as (read, phase, slice).

    With `squares`, the variance of M² is among them. The volumes are also written to `keep`, as
    (volume, slice, phase, read), if it is given.
    """
    for row, volume in enumerate(volumes):
        planes = np.ascontiguousarray(np.moveaxis(volume, 2, 0))
        planes[np.isinf(planes)] = np.nan
        if not row:
            statistics = [MagnitudeStatistics(run.design, plane, squares) for plane in planes]
        for of_slice, plane in zip(statistics, planes, strict=True):
            of_slice.add(row, plane.ravel())
        if keep is not None:
            keep.write((row,), planes.swapaxes(1, 2))
        workers.report(stage, row + 1, run.design.n_volumes)
    maps = stack_slices([of_slice.maps() for of_slice in statistics], run, workers)
    return Analysis(run, maps, [of_slice.trace() for of_slice in statistics], keep)


def stack_slices(slices: list[Maps], run: Run, workers: Workers) -> Maps:
    """(read, phase, slice) maps from each slice's (voxel,) maps, which it empties for memory.

    The read axis runs fastest in memory, as in NIfTI, so that no slice is interleaved with others.
    """

    def stack(name: str) -> np.ndarray:
        dtype = np.result_type(*{maps[name].dtype for maps in slices})
        stacked = np.empty(run.grid.shape, dtype, order="F")
        for z, maps in enumerate(slices):
            stacked[..., z] = maps.pop(name).reshape(run.grid.shape[:2])
        return stacked

    names = list(slices[0])
    stacks = workers.threads.run("", [partial(stack, name) for name in names])
    return dict(zip(names, stacks, strict=True))
