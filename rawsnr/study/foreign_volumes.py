"""Volumes that do not belong to a run's series: without RF, or before the steady state."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rawsnr.sampling.plan import Plan
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.model import Scan
from rawsnr.stats.steady_state import before_steady_state, without_rf
from rawsnr.warning import WarningKind, WarningLog

if TYPE_CHECKING:
    from rawsnr.io.images.series import ImageSeries

_SLICES, _ROWS = 3, 4  # rows on each side of the centre: they hold most of the energy
_MOST_VALUES = 2**23
_NOISE_CORRELATION = 0.3  # an image of noise is less like the mean image than this


@dataclass(frozen=True, eq=False)
class Membership:
    """Numbers of volumes in a series."""

    n_discarded: int
    no_rf: np.ndarray
    unsteady: np.ndarray
    assumption: Assumption | None = None
    among_all: np.ndarray | None = None  # where contrasts take turns: which of the file's it has

    def kept(self, n_volumes: int) -> np.ndarray:
        return np.arange(self.n_discarded, n_volumes)

    def counted(self, n_volumes: int) -> np.ndarray:
        return np.setdiff1d(self.kept(n_volumes), np.r_[self.no_rf, self.unsteady])


def sort_volumes(
    name: str, levels: np.ndarray, is_noise: np.ndarray, discard: int | None, warnings: WarningLog
) -> Membership:
    """An explicit `discard` takes the place of the search for the steady state."""
    kept = np.arange(discard or 0, len(levels))
    if len(kept) < 2 or not np.isfinite(levels).all():
        return Membership(discard or 0, kept[:0], kept[:0])
    empty = without_rf(levels[kept], is_noise[kept])
    no_rf, rest = kept[empty], kept[~empty]
    searched = discard is None and not is_noise[rest].any()
    unsteady = rest[: before_steady_state(levels[rest]) if searched else 0]
    if len(no_rf):
        warnings.add(
            WarningKind.LEFT_OUT,
            f"{name}: {_listed(no_rf)} no signal. Such no-RF volumes are left out of the "
            "statistics.",
        )
    if len(unsteady):
        excess = levels[unsteady[0]] / np.median(levels[rest[len(unsteady) :]]) - 1
        warnings.add(
            WarningKind.LEFT_OUT,
            f"{name}: {_listed(unsteady)} not reached the steady state (the first is off by "
            f"{excess:+.1%}). The statistics leave such volumes out; --discard {unsteady[-1] + 1} "
            "drops them everywhere, and --discard 0 keeps them.",
        )
    origin = "each volume's signal" + ("" if discard is None else ", after --discard")
    value = f"{len(rest) - len(unsteady)} of {len(levels)}"
    note = Assumption("volumes in the series", value, origin, None if is_noise.all() else True)
    return Membership(discard or 0, no_rf, unsteady, note)


def _listed(volumes: np.ndarray) -> str:
    runs = np.split(volumes, np.flatnonzero(np.diff(volumes) > 1) + 1)
    spans = [f"{run[0]}" + (f" to {run[-1]}" if len(run) > 1 else "") for run in runs[:8]]
    one = len(volumes) == 1
    return f"volume{'s' * (not one)} {', '.join(spans)} (counted from 0) {'has' if one else 'have'}"


def raw_levels(scan: Scan, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """Each volume's signal, from the centre of k-space in a few slices, and if it is just noise."""
    n_volumes, sweeps = plan.n_volumes, plan.sweeps
    if n_volumes < 2:
        return np.ones(1), np.zeros(1, bool)
    shape, partition = (scan.n_channels, sweeps.n_samples), np.abs(plan.partitions).argmin()
    reach = np.abs(sweeps.k) / np.abs(sweeps.k).max()
    near, far = ((sweeps.width > 0) & part for part in (reach <= 0.25, reach > 0.25))
    window = slice(sweeps.first, sweeps.first + reach.shape[1])
    places = np.unique(np.arange(1, _SLICES + 1) * len(plan.excitations) // (_SLICES + 1))
    sums, patterns, block = np.zeros((n_volumes, 4)), np.zeros(n_volumes, int), None
    for frames in (plan.excitations[place].frames for place in places):
        for volume in range(n_volumes):
            lines = frames.entries[slice(*frames.spans[volume, 0, partition])]
            lines = lines[np.abs(lines["row"]) <= max(_ROWS, np.abs(lines["row"]).min())]
            block = scan.store.fetch(lines["offset"], lines["corrected"], shape, block)
            floats = np.stack([block.line(i, *shape)[:, window] for i in range(len(lines))]).view(
                "f4"
            )
            with np.errstate(all="ignore"):
                power = (
                    np.einsum("lcs,lcs->ls", floats, floats)
                    .reshape(len(lines), -1, 2)
                    .sum(2, float)
                )
            inner, outer = near[lines["sweep"]], far[lines["sweep"]]
            sums[volume] += power[inner].sum(), power[outer].sum(), inner.sum(), outer.sum()
            patterns[volume] = lines["row"][0]
    with np.errstate(all="ignore"):
        noise = sums[:, 1] * sums[:, 2] / sums[:, 3]
        levels = np.sqrt((sums[:, 0] - noise).clip(0))
        is_noise = sums[:, 0] <= noise * (1.1 + 6 / np.sqrt(sums[:, 2]))
    # Sampling that takes turns gives each turn its own level.
    for pattern in np.unique(patterns) if np.ptp(patterns) else ():
        own = patterns == pattern
        levels[own] /= (
            np.median(levels[own & ~is_noise]) if np.any(own & ~is_noise) else levels.max() or 1
        )
    return levels, is_noise


def image_levels(run: "ImageSeries") -> tuple[np.ndarray, np.ndarray]:
    """Each volume's contrast along the mean image, which a noise floor does not enter."""
    n_voxels = int(np.prod(run.grid.shape))
    count = min(n_voxels, max(_MOST_VALUES // run.n_volumes, 1024))
    chosen = np.sort(np.random.default_rng(0).choice(n_voxels, count, replace=False))
    values = np.array([volume.ravel("F")[chosen] for volume in run.volumes()])
    values = values[:, np.isfinite(values).all(axis=0)]
    if values.shape[1] < 2:
        return np.ones(run.n_volumes), np.zeros(run.n_volumes, bool)
    values = values / (np.abs(values).max() or 1)
    pattern = values.mean(axis=0, dtype=float)
    # A masked run has contrast even without signal, so there only the level inside counts.
    is_masked = np.mean(pattern == 0) > 0.1
    pattern -= 0 if is_masked else pattern.mean()
    levels = np.array([each @ pattern for each in values])
    spread = values.std(axis=1) * np.linalg.norm(pattern) * np.sqrt(len(pattern))
    return levels, levels <= _NOISE_CORRELATION * spread
