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
    """Flat indices into a run's maps."""

    shown: np.ndarray
    sampled: Regions
    centre: np.ndarray  # for birdcage weights

    @property
    def flat(self) -> np.ndarray:
        return np.unique(np.concatenate([self.shown, self.centre, *self.sampled.values()]))


@dataclass(frozen=True, eq=False)
class Inspector:
    """Runs at the end of each slice's task, while its covariances are in memory."""

    flat: np.ndarray
    n_slices: int
    circular: bool

    def __call__(self, data: SliceData, thermal: Thermal | None) -> tuple[Maps, object]:
        assert thermal is not None
        maps = {
            "predicted_variance": predicted_variance(data, thermal.weights, self.circular),
            "distance": distance_from_signal(data),
        }
        here = self.flat[self.flat % self.n_slices == data.index]
        return maps, (here, VoxelMatrices.at(data, here // self.n_slices))


def checked(voxels: Sequence[tuple[int, int, int]], first: Run) -> np.ndarray:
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


def pick(
    study: Study, regions: list[Regions], shown: np.ndarray, brightest: Run
) -> dict[Run, Picks]:
    generator, first = np.random.default_rng(0), study.runs[0]
    if not len(shown):
        candidates = np.argwhere(max(regions[0].values(), key=np.sum))
        shown = candidates[
            np.unique(len(candidates) * np.array([2, 5, 8]) // 10)[: len(candidates)]
        ]
    picks = {}
    for run, own in zip(study.runs, regions, strict=True):
        shape = np.array(run.grid.shape)
        if run.grid.located and first.grid.located:
            mapping = np.linalg.inv(run.grid.affine) @ first.grid.affine
            placed = shown @ mapping[:3, :3].T + mapping[:3, 3]
        else:
            placed = shown * shape / first.grid.shape
        flat = np.ravel_multi_index(placed.round().astype(int).T, run.grid.shape, "clip")
        sampled, centre = {}, flat[:0]
        if run is brightest:
            room = _SAMPLED_VALUES // (len(own) * run.series.n_channels**2)
            count = max(4, min(_SAMPLED_PER_REGION, room))
            sampled = {n: generator.permutation(np.flatnonzero(m))[:count] for n, m in own.items()}
            steps = np.arange(-_CENTRE_REACH, _CENTRE_REACH + 1)
            middle = shape[0] // 2 + steps[:, None], shape[1] // 2 + steps, shape[2] // 2
            centre = np.ravel_multi_index(middle, run.grid.shape, "clip").ravel()
        picks[run] = Picks(flat, sampled, centre)
    return picks


def record(
    study: Study,
    analyses: list[Analysis],
    picks: dict[Run, Picks],
    lambda_squared: dict[str, float],
    circular: bool,
) -> None:
    """Save the shown voxels' matrices, and α against the number of channels."""
    contents = study.contents
    arrays: dict[str, Any] = {}
    for run, analysis in zip(study.runs, analyses, strict=True):
        flat = np.concatenate([here for here, _ in analysis.extras])
        matrices = VoxelMatrices.joined([part for _, part in analysis.extras])[np.argsort(flat)]
        own, flat = picks[run], np.sort(flat)
        shown = matrices[np.searchsorted(flat, own.shown)]
        kept = {
            "voxels": np.transpose(np.unravel_index(own.shown, run.grid.shape)),
            "signal": shown.signal,
            "covariance": shown.covariance,
            "pseudo_covariance": shown.pseudo_covariance,
            "thermal_covariance": shown.thermal,
            "physiological_covariance": shown.covariance - shown.thermal,
        }
        arrays |= {name + run.label: values for name, values in kept.items()}
        for name, sample in own.sampled.items():
            if len(sample) and np.isfinite(lambda_squared[name]):
                voxels = matrices[np.searchsorted(flat, sample)]
                birdcage = matrices.signal[np.searchsorted(flat, own.centre)].mean(axis=0)
                contents.regions[name]["alpha_by_channels"] = {
                    combine: _by_channels(subset_alpha(voxels, w, lambda_squared[name], circular))
                    for combine, w in (("rss", voxels.signal), ("birdcage", birdcage))
                }
    contents.arrays |= arrays

    def write(path: Path) -> None:
        np.savez(path, format=FORMAT, **arrays)

    contents.writers["matrices.npz"] = write


def _by_channels(alphas: dict[int, np.ndarray]) -> dict[str, object]:
    """For each number of channels: the mean α, and its quartiles over voxels and subsets."""
    values = [each[np.isfinite(each)] for each in alphas.values()]
    values = [each if len(each) else np.array([np.nan]) for each in values]
    return {
        "channels": list(alphas),
        "mean": [each.mean() for each in values],
        "quartiles": [np.percentile(each, [25, 50, 75]) for each in values],
    }
