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
        n_voxels, n_out, n_in = self.matrices.shape
        products = np.empty((len(images), n_voxels, n_out), np.complex64)
        matrices, values = (np.ascontiguousarray(each) for each in (self.matrices, images))
        real = [each.view(np.float32) for each in (matrices, values, products)]
        if n_out == 1:
            _multiply_rows(self.sources, *real)
        else:
            work = [aligned((count, padded(n_out))) for count in (2 * n_in, len(images))]
            _multiply(self.sources, *real, *work)
        return products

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
def _multiply(
    sources: np.ndarray,
    matrices: np.ndarray,
    images: np.ndarray,
    products: np.ndarray,
    columns: np.ndarray,
    after: np.ndarray,
) -> None:
    """Of real views. Several volumes share one read of each matrix.

    The real part of an input scales its column of the matrix, and the imaginary part i times that.
    """
    (n_voxels, n_out, n_parts), (n_volumes, width) = matrices.shape, after.shape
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
        source = sources[min(voxel + 1, n_voxels - 1)]
        for volume in range(n_volumes):
            for at in range(0, n_parts, FLOATS):
                prefetch(images, (volume * images.shape[1] + source) * n_parts + at)
        multiply(images[:, sources[voxel]], columns, after)
        for volume in range(n_volumes):
            for at in range(0, 2 * n_out, FLOATS):
                place = (volume * n_voxels + voxel) * 2 * n_out + at
                store_some(products, place, load(after, volume * width + at), 2 * n_out - at)


@kernel
def _multiply_rows(
    sources: np.ndarray, rows: np.ndarray, images: np.ndarray, products: np.ndarray
) -> None:
    """For matrices of one row, which would leave most of a vector unused."""
    for first in range(0, len(rows), 64):
        for volume in range(len(images)):
            for voxel in range(first, min(first + 64, len(rows))):
                w, x = rows[voxel, 0], images[volume, sources[voxel]]
                re = im = np.float32(0)
                for c in range(len(w) // 2):
                    re += w[2 * c] * x[2 * c] - w[2 * c + 1] * x[2 * c + 1]
                    im += w[2 * c] * x[2 * c + 1] + w[2 * c + 1] * x[2 * c]
                products[volume, voxel, 0], products[volume, voxel, 1] = re, im
