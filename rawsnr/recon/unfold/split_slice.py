"""Split-slice GRAPPA (Cauley 2014, doi:10.1002/mrm.24898): pass one band, and null the others.

Each band of an EPI group keeps a ghost of its own after the group's mean is corrected, so forward
and reversed lines get a kernel each.
"""

import numpy as np

from rawsnr.recon.unfold.taps import (
    Taps,
    anchors_of,
    normal_matrix,
    products,
    solve,
    with_fewer_columns,
)

ROWS, _COLUMNS = 32, 48  # of the reference; the centre holds nearly all the energy
_REACH = 2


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
        totals, crosses = 0, []
        for band, hybrid in enumerate(bands):
            hybrid = with_fewer_columns(hybrid[None], _COLUMNS)
            offsets = step * self._offsets
            # Every row serves as an example of each polarity, with its neighbours alternating.
            by_x = products(hybrid, anchors_of(hybrid, offsets), offsets)[None]
            if turns:
                ghosts = _ghosts(turns[band], len(by_x[0]), rows)
                by_x = by_x * (ghosts.conj()[..., None] * ghosts[..., None, :])[..., None, :, None]
            totals = totals + by_x
            crosses.append([normal_matrix(each[:, :, :, down, None], reach) for each in by_x])
        size = len(rows) * (2 * reach + 1) * self._n_channels
        self._normals = [
            normal_matrix(each, reach).reshape(size, size) for each in np.asarray(totals)
        ]
        self._crosses = [
            np.hstack([each[..., reach, :].reshape(size, -1) for each in own])
            for own in zip(*crosses, strict=True)
        ]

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


def _ghosts(turn: np.ndarray, n_columns: int, rows: np.ndarray) -> np.ndarray:
    """(target polarity, x, row): the ghost of each source row, on a coarser grid."""
    fine, coarse = ((np.arange(size) - size // 2) / size for size in (len(turn), n_columns))
    angles = np.interp(coarse, fine, np.unwrap(np.angle(turn)))
    signs = 2 * (np.add.outer([0, 1], rows) % 2) - 1
    return np.exp(1j * angles[:, None] * signs[:, None])
