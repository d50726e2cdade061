"""Realign a run's combined series in its scratch file, and record the motion."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy import ndimage

from rawsnr.engine.run_maps import Analysis
from rawsnr.engine.streaming import stream_volumes
from rawsnr.errors import RawSnrError, require
from rawsnr.io.tables.table import write_table
from rawsnr.runtime.parallel import stop_if_cancelled
from rawsnr.stats import realign
from rawsnr.study.run import Run
from rawsnr.study.study import Study
from rawsnr.warning import WarningKind

COLUMNS = (
    *(f"shift_{axis}_mm" for axis in ("read", "phase", "slice")),
    *(f"turn_{axis}_deg" for axis in ("read", "phase", "slice")),
)
_VOLUMES_PER_TASK = 10


def estimate(study: Study, analysis: Analysis, reference: np.ndarray, home: Run) -> np.ndarray:
    """The motion (volume, 6) of an analysed series, as `COLUMNS`: three shifts and three turns.

    It is relative to `reference` (read, phase, slice), a volume of the run `home`. If motion
    through the plane cannot be found, only that within it is, with a warning.
    """
    run, grid = analysis.run, analysis.run.grid
    if grid.located and home.grid.located and not grid.matches(home.grid):
        mapping = np.linalg.inv(home.grid.affine) @ grid.affine
        reference = ndimage.affine_transform(
            reference, mapping, output_shape=grid.shape, order=1, mode="nearest"
        )
    elif not grid.matches(home.grid):
        reference = np.nan_to_num(analysis.volume(0))
        study.warnings.add(
            WarningKind.GEOMETRY,
            f"{run.name} is realigned to its own first volume: without geometry, it cannot be "
            f"placed on {home.name}.",
        )
    require(min(grid.shape[:2]) >= 8, f"{run.name} is too small to realign. Leave out --realign.")
    estimator = realign.MotionEstimator(reference, grid.voxel_mm)
    try:
        motion, lacking = _motion_of_volumes(study, analysis, estimator, home), "too few slices"
    except _UnsettledError:
        if not estimator.through_plane:
            raise
        # As in a thin stack through a uniform phantom.
        estimator = realign.MotionEstimator(reference, grid.voxel_mm, in_plane=True)
        motion, lacking = (
            _motion_of_volumes(study, analysis, estimator, home),
            "too little steady structure",
        )
    if not estimator.through_plane:
        study.warnings.add(
            WarningKind.METHOD_LIMIT,
            f"{run.name} has {lacking} to show motion through the plane. Only motion in the "
            "plane is corrected.",
        )
    return motion


class _UnsettledError(RawSnrError):
    """The motion estimate of a volume did not converge."""

    pass


def _motion_of_volumes(
    study: Study, analysis: Analysis, estimator: realign.MotionEstimator, home: Run
) -> np.ndarray:
    """The motion (volume, 6) of every volume that counts. `home` is named in the error."""
    run = analysis.run

    def follow(rows: np.ndarray) -> list[np.ndarray]:
        """The motion (6,) of consecutive volumes; each search starts from the previous result."""
        motions = [np.zeros(6)]
        for row in rows:
            stop_if_cancelled()
            motion = estimator.estimate(np.nan_to_num(analysis.volume(row)), motions[-1])
            if motion is None:
                raise _UnsettledError(
                    f"{run.name}: volume {run.design.volumes[row] + 1} cannot be realigned to "
                    f"{home.name}; it is too noisy, or too different. Leave out --realign."
                )
            motions.append(motion)
        return motions[1:]

    return np.concatenate(
        _run_in_chunks(study, run, "Estimating motion", follow, run.design.n_volumes)
    )


def _motion_at(volumes: np.ndarray, run: Run, motion: np.ndarray) -> np.ndarray:
    """The motion (len(volumes), 6) at any volume numbers, from that of the volumes that count.

    A volume that statistics leave out takes the motion of the next one that counts.
    """
    return motion[np.searchsorted(run.design.volumes, volumes).clip(max=len(motion) - 1)]


def with_motion_confounds(study: Study, run: Run, motion: np.ndarray) -> Run:
    """`run` with `motion` (volume, 6) among its regressors. The study records the motion too.

    Coil sensitivities do not move with the head, so realignment alone leaves motion's trace.
    """
    moved = replace(run, design=run.design.with_confounds(motion))
    contents = study.contents
    name = study.motion_name(run)
    contents.arrays[name] = kept_motion = _motion_at(run.kept, run, motion)
    contents.writers[f"{name}.tsv"] = partial(write_table, COLUMNS, kept_motion.round(5).tolist())
    contents.entries["runs"][study.runs.index(run)] |= {
        "degrees_of_freedom": moved.design.dof,
        "largest_shift_mm": np.linalg.norm(motion[:, :3], axis=1).max(),
        "largest_turn_deg": np.linalg.norm(motion[:, 3:], axis=1).max(),
    }
    return moved


def apply(study: Study, analysis: Analysis, motion: np.ndarray, squares: bool) -> Analysis:
    """Undo `motion` (volume, 6) in the analysis' scratch series, and return its new statistics.

    `squares` asks for those of the squared magnitude too. Maps that do not come from the series,
    such as the thermal SD, are moved by the mean motion. Voxels that leave the slices become NaN.
    """
    run, series, voxel_mm = analysis.run, analysis.series, analysis.run.grid.voxel_mm
    assert series is not None
    is_lost = realign.leaves_stack(run.grid.shape, motion, voxel_mm)
    if is_lost.any():
        study.warnings.add(
            WarningKind.LEFT_OUT,
            f"{run.name}: {is_lost.sum()} voxels move out of the acquired slices, and are "
            "undefined.",
        )
    is_lost |= np.isnan(analysis.raw["mean"])

    stored_motion = _motion_at(analysis.stored, run, motion)

    def resample(rows: np.ndarray) -> None:
        for row in rows:
            stop_if_cancelled()
            volume = np.nan_to_num(series.read((row,)).T)
            moved = realign.undo_motion(volume, stored_motion[row], voxel_mm)
            series.write((row,), np.where(is_lost, np.nan, moved).T)

    _run_in_chunks(study, run, "Realigning", resample, len(stored_motion))
    volumes = map(analysis.volume, range(run.design.n_volumes))
    temporal = stream_volumes(run, volumes, squares, study.options.workers, "Statistics")
    other_maps = {
        name: realign.move_smooth_map(values, motion.mean(axis=0), voxel_mm)
        for name, values in analysis.raw.items()
        if name not in temporal.raw
    }
    return replace(analysis, raw=other_maps | temporal.raw, traces=temporal.traces)


def _run_in_chunks(
    study: Study, run: Run, stage: str, work: Callable[[np.ndarray], Any], n_volumes: int
) -> list[Any]:
    """Call `work` in parallel on chunks of the indices up to `n_volumes`; list its results."""
    # On this machine: a task that rewrites its volumes must not be run twice.
    workers = replace(study.options.workers, executor=None)
    chunks = np.array_split(np.arange(n_volumes), -(-n_volumes // _VOLUMES_PER_TASK))
    return workers.run(stage, [partial(work, rows) for rows in chunks], 64 * prod(run.grid.shape))
