"""Convolution kernels in k-space: how they are fitted, and what they are in the image."""

from dataclasses import dataclass

import numpy as np

from rawsnr.sampling.axes import Axis
from rawsnr.sampling.slab_lattice import Lattice

_BLOCK = 96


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

    def along_x(self, x: np.ndarray, n_columns: int) -> np.ndarray:
        """(x, column): what a step to each column of the kernel is in the image."""
        shifts = np.arange(self.weights.shape[1]) - self.weights.shape[1] // 2
        return np.exp(-2j * np.pi * np.outer(x, shifts) / n_columns).astype(np.complex64)

    def along_y(self, geometry: Geometry, y: np.ndarray, z: float = 0) -> np.ndarray:
        """(column, y × out × in). Times `along_x`, it is the kernel as one matrix per voxel."""
        turns = np.outer(y, self.offsets[:, 1]) / geometry.phase_axis.period
        turns += z * self.offsets[:, 0] / geometry.partition_axis.period
        waves = np.exp(-geometry.sign * 2j * np.pi * turns).astype(np.complex64)
        by_column = self.weights.reshape(*self.weights.shape[:2], -1).swapaxes(0, 1)
        return (waves @ by_column).reshape(len(by_column), -1)

    def at(self, geometry: Geometry, x: np.ndarray, y: np.ndarray, z: float = 0) -> np.ndarray:
        """The matrices (x, y, out, in) that do in the image what the kernel does in k-space."""
        flat = self.along_x(x, geometry.n_columns) @ self.along_y(geometry, y, z)
        return flat.reshape(len(x), len(y), *self.weights.shape[2:])

    def fill(self, lines: np.ndarray, step: int) -> np.ndarray:
        """All rows between (row, x, channel) lines that lie `step` apart."""
        x = np.arange(lines.shape[1]) - lines.shape[1] // 2
        filled = np.zeros((len(x), step * (len(lines) - 1) + 1, lines.shape[2]), np.complex64)
        for (_, offset), weights in zip(self.offsets, self.weights, strict=True):
            targets = step * np.arange(len(lines)) - offset
            inside = (targets >= 0) & (targets < filled.shape[1])
            matrices = np.tensordot(self.along_x(x, len(x)), weights, 1)
            filled[:, targets[inside]] += lines[inside].swapaxes(0, 1) @ matrices.mT
        return filled.swapaxes(0, 1)


def with_fewer_columns(hybrid: np.ndarray, most: int) -> np.ndarray:
    """(..., x, channel) at a lower resolution along the readout."""
    kspace = to_kspace(hybrid)
    kspace = kspace[..., max(0, kspace.shape[-2] // 2 - most // 2) :, :][..., :most, :]
    return np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(kspace, -2), axis=-2), -2)


def to_kspace(hybrid: np.ndarray) -> np.ndarray:
    """(..., column, channel) from lines that were transformed along the readout."""
    return np.fft.fftshift(np.fft.fft(np.fft.ifftshift(hybrid, -2), axis=-2), -2)


def anchors_of(kspace: np.ndarray, offsets: np.ndarray, most: int | None = None) -> np.ndarray:
    """Every (partition, row) whose offsets all lie inside, or the most central of them."""
    low, high = -offsets.min(axis=0), kspace.shape[:2] - offsets.max(axis=0)
    found = low + np.argwhere(np.ones((high - low).clip(0), bool))
    if most is None or len(found) <= most:
        return found
    return found[
        np.argsort(np.sum((found - found.mean(axis=0)) ** 2, axis=1), kind="stable")[:most]
    ]


def products(hybrid: np.ndarray, anchors: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(x, tap, channel, tap, channel): AᴴA of the lines at the offsets, for each x alone."""
    points = anchors[:, None] + offsets
    lines = np.moveaxis(hybrid, 2, 0)[:, points[..., 0], points[..., 1]].astype(complex)
    flat = lines.reshape(*lines.shape[:2], -1)
    return (flat.conj().mT @ flat).reshape(len(flat), *lines.shape[2:] * 2)


def column_waves(n_columns: int, reach: int) -> np.ndarray:
    """(distance, x): sums products at each x to those of k-space columns up to 2 `reach` apart."""
    distances, x = np.arange(-2 * reach, 2 * reach + 1), np.arange(n_columns) - n_columns // 2
    return np.asarray(n_columns * np.exp(2j * np.pi * np.outer(distances, x) / n_columns))


def normal_matrix(by_x: np.ndarray, reach: int) -> np.ndarray:
    """AᴴA, as (tap, column, channel) twice, of patches ±`reach` wide that wrap around k-space.

    An entry then depends on the distance between two columns alone, which saves most of the work.
    """
    columns = np.arange(2 * reach + 1)
    by_distance = np.tensordot(column_waves(len(by_x), reach), by_x, 1)
    return by_distance[np.subtract.outer(columns, columns) + 2 * reach].transpose(2, 0, 3, 4, 1, 5)


def wrapped_part(
    hybrid: np.ndarray, anchors: np.ndarray, offsets: np.ndarray, reach: int
) -> np.ndarray:
    """What the patches that cross the edge of k-space add to `normal_matrix`."""
    points = (anchors[:, None] + offsets)[:, None, :, None]
    columns = np.arange(-reach, reach)[:, None, None] + np.arange(-reach, reach + 1)
    patches = to_kspace(hybrid.astype(complex))[points[..., 0], points[..., 1], columns]
    flat = patches.reshape(len(anchors) * len(columns), np.prod(patches.shape[2:]))
    return (flat.conj().T @ flat).reshape(patches.shape[2:] * 2)


def solve(normal: np.ndarray, cross: np.ndarray, regularization: float) -> np.ndarray:
    """Least squares with a Tikhonov weight that is a share of the mean eigenvalue."""
    ridge = max(regularization, 1e-12) * normal.trace().real / len(normal)
    size = len(normal)
    system = np.hstack([normal, cross])
    system[range(size), range(size)] += ridge or 1.0
    try:
        return _solve_hermitian(system.copy())
    except np.linalg.LinAlgError:  # rounding has outweighed a very weak ridge
        return np.linalg.solve(system[:, :size], cross)


def _solve_hermitian(system: np.ndarray) -> np.ndarray:
    """A⁻¹B from [A B], which is overwritten, for a positive definite A.

    This is Cholesky's method by blocks. numpy has only a general solver, which takes half as long
    again, and SciPy's holds the GIL.
    """
    size = len(system)
    blocks = [slice(first, min(first + _BLOCK, size)) for first in range(0, size, _BLOCK)]
    inverse_roots = []
    for index, block in enumerate(blocks):
        inverse_roots.append(np.linalg.inv(np.linalg.cholesky(system[block, block])))
        system[block, block.stop :] = inverse_roots[-1] @ system[block, block.stop :]
        for later in blocks[index + 1 :]:
            coupling = system[block, later].conj().T
            system[later, later.start :] -= coupling @ system[block, later.start :]
    solution = system[:, size:].copy()
    for block, inverse_root in zip(blocks[::-1], inverse_roots[::-1], strict=True):
        known = system[block, block.stop : size] @ solution[block.stop :]
        solution[block] = inverse_root.conj().T @ (solution[block] - known)
    return solution
