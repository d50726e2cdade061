"""The g-factor that unregularised SENSE would have (Pruessmann 1999), from coil maps.

Only the object's voxels alias. g is NaN outside the object, and infinite where the channels cannot
tell a voxel from its aliases.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rawsnr.recon.unfold.slice_sensitivities import interpolated

# The ridge only keeps singular matrices invertible: it changes a g of 1000 by under a millionth.
_RIDGE, _LARGEST_G = 1e-13, 1e4
_VOXELS_AT_ONCE = 2048


class MappedSlice(NamedTuple):
    """A slice's whitened sensitivities, and where its object lies."""

    maps: np.ndarray  # (read, phase, channel), of unit norm
    in_object: np.ndarray  # (read, phase), boolean

    def further_along(self, axis: int, share: float) -> "MappedSlice":
        """What lies a `share` of the field of view further along an axis, seen from each voxel."""
        size = self.in_object.shape[axis]
        positions = np.arange(size) + share * size
        nearest = np.floor(positions + 0.5).astype(int)
        return MappedSlice(
            interpolated(self.maps, positions, axis),
            self.in_object.take(nearest, axis, mode="wrap"),
        )


def in_plane_g(mapped: MappedSlice, axis: int, factor: int) -> np.ndarray:
    """g (read, phase) if one line in `factor` were acquired along the read (0) or phase axis (1).

    The aliases lie 1 / `factor` of the field of view apart, also if that falls between voxels.
    """
    return _g(mapped, [mapped.further_along(axis, step / factor) for step in range(1, factor)])


def multiband_g(bands: Sequence[MappedSlice], fov_shift: int) -> list[np.ndarray]:
    """g (read, phase) of each of the slices, in order of position, if they were excited together.

    Each is moved 1 / `fov_shift` of the field of view further up the phase axis than the last.
    """
    return [
        _g(
            target,
            [
                other.further_along(1, (band - other_band) / fov_shift)
                for other_band, other in enumerate(bands)
                if other_band != band
            ],
        )
        for band, target in enumerate(bands)
    ]


def _g(target: MappedSlice, aliases: list[MappedSlice]) -> np.ndarray:
    """g² = [(EᴴE)⁻¹]₀₀, where the unit columns of E are the maps of a voxel and of its aliases."""
    g = np.full(target.in_object.shape, np.nan, np.float32)
    identity, inside = np.eye(1 + len(aliases)), np.argwhere(target.in_object)
    for first in range(0, len(inside), _VOXELS_AT_ONCE):
        voxels = tuple(inside[first : first + _VOXELS_AT_ONCE].T)
        columns = [
            part.maps[voxels] * part.in_object[voxels][:, None] for part in (target, *aliases)
        ]
        transposed = np.stack(columns, axis=1, dtype=complex)
        normal = transposed.conj() @ transposed.mT + _RIDGE * identity
        values = np.sqrt(np.abs(np.linalg.solve(normal, identity[0])[:, 0]))
        g[voxels] = np.where(values < _LARGEST_G, values.clip(1), np.inf)
    return g
