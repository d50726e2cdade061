"""A run over time, from the few voxels that its pass has kept."""

import numpy as np

from rawsnr.engine.run_maps import Analysis, ratio
from rawsnr.stats.magnitude import rough_shifts_mm
from rawsnr.study.contents import Course
from rawsnr.study.study import Study

_CARPET_ROWS = 160
_CARPET_CELLS = 100_000
_LEAST_DOF = 3


def bright_samples(analysis: Analysis) -> np.ndarray:
    """(volume, voxel) in the order of the slices, without those of slices that hold only air."""
    samples = np.concatenate([trace.samples for trace in analysis.traces], axis=1)
    level = np.nan_to_num(samples.mean(axis=0, dtype=float))
    return samples[:, level > 0.3 * np.percentile(level, 98)] if len(level) else samples


def residuals(analysis: Analysis, samples: np.ndarray, most: int) -> np.ndarray:
    """Of at most so many evenly spread voxels, as fractions of their means."""
    samples = samples[:, :: (samples.shape[1] - 1) // most + 1].astype(float)
    changes, basis = samples / samples.mean(axis=0) - 1, analysis.run.design.basis
    return changes - basis @ (basis.T @ changes)


def record_course(study: Study, analysis: Analysis) -> None:
    run, samples = analysis.run, bright_samples(analysis)
    design = run.design
    if design.dof < _LEAST_DOF or not samples.size:
        return

    def by_volume(values: np.ndarray) -> np.ndarray:
        placed = np.full((run.source.n_volumes, *values.shape[1:]), np.nan, np.float32)
        placed[design.volumes] = values
        return placed

    rows = int(np.clip(_CARPET_CELLS // run.source.n_volumes, 16, _CARPET_ROWS))
    carpet, signal = residuals(analysis, samples, rows), samples.mean(axis=1, dtype=float)
    if (motion := study.contents.arrays.get(study.motion_name(run))) is not None:
        motion = motion[np.isin(run.kept, design.volumes)]
    else:
        motion = rough_shifts_mm(analysis.traces, run.grid.voxel_mm)
    study.contents.courses.append(
        Course(
            run.number,
            run.suffix,
            by_volume(ratio(carpet, np.sqrt(np.sum(carpet**2, axis=0) / design.dof))),
            by_volume(100 * (signal / signal.mean() - 1)),
            None if run.frequency_hz is None else by_volume(run.frequency_hz[design.volumes]),
            None if motion is None else by_volume(motion),
        )
    )
