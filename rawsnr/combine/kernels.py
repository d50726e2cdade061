"""Compiled combines. Inside, images and weights are (voxel, 2 × channel) real views."""

import numpy as np

from rawsnr.runtime.compiled import kernel


@kernel
def _root_sum_of_squares(image: np.ndarray) -> np.ndarray:
    combined = np.empty(len(image), np.float32)
    for v in range(len(image)):
        total = np.float32(0)
        for f in range(image.shape[1]):
            total += image[v, f] * image[v, f]
        combined[v] = np.sqrt(total)
    return combined


@kernel
def _weighted_magnitude(image: np.ndarray, weights: np.ndarray) -> np.ndarray:
    combined = np.empty(len(image), np.float32)
    for v in range(len(image)):
        row = min(v, len(weights) - 1)
        re = im = np.float32(0)
        for c in range(image.shape[1] // 2):
            w_re, w_im = weights[row, 2 * c], weights[row, 2 * c + 1]
            re += w_re * image[v, 2 * c] + w_im * image[v, 2 * c + 1]
            im += w_re * image[v, 2 * c + 1] - w_im * image[v, 2 * c]
        combined[v] = np.sqrt(re * re + im * im)
    return combined


@kernel
def sum_of_magnitudes(image: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ wᵢ |xᵢ| for real (voxel, channel) weights."""
    combined = np.empty(len(image), np.float32)
    for v in range(len(image)):
        total = np.float32(0)
        for c in range(weights.shape[1]):
            total += weights[v, c] * np.sqrt(image[v, 2 * c] ** 2 + image[v, 2 * c + 1] ** 2)
        combined[v] = total
    return combined


def real_view(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.complex64).reshape(-1, values.shape[-1]).view(np.float32)


def root_sum_of_squares(images: np.ndarray) -> np.ndarray:
    """√(xᴴx) of (..., channel) complex images."""
    return _root_sum_of_squares(real_view(images)).reshape(images.shape[:-1])


def weighted_magnitude(images: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """|wᴴx| of (..., channel) complex images, with weights that broadcast to them."""
    weights = np.broadcast_to(weights, images.shape if np.ndim(weights) > 1 else images.shape[-1:])
    return _weighted_magnitude(real_view(images), real_view(weights)).reshape(images.shape[:-1])
