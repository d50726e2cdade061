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
        return _multiply(self.matrices, self.sources, images)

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
