"""GRAPPA (Griswold 2002, doi:10.1002/mrm.10171) on a 2D or 3D lattice."""

import numpy as np

from rawsnr.recon.unfold.taps import (
    Taps,
    anchors_of,
    normal_matrix,
    products,
    solve,
    with_fewer_columns,
    wrapped_part,
)
from rawsnr.sampling.slab_lattice import Lattice

_SLAB_COLUMNS, _SLAB_ANCHORS = 32, 320  # the centre holds nearly all the energy
_SLAB_SOURCES = 6


class GrappaFit:
    """The normal equations, which can be solved at any regularisation."""

    def __init__(self, hybrid: np.ndarray, lattice: Lattice) -> None:
        """`hybrid` is the whitened reference, as (partition, row, x, channel)."""
        is_slab = len(hybrid) > 1
        hybrid = with_fewer_columns(hybrid, _SLAB_COLUMNS) if is_slab else hybrid
        self._reach = reach = min(2 if is_slab else 3, (hybrid.shape[2] - 1) // 4)
        self._n_channels, self._problems = hybrid.shape[3], []
        self.unknowns_per_equation = 0.0
        shapes = _slab_shapes(lattice, hybrid.shape) if is_slab else _shapes(lattice)
        for sources, targets in shapes:
            offsets, count = np.r_[sources, targets], len(sources)
            anchors = anchors_of(hybrid, offsets, _SLAB_ANCHORS if is_slab else None)
            whole = normal_matrix(products(hybrid, anchors, offsets), reach)
            if not is_slab:  # few equations, of which the wrapped ones would be a large share
                whole -= wrapped_part(hybrid, anchors, offsets, reach)
            known = whole[:count].reshape(-1, *whole.shape[3:])
            n_equations = max(1, len(anchors) * (hybrid.shape[2] - 2 * reach))
            self.unknowns_per_equation = max(self.unknowns_per_equation, len(known) / n_equations)
            normal, cross = known[:, :count], known[:, count:, reach]
            self._problems.append(
                (sources, targets, normal.reshape(len(known), -1), cross.reshape(len(known), -1))
            )

    def taps(self, regularization: float, whitener: np.ndarray | None = None) -> Taps:
        """For the channels as they were before the whitener."""
        count, width = self._n_channels, 2 * self._reach + 1
        offsets, weights = [], []
        for sources, targets, normal, cross in self._problems:
            found = solve(normal, cross, regularization).reshape(
                len(sources), width, count, len(targets), count
            )
            weights.append(found.transpose(0, 3, 1, 4, 2).reshape(-1, width, count, count))
            offsets.append((sources[:, None] - targets).reshape(-1, 2))
        filling = np.concatenate(weights)
        filling = filling if whitener is None else np.linalg.pinv(whitener) @ filling @ whitener
        acquired = np.zeros((1, *filling.shape[1:]))
        acquired[0, self._reach] = np.eye(count)
        return Taps(
            np.vstack([(0, 0), *offsets]), np.concatenate([acquired, filling]).astype(np.complex64)
        )


def _shapes(lattice: Lattice) -> list[tuple[np.ndarray, np.ndarray]]:
    # Four source rows gain a few percent at best, and fail where the reference is short for them.
    rows = np.arange(lattice.rows + 1)
    points = np.c_[0 * rows, rows]
    return [(points[[0, -1]], points[1:-1])]


def _slab_shapes(lattice: Lattice, shape: tuple[int, ...]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each kind of missing point, the acquired ones around it."""
    reach = np.minimum(
        np.maximum([lattice.partitions, lattice.rows], 2), (np.array(shape[:2]) - 1) // 2
    )
    near = np.argwhere(np.ones(2 * reach + 1, bool)) - reach
    # A slab has fewer coil elements across it than along it, so partitions count as further apart.
    distance = np.hypot(1.05 * near[:, 0], near[:, 1])
    shapes = []
    for missing in np.argwhere(np.ones((lattice.partitions, lattice.rows), bool))[1:]:
        acquired = np.flatnonzero(lattice.residue(*(near + missing).T[::-1]) == 0)
        nearest = acquired[np.argsort(distance[acquired], kind="stable")]
        limit = distance[nearest[: _SLAB_SOURCES - 1][-1]] + 1e-6
        shapes.append((near[nearest[distance[nearest] <= limit]], np.zeros((1, 2), int)))
    return shapes
