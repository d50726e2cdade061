"""Which cells hold no signal.

Cells that were chosen for their own low power would understate the noise. So each is ranked by
other data: the same position in other tiles, and its surroundings in its own tile. Its own power
then tells how far down that ranking the cells are still free of signal.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from rawsnr.noise.covariance import noise_covariance
from rawsnr.noise.estimate.cells import Cells

_ROUNDS = 3
_NEAR, _AROUND = 3, 7  # widths, in cells, of what shares a cell's noise and of its surroundings
_CHANCE = 1.5  # standard errors of excess power that do not count against a cell
_ALIKE = 0.7  # scores so close differ by chance; to part them would pick out low noise
_CAUTION = 4.0  # standard errors: how much a larger set of cells may raise the level
_SIGNIFICANT = 4.0
_LEAST_STRENGTH = 0.15  # of the noise; errors of the level and of the filter stay below it


@dataclass(frozen=True, eq=False)
class Power:
    """Each cell's power along the directions in channel space that the signal takes."""

    values: np.ndarray  # (tile, y, x)
    variance: float  # of one value of pure noise, over its squared mean
    error_of_one: (
        float  # the relative error of a mean over many cells, times the root of their count
    )


@dataclass(frozen=True, eq=False)
class Quiet:
    score: np.ndarray  # (tile, y, x): higher where signal is likelier
    chosen: np.ndarray  # (tile, y, x)
    pass_band: np.ndarray  # (x,): the columns that give the level
    level: float  # of `Power` at the centre of the band
    slope: float  # of the level, relative and per cycle per sample
    roll_off: np.ndarray  # (x,): the receiver's filter

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        """The noise power of each x, over `level`."""
        return self.roll_off * (1 + self.slope * frequencies).clip(0.1)


