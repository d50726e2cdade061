"""Convolution kernels in k-space: how they are fitted, and what they are in the image."""

from dataclasses import dataclass

import numpy as np

from rawsnr.sampling.axes import Axis
from rawsnr.sampling.slab_lattice import Lattice


@dataclass(frozen=True)
class Geometry:
    n_columns: int
    phase_axis: Axis
    partition_axis: Axis
    sign: int  # of the transform to the image
    lattice: Lattice

    @property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the columns and rows of a slice, in voxels from the centre."""
        x, y = (np.arange(size) - size // 2 for size in (self.n_columns, self.phase_axis.size))
        return x, y

    def whole_rows(self, voxels: float) -> int | None:
        """A shift along the phase axis as a roll of the image, if it is one."""
        axis = self.phase_axis
        is_whole = abs(axis.size - axis.period) < 1e-3 and abs(voxels - round(voxels)) < 1e-3
        return round(voxels) if is_whole or not voxels else None


@dataclass(frozen=True, eq=False)
class Taps:
    offsets: np.ndarray  # (tap, 2): partitions and rows from the target to the source
    weights: np.ndarray  # (tap, column, out, in); the columns are centred on the target

    def at(self, geometry: Geometry, x: np.ndarray, y: np.ndarray, z: float = 0) -> np.ndarray:
        """The matrices (x, y, out, in) that do in the image what the kernel does in k-space."""
        n_taps, n_columns, *shape = self.weights.shape
        turns = np.outer(y, self.offsets[:, 1]) / geometry.phase_axis.period
        turns += z * self.offsets[:, 0] / geometry.partition_axis.period
        along_y = np.exp(-geometry.sign * 2j * np.pi * turns).astype(np.complex64)
        shifts = np.arange(n_columns) - n_columns // 2
        along_x = np.exp(-2j * np.pi * np.outer(x, shifts) / geometry.n_columns).astype(
            np.complex64
        )
        per_row = (along_y @ self.weights.reshape(n_taps, -1)).reshape(len(y), n_columns, -1)
        return (along_x @ per_row.swapaxes(0, 1).reshape(n_columns, -1)).reshape(
            len(x), len(y), *shape
        )


def to_kspace(hybrid: np.ndarray, most_columns: int | None = None) -> np.ndarray:
    """(partition, row, column, channel) from lines that were transformed along the readout."""
    kspace = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(hybrid, -2), axis=-2), -2)
    skip = max(0, kspace.shape[-2] - (most_columns or kspace.shape[-2])) // 2
    return kspace[..., skip : kspace.shape[-2] - skip, :]


def patches(
    kspace: np.ndarray, anchors: np.ndarray, offsets: np.ndarray, reach: int, own: int
) -> np.ndarray:
    """Around each (partition, row) anchor and column: the values at the offsets, ±`own` columns.

    Columns within `reach` of the edge are left out.
    """
    points = (anchors[:, None] + offsets)[:, None, :, None]
    columns = np.arange(reach, kspace.shape[2] - reach)[:, None, None] + np.arange(-own, own + 1)
    return kspace[points[..., 0], points[..., 1], columns].reshape(len(anchors) * len(columns), -1)


def anchors_of(kspace: np.ndarray, offsets: np.ndarray, most: int | None = None) -> np.ndarray:
    """Every (partition, row) whose offsets all lie inside, or the most central of them."""
    low, high = -offsets.min(axis=0), kspace.shape[:2] - offsets.max(axis=0)
    found = low + np.argwhere(np.ones((high - low).clip(0), bool))
    if most is None or len(found) <= most:
        return found
    return found[
        np.argsort(np.sum((found - found.mean(axis=0)) ** 2, axis=1), kind="stable")[:most]
    ]


def normal_matrix(known: np.ndarray) -> np.ndarray:
    """AᴴA. As a real product it is symmetric, which BLAS does in half the time."""
    parts = known.view(known.real.dtype)
    real = parts.T @ parts
    return real[::2, ::2] + real[1::2, 1::2] + 1j * (real[::2, 1::2] - real[1::2, ::2])


def solve(normal: np.ndarray, cross: np.ndarray, regularization: float) -> np.ndarray:
    """Least squares with a Tikhonov weight that is a share of the mean eigenvalue."""
    ridge = max(regularization, 1e-12) * normal.trace().real / len(normal)
    return np.linalg.solve(normal + (ridge or 1.0) * np.eye(len(normal)), cross)
