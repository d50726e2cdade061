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

    matrices: np.ndarray  # (voxel, channel out, channel in)

    def apply(self, images: np.ndarray) -> np.ndarray:
        return _multiply(self.matrices, images)

    def noise(self, before: ImageNoise) -> ImageNoise:
        return replace(before, unfolding=self.matrices)


@kernel
def _multiply(matrices: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Several volumes share one read of each matrix."""
    (n_voxels, n_out, n_in), n_volumes = matrices.shape, len(images)
    products = np.empty((n_volumes, n_voxels, n_out), np.complex64)
    before = np.empty((n_volumes, n_in), np.complex64)
    after = np.empty((n_volumes, n_out), np.complex64)
    for voxel in range(n_voxels):
        for volume in range(n_volumes):
            for c in range(n_in):
                before[volume, c] = images[volume, voxel, c]
        np.dot(before, matrices[voxel].T, after)
        for volume in range(n_volumes):
            for c in range(n_out):
                products[volume, voxel, c] = after[volume, c]
    return products
