"""Linear steps on channel images. Each applies to data, and states its effect on noise."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from rawsnr.noise.image import ImageNoise
from rawsnr.runtime.compiled import kernel
from rawsnr.runtime.simd import (
    FLOATS,
    aligned,
    gather,
    load,
    multiply,
    padded,
    prefetch,
    store,
    store_some,
    times_i,
)


class Step(Protocol):
    """A linear operation on images that knows its effect on their noise."""

    def apply(self, images: np.ndarray) -> np.ndarray:
        """New (volume, voxel, channel out) images from (volume, voxel, value in) ones."""

    def noise(self, before: ImageNoise) -> ImageNoise:
        """The noise of its output, given that of its input."""


@dataclass(frozen=True, eq=False)
class Unfolding:
    """A step that multiplies each voxel's values by a matrix of its own."""

    matrices: np.ndarray  # (voxel, channel out, value in)
    source_voxels: np.ndarray  # (voxel,): the voxel of the folded image that each is made from
    full_variance: np.ndarray | None = None  # if it also combines: without folding, at unit gain

    def apply(self, images: np.ndarray) -> np.ndarray:
        """(volume, voxel, channel out) images from folded (volume, voxel, value in) ones."""
        n_voxels, n_out, n_in = self.matrices.shape
        products = np.empty((len(images), n_voxels, n_out), np.complex64)
        real_matrices = np.ascontiguousarray(self.matrices).view(np.float32)
        real_images = np.ascontiguousarray(images).view(np.float32)
        real_products = products.view(np.float32)
        if n_out == 1:
            _multiply_rows(self.source_voxels, real_matrices, real_images, real_products)
        else:
            columns = aligned((2 * n_in, padded(n_out)))
            results = aligned((len(images), padded(n_out)))
            _multiply(
                self.source_voxels, real_matrices, real_images, real_products, columns, results
            )
        return products

    def combined(self, weights: np.ndarray) -> "Unfolding":
        """The step that also combines the channels x to wᴴx, for (voxel, channel) weights w."""
        rows = np.broadcast_to(weights.conj(), self.matrices.shape[:2]).astype(np.complex64)
        return Unfolding(rows[:, None] @ self.matrices, self.source_voxels)

    def noise(self, before: ImageNoise) -> ImageNoise:
        """The noise of the folded images, together with the matrices that act on it."""
        return replace(before, unfolding=self.matrices, full_variance=self.full_variance)


@dataclass(frozen=True, eq=False)
class Mixing:
    """One matrix for all voxels, which comes before any unfolding."""

    matrix: np.ndarray  # (channel out, channel in)

    def apply(self, images: np.ndarray) -> np.ndarray:
        """(volume, voxel, channel out) images from (volume, voxel, channel in) ones."""
        mixed = images.reshape(-1, self.matrix.shape[1]) @ self.matrix.T.astype(np.complex64)
        return mixed.reshape(*images.shape[:2], -1)

    def noise(self, before: ImageNoise) -> ImageNoise:
        """The noise with its covariance Ψ turned into M Ψ Mᴴ."""
        covariance = self.matrix @ before.covariance @ self.matrix.conj().T
        return replace(before, covariance=covariance, is_whitened=True)


@kernel
def _multiply(
    source_voxels: np.ndarray,
    matrices: np.ndarray,
    images: np.ndarray,
    products: np.ndarray,
    columns: np.ndarray,
    results: np.ndarray,
) -> None:
    """Fill `products` with each voxel's matrix times its source voxel, for all volumes.

    All arrays are real views of those in `Unfolding.apply`; `columns` and `results` are work space.
    The real part of an input scales its column of the matrix, and the imaginary part i times that.
    Several volumes share one read of each matrix.
    """
    (n_voxels, n_out, n_parts), (n_volumes, width) = matrices.shape, results.shape
    for voxel in range(n_voxels):
        first = voxel * n_out * n_parts
        upcoming = first + n_out * n_parts
        for at in range(0, width, FLOATS):
            for part in range(0, n_parts, 2):
                prefetch(matrices, upcoming)
                upcoming += FLOATS
                column = gather(
                    matrices, first + at // 2 * n_parts + part, n_parts, n_out - 1 - at // 2
                )
                store(columns, part * width + at, column)
                store(columns, (part + 1) * width + at, times_i(column))
        source = source_voxels[min(voxel + 1, n_voxels - 1)]
        for volume in range(n_volumes):
            for at in range(0, n_parts, FLOATS):
                prefetch(images, (volume * images.shape[1] + source) * n_parts + at)
        multiply(images[:, source_voxels[voxel]], columns, results)
        for volume in range(n_volumes):
            for at in range(0, 2 * n_out, FLOATS):
                place = (volume * n_voxels + voxel) * 2 * n_out + at
                store_some(products, place, load(results, volume * width + at), 2 * n_out - at)


@kernel
def _multiply_rows(
    source_voxels: np.ndarray, rows: np.ndarray, images: np.ndarray, products: np.ndarray
) -> None:
    """As `_multiply`, for matrices of one row, which would leave most of a vector unused."""
    for first in range(0, len(rows), 64):
        for volume in range(len(images)):
            for voxel in range(first, min(first + 64, len(rows))):
                w, x = rows[voxel, 0], images[volume, source_voxels[voxel]]
                re = im = np.float32(0)
                for c in range(len(w) // 2):
                    re += w[2 * c] * x[2 * c] - w[2 * c + 1] * x[2 * c + 1]
                    im += w[2 * c] * x[2 * c + 1] + w[2 * c + 1] * x[2 * c]
                products[volume, voxel, 0], products[volume, voxel, 1] = re, im
