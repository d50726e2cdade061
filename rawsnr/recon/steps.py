"""Linear steps on channel images. Each applies to data, and states its effect on noise."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from rawsnr.noise.image import ImageNoise
from rawsnr.runtime.compiled import kernel


class Step(Protocol):
    def apply(self, images: np.ndarray) -> np.ndarray:
        """Of (volume, voxel, channel) images, which it leaves as they are."""

    def noise(self, before: ImageNoise) -> ImageNoise: ...


@dataclass(frozen=True, eq=False)
class Unfolding:
    """One matrix for each voxel."""

    matrices: np.ndarray  # (voxel, channel out, value in)
    sources: np.ndarray  # the voxel that each is made from
    full_variance: np.ndarray | None = None  # if it also combines: without folding, at unit gain

    def apply(self, images: np.ndarray) -> np.ndarray:
        multiply = _multiply if self.matrices.shape[1] > 1 else _multiply_rows
        return multiply(self.matrices, self.sources, images)

    def combined(self, weights: np.ndarray) -> "Unfolding":
        """The step that gives wᴴx at once, in one channel."""
        rows = np.broadcast_to(weights.conj(), self.matrices.shape[:2]).astype(np.complex64)
        return Unfolding(rows[:, None] @ self.matrices, self.sources)

    def noise(self, before: ImageNoise) -> ImageNoise:
        return replace(before, unfolding=self.matrices, full_variance=self.full_variance)


@dataclass(frozen=True, eq=False)
class Mixing:
    """One matrix for all voxels, which comes before any unfolding."""

    matrix: np.ndarray  # (channel out, channel in)

    def apply(self, images: np.ndarray) -> np.ndarray:
        mixed = images.reshape(-1, self.matrix.shape[1]) @ self.matrix.T.astype(np.complex64)
        return mixed.reshape(*images.shape[:2], -1)

    def noise(self, before: ImageNoise) -> ImageNoise:
        return replace(before, covariance=self.matrix @ before.covariance @ self.matrix.conj().T)


@kernel
def _multiply(matrices: np.ndarray, sources: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Several volumes share one read of each matrix."""
    (n_voxels, n_out, n_in), n_volumes = matrices.shape, len(images)
    products = np.empty((n_volumes, n_voxels, n_out), np.complex64)
    before = np.empty((n_volumes, n_in), np.complex64)
    after = np.empty((n_volumes, n_out), np.complex64)
    for voxel in range(n_voxels):
        for volume in range(n_volumes):
            for c in range(n_in):
                before[volume, c] = images[volume, sources[voxel], c]
        np.dot(before, matrices[voxel].T, after)
        for volume in range(n_volumes):
            for c in range(n_out):
                products[volume, voxel, c] = after[volume, c]
    return products


@kernel
def _multiply_rows(matrices: np.ndarray, sources: np.ndarray, images: np.ndarray) -> np.ndarray:
    """For matrices of one row, which BLAS is slow with."""
    rows, values = matrices.view(np.float32), images.view(np.float32)
    products = np.empty((len(images), len(rows), 1), np.complex64)
    for first in range(0, len(rows), 64):
        for volume in range(len(images)):
            for voxel in range(first, min(first + 64, len(rows))):
                w, x = rows[voxel, 0], values[volume, sources[voxel]]
                re = im = np.float32(0)
                for c in range(len(w) // 2):
                    re += w[2 * c] * x[2 * c] - w[2 * c + 1] * x[2 * c + 1]
                    im += w[2 * c] * x[2 * c + 1] + w[2 * c + 1] * x[2 * c]
                products[volume, voxel, 0] = complex(re, im)
    return products
