"""The voxels whose whole matrices `pnc` keeps: the user's, and a sample of each region."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rawsnr.combine.combiner import Thermal
from rawsnr.engine.run_maps import Analysis
from rawsnr.engine.unit import Maps
from rawsnr.errors import require
from rawsnr.stats.alpha import VoxelMatrices, distance_from_signal, predicted_variance, subset_alpha
from rawsnr.stats.slice_statistics import SliceData
from rawsnr.study.masks import Regions
from rawsnr.study.run import Run
from rawsnr.study.study import Study

FORMAT = 1  # of matrices.npz
_SAMPLED_PER_REGION = 400
_SAMPLED_VALUES = 2**21  # over all regions, in each kind of matrix
_CENTRE_REACH = 2


@dataclass(frozen=True, eq=False)
class Picks:
    """The chosen voxels of one run, as (voxel,) flat indices into its (read, phase, slice) maps."""

    shown: np.ndarray  # their matrices are saved
    sampled: Regions  # a random sample of each region, for α against the number of channels
    centre: np.ndarray  # the middle of the image, whose signal gives birdcage weights

    @property
    def flat(self) -> np.ndarray:
        """All chosen voxels, sorted and without repeats."""
        return np.unique(np.concatenate([self.shown, self.centre, *self.sampled.values()]))


@dataclass(frozen=True, eq=False)
class Inspector:
    """Takes what `pnc` needs from each slice, while the slice's covariances are in memory.

    `flat` is `Picks.flat` of the run. With `circular`, the predicted variance counts phase noise
    too, as the paper's Eq. 7 does.
    """

    flat: np.ndarray
    n_slices: int
    circular: bool

    def __call__(self, data: SliceData, thermal: Thermal | None) -> tuple[Maps, object]:
        """The slice's maps, and the flat indices and matrices of the chosen voxels in it."""
        assert thermal is not None
        maps = {
            "predicted_variance": predicted_variance(data, thermal.weights, self.circular),
            "distance": distance_from_signal(data),
        }
        in_slice = self.flat[self.flat % self.n_slices == data.index]
        return maps, (in_slice, VoxelMatrices.at(data, in_slice // self.n_slices))


def checked_voxels(voxels: Sequence[tuple[int, int, int]], first: Run) -> np.ndarray:
    """The user's voxels as a (voxel, 3) array. Refuses any outside the first run's grid."""
    for voxel in voxels:
        require(
            np.shape(voxel) == (3,)
            and all(
                index in range(size) for index, size in zip(voxel, first.grid.shape, strict=True)
            ),
            f"--voxel {voxel} is outside {first.name}, which has {first.grid.describe()}. Give "
            "three indices that count from 0.",
        )
    return np.array(voxels, int).reshape(-1, 3)


def pick_voxels(
    study: Study, regions: list[Regions], shown: np.ndarray, brightest: Run
) -> dict[Run, Picks]:
    """Choose the voxels to keep in each run.

    `regions` has each run's masks. `shown` is (voxel, 3) on the first run's grid; if it is empty,
    three voxels of the largest region stand in. Only the brightest run is sampled.
    """
    generator, first = np.random.default_rng(0), study.runs[0]
    if not len(shown):
        candidates = np.argwhere(max(regions[0].values(), key=np.sum))
        shown = candidates[
            np.unique(len(candidates) * np.array([2, 5, 8]) // 10)[: len(candidates)]
        ]
    picks = {}
    for run, run_regions in zip(study.runs, regions, strict=True):
        shape = np.array(run.grid.shape)
        if run.grid.located and first.grid.located:
            mapping = np.linalg.inv(run.grid.affine) @ first.grid.affine
            placed = shown @ mapping[:3, :3].T + mapping[:3, 3]
        else:
            placed = shown * shape / first.grid.shape
        flat = np.ravel_multi_index(placed.round().astype(int).T, run.grid.shape, "clip")
        sampled, centre = {}, flat[:0]
        if run is brightest:
            most_voxels = _SAMPLED_VALUES // (len(run_regions) * run.series.n_channels**2)
            count = max(4, min(_SAMPLED_PER_REGION, most_voxels))
            sampled = {
                name: generator.permutation(np.flatnonzero(mask))[:count]
                for name, mask in run_regions.items()
            }
            steps = np.arange(-_CENTRE_REACH, _CENTRE_REACH + 1)
            middle = shape[0] // 2 + steps[:, None], shape[1] // 2 + steps, shape[2] // 2
            centre = np.ravel_multi_index(middle, run.grid.shape, "clip").ravel()
        picks[run] = Picks(flat, sampled, centre)
    return picks


def record_matrices(
    study: Study,
    analyses: list[Analysis],
    picks: dict[Run, Picks],
    lambda_squared: dict[str, float],
    circular: bool,
) -> None:
    """Add the shown voxels' matrices, and α against the number of channels, to the result.

    `analyses` must have been made with an `Inspector`. `lambda_squared` is by region, for the
    brightest run. The matrices are (voxel, channel, channel), and go to matrices.npz.
    """
    contents = study.contents
    arrays: dict[str, Any] = {}
    for run, analysis in zip(study.runs, analyses, strict=True):
        flat = np.concatenate([in_slice for in_slice, _ in analysis.extras])
        matrices = VoxelMatrices.joined([part for _, part in analysis.extras])[np.argsort(flat)]
        run_picks, flat = picks[run], np.sort(flat)
        shown = matrices[np.searchsorted(flat, run_picks.shown)]
        to_save = {
            "voxels": np.transpose(np.unravel_index(run_picks.shown, run.grid.shape)),
            "signal": shown.signal,
            "covariance": shown.covariance,
            "pseudo_covariance": shown.pseudo_covariance,
            "thermal_covariance": shown.thermal,
            "physiological_covariance": shown.covariance - shown.thermal,
        }
        arrays |= {name + run.label: values for name, values in to_save.items()}
        for name, sample in run_picks.sampled.items():
            if len(sample) and np.isfinite(lambda_squared[name]):
                voxels = matrices[np.searchsorted(flat, sample)]
                birdcage = matrices.signal[np.searchsorted(flat, run_picks.centre)].mean(axis=0)
                contents.regions[name]["alpha_by_channels"] = {
                    combine: _by_channels(
                        subset_alpha(voxels, weights, lambda_squared[name], circular)
                    )
                    for combine, weights in (("rss", voxels.signal), ("birdcage", birdcage))
                }
    contents.arrays |= arrays

    def write(path: Path) -> None:
        np.savez(path, format=FORMAT, **arrays)

    contents.writers["matrices.npz"] = write


def _by_channels(alphas: dict[int, np.ndarray]) -> dict[str, object]:
    """The mean α and its quartiles, from (voxel, subset) arrays by number of channels."""
    finite = [alpha[np.isfinite(alpha)] for alpha in alphas.values()]
    values = [alpha if len(alpha) else np.array([np.nan]) for alpha in finite]
    return {
        "channels": list(alphas),
        "mean": [alpha.mean() for alpha in values],
        "quartiles": [np.percentile(alpha, [25, 50, 75]) for alpha in values],
    }
