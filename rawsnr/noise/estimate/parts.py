"""Judge an estimate by independent parts of its cells.

Thermal noise is the same in all of them. Signal is not: it fades toward the edge of k-space, lies
where the object is, reaches each channel near its own coil, and cancels between repeats.
"""

from dataclasses import dataclass

import numpy as np

from rawsnr.noise.covariance import correlation
from rawsnr.noise.estimate.cells import Cells
from rawsnr.noise.estimate.quiet import Power, Quiet

_LEAST_VALUES = 10  # independent ones in a part
_APART = 3  # cells, from which on their noise is independent
_MOST_MIRRORED, _MIRRORED_CHANNELS = 64, 4
_CHANCE = 2.0  # standard errors that do not count as disagreement


@dataclass(frozen=True)
class Disagreement:
    parts: str  # in words
    ratio: float  # the logarithm of their SDs' ratio, without its sign
    error: float  # of that ratio, by chance

    @property
    def beyond_chance(self) -> float:
        return max(self.ratio - _CHANCE * self.error, 0.0)


def compare_parts(
    cells: Cells, power: Power, quiet: Quiet, noise: np.ndarray, covariance: np.ndarray
) -> list[Disagreement]:
    """`noise` holds the chosen cells as (cell, channel), and `covariance` is theirs."""
    tile, y, x = np.nonzero(quiet.chosen)
    relative = power.values[quiet.chosen] / quiet.spectrum(cells.frequencies)[x]
    row, column = cells.place[tile].T
    splits = {
        "the inner and the outer part of k-space": np.hypot(row, column),
        "the two halves of k-space": row,
        "the first and the last samples of the lines": column,
        "the two sides of the readout": x,
        "the middle and the ends of the readout": np.abs(cells.frequencies[x]),
        "the two sides of the phase axis": y,
        "the middle and the ends of the phase axis": np.abs(y - cells.values.shape[1] // 2),
        "the darker and the brighter places": quiet.score[quiet.chosen],
        "different slices or readout directions": cells.view[tile],
        "the sums and the differences of repeats": cells.is_difference[tile],
    }
    live = correlation(covariance).diagonal().real > 0
    channel_power = np.square(np.abs(noise[:, live]), dtype=float)
    found = []
    for name, values in splits.items():
        upper = _upper_half(values)
        counts = np.array([upper.sum(), (~upper).sum()])
        if counts.min() < _LEAST_VALUES * cells.redundancy:
            continue
        inverse_count = np.sum(1 / counts)
        ratio = abs(np.log(relative[upper].mean() / relative[~upper].mean())) / 2
        found.append(Disagreement(name, ratio, power.error_of_one * inverse_count**0.5 / 2))
        if live.sum() > 1:
            ratios = np.log(channel_power[upper].mean(0) / channel_power[~upper].mean(0)) / 2
            found.append(_by_channel(name, ratios, cells.redundancy * inverse_count / 4))
    return found + _mirror_symmetry(cells, quiet)


def _mirror_symmetry(cells: Cells, quiet: Quiet) -> list[Disagreement]:
    """Fine texture can be as white as noise, but its phase is smooth, which ties k to −k.

    The product of a cell and its mirror in k-space then changes slowly from cell to cell.
    """
    total = chance = norm = 0.0
    for tile in np.flatnonzero(quiet.chosen.any(axis=(1, 2)))[:_MOST_MIRRORED]:
        same_frame = np.flatnonzero(cells.frame == cells.frame[tile])
        mirror = same_frame[np.abs(cells.place[same_frame] + cells.place[tile]).sum(1).argmin()]
        if mirror >= tile:
            both = (quiet.chosen[tile] & quiet.chosen[mirror])[..., None]
            pair = cells.values[[tile, mirror], ..., :_MIRRORED_CHANNELS].astype(complex) * both
            products, power = pair[0] * pair[1], np.square(np.abs(pair)).mean(axis=0)
            lagged = np.sum(products[:, _APART:] * products[:, :-_APART].conj(), axis=2)
            scatter = np.sum(np.abs(lagged) ** 2) * cells.redundancy
            total, chance = total + abs(lagged.sum()) ** 2 - scatter, chance + scatter**2
            norm += np.sum(power[:, _APART:] * power[:, :-_APART]) ** 2
    if not total > 6 * np.sqrt(chance):
        return []
    share = min((total / norm) ** 0.25, 0.9)
    return [Disagreement("k-space with and without its symmetric part", -np.log1p(-share) / 2, 0)]


def _upper_half(values: np.ndarray) -> np.ndarray:
    """The most even split that keeps equal values together."""
    median = np.median(values.astype(float))
    return min(values > median, values >= median, key=lambda upper: abs(upper.mean() - 0.5))


def _by_channel(name: str, ratios: np.ndarray, variance: float) -> Disagreement:
    """How much the channels' ratios scatter, less the `variance` that chance gives each."""
    scatter = np.sqrt(max(ratios.var(ddof=1) - variance, 0))
    # The estimate of a variance has the relative error √(2 / n), and the SD is its root.
    error = np.sqrt(variance) * (2 / (len(ratios) - 1)) ** 0.25 / np.sqrt(_CHANCE) * 1.3
    return Disagreement(f"single channels in {name}", float(scatter), float(error))
