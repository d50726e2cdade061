"""The unit of a trajectory. ISMRMRD fixes none, so it is told by where k-space ends."""

from typing import NamedTuple

import numpy as np

from rawsnr.scan.header import Header

_LINE_TOLERANCE = 0.15  # the usual units differ by far more than this in where k-space ends
_PLANE_TOLERANCE = 1.5  # a spiral may run on into the corners, or stop short
_RARE = ("half the matrix", "1/mm")
_RARE_PENALTY = 0.03  # for voxels near 1 mm, 1/mm fits about as well as cycles per voxel


class PlaneUnit(NamedTuple):
    name: str
    scale: tuple[float, float]  # to cycles per field of view, along read and phase
    filled: float  # how far k then reaches, as a share of the way to the matrix's edge


def _scales(size: float, fov_mm: float, oversampling: float) -> dict[str, float]:
    """For each unit, the factor to cycles per field of view."""
    return {
        "cycles per voxel": size,
        "half the matrix": size / 2,
        "steps of the image": 1,
        "steps of the oversampled readout": 1 / oversampling,
        "radians per voxel": size / (2 * np.pi),
        "1/m": fov_mm / 1000,
        "1/mm": fov_mm,
        "rad/m": fov_mm / (2000 * np.pi),
    }


def line_unit(header: Header, reach: float) -> tuple[str, float] | None:
    """The unit in which a Cartesian readout ends where the matrix does, and its factor."""
    size = header.matrix[0]
    units = _scales(size, header.fov_mm[0], header.oversampling[0])
    misfit = {name: abs(2 * reach * scale / (size or np.inf) - 1) for name, scale in units.items()}
    best = min(misfit, key=misfit.__getitem__)
    return (best, units[best]) if misfit[best] < _LINE_TOLERANCE else None


def plane_unit(
    header: Header, reach: np.ndarray, encoded: tuple[float, float] | None
) -> PlaneUnit | None:
    """The unit of spokes or spirals whose |kx| and |ky| go up to `reach`.

    `encoded` counts the encoded voxels across the image, where the header's matrix may not.
    """
    sizes = np.array(encoded or header.matrix[:2], float)
    if not sizes.all():
        return None
    along_x, along_y = (
        _scales(sizes[axis], header.fov_mm[axis], header.oversampling[0]) for axis in (0, 1)
    )
    scales = {name: (float(along_x[name]), float(along_y[name])) for name in along_x}
    units = [
        PlaneUnit(name, scale, float(np.max(2 * reach * scale / sizes)))
        for name, scale in scales.items()
        if min(scale) > 0
    ]
    best = min(units, key=lambda u: abs(np.log(u.filled)) + _RARE_PENALTY * (u.name in _RARE))
    return best if 1 / _PLANE_TOLERANCE < best.filled < _PLANE_TOLERANCE else None
