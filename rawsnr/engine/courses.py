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
    """The time series (volume, voxel) of the voxels that the pass sampled, in slice order.

    Voxels below 30% of the brightest, as in slices that hold only air, are dropped.
    """
    samples = np.concatenate([trace.samples for trace in analysis.traces], axis=1)
    mean_signal = np.nan_to_num(samples.mean(axis=0, dtype=float))
    return (
        samples[:, mean_signal > 0.3 * np.percentile(mean_signal, 98)]
        if len(mean_signal)
        else samples
    )


def residuals(analysis: Analysis, samples: np.ndarray, most_voxels: int) -> np.ndarray:
    """`samples` (volume, voxel) as fractions of their means, with the run's regressors removed.

    At most `most_voxels` evenly spread voxels are returned.
    """
    samples = samples[:, :: (samples.shape[1] - 1) // most_voxels + 1].astype(float)
    changes, basis = samples / samples.mean(axis=0) - 1, analysis.run.design.basis
    return changes - basis @ (basis.T @ changes)


def record_course(study: Study, analysis: Analysis) -> None:
    """Add the run's carpet plot, mean signal, frequency and motion over time to the study.

    A run that is too short, or has no bright voxel, adds nothing.
    """
    run, samples = analysis.run, bright_samples(analysis)
    design = run.design
    if design.dof < _LEAST_DOF or not samples.size:
        return

    def by_volume(values: np.ndarray) -> np.ndarray:
        """Spread (counted volume, ...) over all the file's volumes, with NaN for the others."""
        placed = np.full((run.source.n_volumes, *values.shape[1:]), np.nan, np.float32)
        placed[design.volumes] = values
        return placed

    n_carpet_voxels = int(np.clip(_CARPET_CELLS // run.source.n_volumes, 16, _CARPET_ROWS))
    carpet, signal = (
        residuals(analysis, samples, n_carpet_voxels),
        samples.mean(axis=1, dtype=float),
    )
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
