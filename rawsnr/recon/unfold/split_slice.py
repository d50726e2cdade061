"""Split-slice GRAPPA (Cauley 2014, doi:10.1002/mrm.24898): pass one band, and null the others.

Each band of an EPI group keeps a ghost of its own after the group's mean is corrected, so forward
and reversed lines get a kernel each.
"""

import numpy as np

from rawsnr.recon.unfold.taps import Taps, anchors_of, normal_matrix, patches, solve, to_kspace

ROWS, _COLUMNS = 32, 56  # of the reference; the centre holds nearly all the energy
_REACH = 2


class SplitSliceFit:
    def __init__(self, bands: list[np.ndarray], turns: list[np.ndarray] | None, step: int) -> None:
        """`bands` are whitened, shifted references without a ghost, as (row, x, channel).

        A band's turn is what would remove its ghost from the collapsed forward lines. Acquired
        rows lie `step` apart.
        """
        n_rows, n_columns, self._n_channels = bands[0].shape
        self._reach = reach = min(_REACH, (n_columns - 1) // 4)
        rows = np.arange(-(down := min(_REACH, (n_rows - 1) // 4)), down + 1)
        self._step, self._offsets = step, np.c_[0 * rows, rows]
        self._normals, self._crosses = [], []
        for target in range(2 if turns else 1):
            normal, crosses = np.zeros((), complex), []
            for band, hybrid in enumerate(bands):
                parts = []
                # Every row serves as an example of this polarity, with its neighbours alternating.
                for parity in range(2 if turns else 1):
                    backward = (np.arange(len(hybrid)) + parity + target) % 2 == 1
                    ghost = (
                        np.where(backward[:, None], turns[band], turns[band].conj())
                        if turns
                        else np.ones((1, 1))
                    )
                    kspace = to_kspace((hybrid * ghost[..., None]).astype(complex)[None], _COLUMNS)
                    anchors = anchors_of(kspace, self._offsets)
                    anchors = anchors[anchors[:, 1] % 2 == parity] if turns else anchors
                    parts.append(patches(kspace, anchors, self._offsets, reach, reach))
                own, centre = (
                    normal_matrix(np.concatenate(parts)),
                    parts[0].shape[1] // self._n_channels // 2,
                )
                normal = normal + own
                crosses.append(
                    own[:, centre * self._n_channels : (centre + 1) * self._n_channels].copy()
                )
            self._normals.append(normal)
            self._crosses.append(np.hstack(crosses))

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
