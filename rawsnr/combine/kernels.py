"""Compiled combines. Inside, images and weights are (voxel, 2 × channel) real views."""

from collections.abc import Callable

import numpy as np

from rawsnr.runtime.compiled import kernel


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


def _real_view(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.complex64).reshape(-1, values.shape[-1]).view(np.float32)


def _combined(combine: Callable[..., None], images: np.ndarray, *weights: np.ndarray) -> np.ndarray:
    combined = np.empty(images.shape[:-1], np.float32)
    combine(_real_view(images), *weights, combined.reshape(-1))
    return combined


def root_sum_of_squares(images: np.ndarray) -> np.ndarray:
    """√(xᴴx) of (..., channel) complex images."""
    return _combined(_root_sum_of_squares, images)


def weighted_magnitude(images: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """|wᴴx| of (..., channel) complex images, with weights that broadcast to them."""
    weights = np.broadcast_to(weights, images.shape if np.ndim(weights) > 1 else images.shape[-1:])
    return _combined(_weighted_magnitude, images, _real_view(weights))


def sum_of_magnitudes(image: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ wᵢ |xᵢ| for real (voxel, channel) weights."""
    return _combined(_sum_of_magnitudes, image, weights)
