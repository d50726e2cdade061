"""Compiled combines. Inside, images and weights are (voxel, 2 × channel) real views."""

from collections.abc import Callable

import numpy as np

from rawsnr.runtime.compiled import kernel
from rawsnr.runtime.simd import FLOATS, ROWS, aligned, multiply

_VOXELS_AT_ONCE = 8 * ROWS


@kernel
def _root_sum_of_squares(image: np.ndarray, combined: np.ndarray) -> None:
    for v in range(len(image)):
        total = np.float32(0)
        for f in range(image.shape[1]):
            total += image[v, f] * image[v, f]
        combined[v] = np.sqrt(total)


@kernel
def _weighted_magnitude(image: np.ndarray, weights: np.ndarray, combined: np.ndarray) -> None:
    for v in range(len(image)):
        row = min(v, len(weights) - 1)
        re = im = np.float32(0)
        for c in range(image.shape[1] // 2):
            w_re, w_im = weights[row, 2 * c], weights[row, 2 * c + 1]
            re += w_re * image[v, 2 * c] + w_im * image[v, 2 * c + 1]
            im += w_re * image[v, 2 * c + 1] - w_im * image[v, 2 * c]
        combined[v] = np.sqrt(re * re + im * im)


@kernel
def _sum_of_magnitudes(image: np.ndarray, weights: np.ndarray, combined: np.ndarray) -> None:
    for v in range(len(image)):
        total = np.float32(0)
        for c in range(weights.shape[1]):
            total += weights[v, c] * np.sqrt(image[v, 2 * c] ** 2 + image[v, 2 * c + 1] ** 2)
        combined[v] = total


@kernel
def _power_and_form(
    image: np.ndarray, factor: np.ndarray, product: np.ndarray, sums: np.ndarray
) -> None:
    """Fill `sums` with |x|² and |xF|², for an upper triangular F. `product` is overwritten."""
    n_voxels, n_floats = image.shape
    for first in range(0, n_voxels, len(product)):
        block = image[first : first + len(product)]
        for at in range(0, factor.shape[1], FLOATS):
            depth, stop = min(at + FLOATS, n_floats), at + FLOATS
            multiply(block[:, :depth], factor[:depth, at:stop], product[: len(block), at:stop])
        for v in range(len(block)):
            power = form = np.float32(0)
            for f in range(n_floats):
                power += block[v, f] * block[v, f]
                form += product[v, f] * product[v, f]
            sums[0, first + v], sums[1, first + v] = power, form


def _real_view(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.complex64).reshape(-1, values.shape[-1]).view(np.float32)


def _combined(combine: Callable[..., None], images: np.ndarray, *weights: np.ndarray) -> np.ndarray:
    combined = np.empty(images.shape[:-1], np.float32)
    combine(_real_view(images), *weights, combined.reshape(-1))
    return combined


def root_sum_of_squares(images: np.ndarray) -> np.ndarray:
    """√(xᴴx) of (..., channel) complex images."""
    return _combined(_root_sum_of_squares, images)


def power_and_variance(signal: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """sᴴs and sᴴΨs / sᴴs of a (voxel, channel) signal, in one pass; both 0 where it is 0.

    The second is a sum of squares with a factor of Ψ, so single precision loses nothing to
    cancellation.
    """
    image, unit = _real_view(signal), float(covariance.real.max()) or 1.0
    n_floats = image.shape[1]
    real_form = np.kron(covariance.real, np.eye(2)) + np.kron(covariance.imag, [[0, -1], [1, 0]])
    powers, vectors = np.linalg.eigh(real_form / unit)
    root = vectors * np.sqrt(powers.clip(0))
    factor = aligned((n_floats, -(-n_floats // FLOATS) * FLOATS))
    factor[:] = 0
    factor[:, :n_floats] = np.linalg.qr(root[::-1].T).R.T[::-1, ::-1]
    sums = np.empty((2, len(image)), np.float32)
    _power_and_form(image, factor, aligned((_VOXELS_AT_ONCE, factor.shape[1])), sums)
    power, form = sums.astype(float)
    return power, unit * form / np.where(power > 0, power, np.inf)


def weighted_magnitude(images: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """|wᴴx| of (..., channel) complex images, with weights that broadcast to them."""
    weights = np.broadcast_to(weights, images.shape if np.ndim(weights) > 1 else images.shape[-1:])
    return _combined(_weighted_magnitude, images, _real_view(weights))


def sum_of_magnitudes(image: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ wᵢ |xᵢ| for real (voxel, channel) weights."""
    return _combined(_sum_of_magnitudes, image, weights)
