"""Linear steps on channel images. Each applies to data, and states its effect on noise."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from rawsnr.matrix_field import ALL, MatrixField
from rawsnr.noise.image import ImageNoise


class Step(Protocol):
    """A linear operation on images that knows its effect on their noise. It mixes no columns."""

    def apply(self, images: np.ndarray, voxels: slice = ALL) -> np.ndarray:
        """New (volume, voxel, channel out) images from (volume, voxel, value in) ones.

        They hold the given `voxels` of the slice, which are whole columns.
        """

    def noise(self, before: ImageNoise) -> ImageNoise:
        """The noise of its output, given that of its input."""


@dataclass(frozen=True, eq=False)
class Unfolding:
    """A step that multiplies each voxel's values by a matrix of its own."""

    matrices: MatrixField
    source_voxels: np.ndarray  # (voxel,): the voxel of the folded image that each is made from
    full_variance: np.ndarray | None = None  # if it also combines: without folding, at unit gain

    def apply(self, images: np.ndarray, voxels: slice = ALL) -> np.ndarray:
        """(volume, voxel, channel out) images from folded (volume, voxel, value in) ones."""
        first = voxels.start or 0
        return self.matrices.times(images, self.source_voxels[voxels] - first, first)

    def with_rows(self, rows: np.ndarray) -> "Unfolding":
        """The step that gives one channel instead, by the (voxel, value in) `rows`."""
        return Unfolding(MatrixField.dense(rows[:, None]), self.source_voxels)

    def noise(self, before: ImageNoise) -> ImageNoise:
        """The noise of the folded images, together with the matrices that act on it."""
        return replace(before, unfolding=self.matrices, full_variance=self.full_variance)


@dataclass(frozen=True, eq=False)
class Mixing:
    """One matrix for all voxels, which comes before any unfolding."""

    matrix: np.ndarray  # (channel out, channel in)

    def apply(self, images: np.ndarray, voxels: slice = ALL) -> np.ndarray:
        """(volume, voxel, channel out) images from (volume, voxel, channel in) ones."""
        mixed = images.reshape(-1, self.matrix.shape[1]) @ self.matrix.T.astype(np.complex64)
        return mixed.reshape(*images.shape[:2], -1)

    def noise(self, before: ImageNoise) -> ImageNoise:
        """The noise with its covariance Ψ turned into M Ψ Mᴴ."""
        covariance = self.matrix @ before.covariance @ self.matrix.conj().T
        return replace(before, covariance=covariance, is_whitened=True)