def signal_metric(cells: Cells) -> np.ndarray:
    """(channel, direction): each direction in channel space, weighted by the signal that it has.

    A plain sum over many channels would hide a weak signal, which takes few directions. The noise
    along these is also what the root sum of squares sees.
    """
    values = cells.values.reshape(-1, cells.values.shape[3])
    some = values[np.random.default_rng(0).permutation(len(values))[:16384]].astype(complex)
    floor = np.percentile(np.abs(some), 20, axis=0)
    scale = 1 / np.where(floor > 1e-5 * floor.max(), floor, np.inf)
    norms = np.linalg.norm(some * scale, axis=1)
    bright = (some * scale / norms[:, None].clip(1e-30))[np.argsort(norms)[-len(some) // 16 :]]
    strengths, directions = np.linalg.eigh(noise_covariance(bright.T))
    return (scale[:, None] * directions.conj() * strengths.clip(0) ** 0.45).astype(np.complex64)


def power_along(cells: Cells, metric: np.ndarray) -> Power:
    projected = cells.values.reshape(-1, len(metric)) @ metric
    power = np.vecdot(projected.view(np.float32), projected.view(np.float32)).astype(float)
    power = power.reshape(cells.values.shape[:3])
    # Dark surroundings, not a cell's own darkness, which would even out its directions.
    dark = np.argsort(_local_mean(power, _AROUND), axis=None)[: max(power.size // 5, 16)]
    some = projected[dark[:: max(1, len(dark) // 4096)]]
    covariance = noise_covariance(some.T)
    variance = float(np.sum(np.abs(covariance) ** 2) / covariance.trace().real ** 2)
    return Power(power, variance, float(np.sqrt(variance * cells.redundancy)))


def find_quiet(
    cells: Cells,
    power: Power,
    roll_off: np.ndarray,
    pass_band: np.ndarray,
    refit: Callable[[Quiet], np.ndarray] | None = None,
) -> Quiet:
    """The quiet cells for a filter (x,), which `refit` improves from the cells found so far."""
    smooth = _local_mean(power.values / roll_off, _AROUND)
    level, slope = np.percentile(smooth[..., pass_band], 10), 0.0
    for _ in range(_ROUNDS):
        relative = power.values / (level * roll_off * (1 + slope * cells.frequencies).clip(0.1))
        score = _score(cells, relative, power.variance)
        limit = _limit(score[..., pass_band], relative[..., pass_band], power.error_of_one)
        quiet = Quiet(score, score <= limit, pass_band, level, slope, roll_off)
        roll_off = refit(quiet) if refit else roll_off
        level, slope = _level(
            cells, power.values / roll_off, quiet.chosen & pass_band, power.error_of_one
        )
    return replace(quiet, level=level, slope=slope, roll_off=roll_off)


def _box(shape: tuple[int, ...], width: int) -> tuple[int, int]:
    """The odd height and width of a neighbourhood that fits into a tile."""
    height, across = (min(width, size - 1 + size % 2) for size in shape[1:])
    return height, across


def _local_mean(values: np.ndarray, width: int) -> np.ndarray:
    # A direct sum, since a running one would carry the rounding of bright cells into dark ones.
    for axis, size in enumerate(_box(values.shape, width), 1):
        values = ndimage.correlate1d(values, np.full(size, 1 / size), axis, mode="wrap")
    return values


def _score(cells: Cells, relative: np.ndarray, variance: float) -> np.ndarray:
    """The logarithm of the signal that other data predict in a cell, in units of the noise."""
    variance *= cells.rows.blur * cells.columns.blur

    def log_excess(mean: np.ndarray, count: int, chance: float) -> np.ndarray:
        error = np.sqrt(variance / count)
        return np.log((mean - 1 - chance * error).clip(0) + error)

    n_near, n_around = (math.prod(_box(relative.shape, width)) for width in (_NEAR, _AROUND))
    near, around = (_local_mean(relative, width) for width in (_NEAR, _AROUND))
    ring = (n_around * around - n_near * near) / (n_around - n_near)
    # A tile's mean and a cell's surroundings share a little of its noise. Only a clear excess
    # counts there, or cells would be chosen for noise that happens to be low.
    least = max(_SIGNIFICANT * np.sqrt(variance / relative[0].size), _LEAST_STRENGTH)
    strength = np.log((relative.mean(axis=(1, 2), keepdims=True) - 1).clip(least))
    score = strength + log_excess(ring, n_around - n_near, 2 * _CHANCE)
    # Where the object lies, as each tile sees it: its signal at a position over its mean signal.
    outline = (log_excess(near, n_near, _CHANCE) - strength).reshape(len(near), -1)
    # A tile with next to no signal cannot show the object.
    credit = (strength.ravel() - np.log(least)).clip(0.05, 2)
    for tiles, independent in cells.witnesses:
        shares = independent * credit[tiles]
        shares /= shares.sum(axis=1, keepdims=True).clip(1e-9)
        score[tiles] += (shares @ outline[tiles]).reshape(-1, *score.shape[1:])
    return score


def _limit(score: np.ndarray, relative: np.ndarray, error_of_one: float) -> float:
    """The highest score of a quiet cell.

    Signal can only add power. So the best set of cells is the one with the lowest upper bound on
    its mean: more cells tighten the bound, until their signal raises it.
    """
    order = np.argsort(score, axis=None)
    scores, totals = score.ravel()[order], np.cumsum(relative.ravel()[order])
    fewest = np.searchsorted(scores, scores[min(16, len(scores) - 1)] + _ALIKE, "right")
    candidates = np.geomspace(fewest, len(scores), 24).round().astype(int)
    counts = np.searchsorted(scores, scores[candidates - 1], "right")
    bounds = np.log(totals[counts - 1] / counts) + _CAUTION * error_of_one / np.sqrt(counts)
    return float(scores[counts[bounds.argmin()] - 1])


def _level(
    cells: Cells, power: np.ndarray, chosen: np.ndarray, error_of_one: float
) -> tuple[float, float]:
    """The level at the centre of the band, and its relative slope if that is more than chance."""
    frequencies, values = np.broadcast_to(cells.frequencies, power.shape)[chosen], power[chosen]
    mean, apart = values.mean(), frequencies - frequencies.mean()
    spread = np.linalg.norm(apart)
    is_two_sided = frequencies.min() < 0 < frequencies.max()
    if not is_two_sided or abs(apart @ values) < _SIGNIFICANT * error_of_one * mean * spread:
        return float(mean), 0.0
    gradient = apart @ values / spread**2
    level = max(mean - gradient * frequencies.mean(), 0.1 * mean)
    return float(level), float(gradient / level)
