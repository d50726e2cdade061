"""Split-slice GRAPPA (Cauley 2014, doi:10.1002/mrm.24898): pass one band, and null the others.

Each band of an EPI group keeps a ghost of its own after the group's mean is corrected, so forward
and reversed lines get a kernel each.
"""

from itertools import combinations_with_replacement
from math import prod

import numpy as np

from rawsnr.recon.unfold.taps import Taps, column_waves, solve, with_fewer_columns

ROWS, _COLUMNS = 32, 48  # of the reference; the centre holds nearly all the energy
_REACH = 2


def equation_bytes(n_channels: int) -> int:
    """About the memory that one group's equations take, for two polarities."""
    return 2 * 16 * ((2 * _REACH + 1) ** 2 * n_channels) ** 2


class SplitSliceFit:
    def __init__(self, bands: list[np.ndarray], turns: list[np.ndarray] | None, step: int) -> None:
        """`bands` are whitened, shifted references without a ghost, as (row, x, channel).

        A band's turn is what would remove its ghost from the collapsed forward lines. Acquired
        rows lie `step` apart.
        """
        n_rows, n_columns, self._n_channels = bands[0].shape
        self._reach = reach = min(_REACH, (n_columns - 1) // 4)
        rows = np.arange(-(down := min(_REACH, (n_rows // step - 1) // 4)), down + 1)
        self._step, self._offsets = step, np.c_[0 * rows, rows]
        lines = np.array([with_fewer_columns(band, _COLUMNS).swapaxes(0, 1) for band in bands])
        ghosts = np.ones((len(bands), 1, lines.shape[1], len(rows)))
        if turns:
            ghosts = np.array([_ghosts(turn, lines.shape[1], rows) for turn in turns])
        self._normals, self._crosses = _normal_equations(lines.astype(complex), ghosts, step, reach)

    def taps(self, regularization: float, whitener: np.ndarray) -> list[list[Taps]]:
        """For each band and target polarity. Their input is each polarity's channels in turn."""
        count, n_sides, back = self._n_channels, len(self._normals), np.linalg.pinv(whitener)
        by_target = []
        for target, (normal, cross) in enumerate(zip(self._normals, self._crosses, strict=True)):
            found = solve(normal, cross, regularization).reshape(
                len(self._offsets), 2 * self._reach + 1, count, -1, count
            )
            found = back @ found.transpose(3, 0, 1, 4, 2) @ whitener
            weights = np.zeros((*found.shape[:-1], n_sides, count), np.complex64)
            for tap, rows in enumerate(self._offsets[:, 1]):
                weights[:, tap, :, :, (target + rows) % n_sides] = found[:, tap]
            by_target.append(
                [
                    Taps(self._offsets * self._step, each.reshape(*each.shape[:3], -1))
                    for each in weights
                ]
            )
        return [list(band) for band in zip(*by_target, strict=True)]


def _normal_equations(
    lines: np.ndarray, ghosts: np.ndarray, step: int, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each target polarity: AᴴA summed over the bands, and AᴴT of each band side by side.

    `lines` are (band, x, row, channel), and `ghosts` (band, target polarity, x, tap). A holds
    patches ±`reach` columns wide as (tap, column, channel), and T their centres. Every row serves
    as an example of each polarity, with its neighbours alternating.
    """
    (n_bands, n_x, n_rows, n_channels), (_, n_sides, _, n_taps) = lines.shape, ghosts.shape
    patch, n_examples = (n_taps, 2 * reach + 1, n_channels), n_rows - step * (n_taps - 1)
    normals = np.empty((n_sides, *patch, *patch), complex)
    crosses = np.empty((n_sides, *patch, n_bands, n_channels), complex)
    waves, conjugates = column_waves(n_x, reach), lines.conj().mT
    distances = np.subtract.outer(*[np.arange(patch[1])] * 2) + 2 * reach

    def enter(tap: int, other: int, by_distance: np.ndarray) -> None:
        """`by_distance` is (band, polarity, distance between columns, channel, channel)."""
        normals[:, tap, :, :, other] = by_distance.sum(axis=0)[:, distances].swapaxes(2, 3)
        if other == n_taps // 2:
            crosses[:, tap] = np.moveaxis(by_distance[:, :, reach : 3 * reach + 1], 0, 3)

    for tap, other in combinations_with_replacement(range(n_taps), 2):
        own, others = (slice(step * each, step * each + n_examples) for each in (tap, other))
        by_x = (conjugates[..., own] @ lines[:, :, others]).reshape(n_bands, n_x, -1)
        factors = waves * (ghosts[..., tap].conj() * ghosts[..., other])[:, :, None]
        by_distance = factors.reshape(n_bands, -1, n_x) @ by_x
        by_distance = by_distance.reshape(n_bands, n_sides, -1, n_channels, n_channels)
        enter(tap, other, by_distance)
        if other != tap:
            enter(other, tap, by_distance[:, :, ::-1].conj().mT)
    size = prod(patch)
    return normals.reshape(n_sides, size, size), crosses.reshape(n_sides, size, -1)


def _ghosts(turn: np.ndarray, n_columns: int, rows: np.ndarray) -> np.ndarray:
    """(target polarity, x, row): the ghost of each source row, on a coarser grid."""
    fine, coarse = ((np.arange(size) - size // 2) / size for size in (len(turn), n_columns))
    angles = np.interp(coarse, fine, np.unwrap(np.angle(turn)))
    signs = 2 * (np.add.outer([0, 1], rows) % 2) - 1
    return np.exp(1j * angles[:, None] * signs[:, None])
