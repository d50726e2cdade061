"""A task's activation in one slice, from weights that never saw the volumes that they combine."""

import numpy as np

from rawsnr.combine.held_out import Fold
from rawsnr.models.glm import detect
from rawsnr.models.task import TaskDesign, orthonormal
from rawsnr.recon.slices import Slice
from rawsnr.stats.design import Design

_FIT_BYTES_PER_VOXEL = 8000  # the likelihoods and effects of every noise model


def detect_activation(
    task: TaskDesign, voxels: np.ndarray, source: Slice, design: Design, folds: list[Fold]
) -> dict[str, dict[str, np.ndarray]]:
    """For each method, the (voxel,) maps effect, t and false_positive_rate of an open slice.

    The rate is found only in `voxels`.
    """
    maps = {}
    for name, series in _held_out_series(task, source, design, folds).items():
        effect, t, rate = detect(series.reshape(-1, *source.shape), task, voxels)
        maps[name] = {"effect": effect.ravel(), "t": t.ravel(), "false_positive_rate": rate.ravel()}
    return maps


def detection_bytes(n_voxels: int, n_volumes: int, n_methods: int) -> int:
    """Roughly the memory that `detect_activation` takes."""
    return n_voxels * (n_volumes * (4 * n_methods + 40) + _FIT_BYTES_PER_VOXEL)


def _held_out_series(
    task: TaskDesign, source: Slice, design: Design, folds: list[Fold]
) -> dict[str, np.ndarray]:
    """Each method's (volume, voxel) series in percent of its mean, less trend and confounds.

    The rows of each fold are combined by that fold's weights. Other weights give another level, and
    another share of each drift and confound, so a plain join would have steps. Each fold's weights
    therefore also combine the whole run, to find the level and the nuisance that go with them.
    """
    nuisance = orthonormal(task.nuisance)
    # A row of factors for each nuisance coefficient, fitted beside the task, and one for the mean.
    factors = np.linalg.pinv(np.c_[nuisance, task.task])
    factors[-1] = 1 / design.n_volumes
    names = list(folds[0].combiners)
    sums = np.zeros((len(folds), len(names), len(factors), source.n_voxels))
    series = np.empty((len(names), design.n_volumes, source.n_voxels), np.float32)
    for row, image in enumerate(source.volumes(design.volumes)):
        for fold, fold_sums in zip(folds, sums, strict=True):
            values = np.array([fold.combiners[name].apply(image) for name in names])
            fold_sums += factors[:, row, None] * values[:, None]
            if row in fold.rows:
                series[:, row] = values
    for fold, fold_sums in zip(folds, sums, strict=True):
        for of_method, method_sums in zip(series, fold_sums, strict=True):
            left = of_method[fold.rows] - nuisance[fold.rows] @ method_sums[:-1]
            mean = method_sums[-1]
            of_method[fold.rows] = 100 * left / np.where(mean > 0, mean, np.nan)
    return dict(zip(names, series, strict=True))
