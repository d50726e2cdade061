"""Weights from a slice's statistics, as (voxel, channel)."""

import numpy as np

from rawsnr.combine.walsh import SMALL_PATCH, Patch, dominant_directions, whitened_signal
from rawsnr.noise.image import voxel_chunks
from rawsnr.stats.covariance import CovarianceSum
from rawsnr.stats.patches import patches_around
from rawsnr.stats.slice_statistics import SliceData

_BIRDCAGE_REACH = _PHASE_BLURS = 2


def birdcage_weights(data: SliceData) -> np.ndarray:
    """(channel,): the mean of S over the central 5×5 voxels, or the brightest if those are dark."""
    signal = data.signal.reshape(*data.source.shape, -1)
    power = np.sum(np.abs(signal) ** 2, axis=-1)
    x, y = (size // 2 for size in power.shape)
    if power[x, y] < 1e-3 * power.max():
        x, y = map(int, np.unravel_index(power.argmax(), power.shape))
    near = tuple(slice(max(i - _BIRDCAGE_REACH, 0), i + _BIRDCAGE_REACH + 1) for i in (x, y))
    weights = signal[near].mean(axis=(0, 1))
    return weights / (np.linalg.norm(weights) or 1)


def unit_gain(weights: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Scaled so that wᴴS = |S|, which puts the image in the units of the root sum of squares."""
    gain = np.vecdot(signal, weights)
    return weights * (np.linalg.norm(signal, axis=1) / np.where(gain == 0, np.inf, gain))[:, None]


def optimal_weights(data: SliceData) -> np.ndarray:
    """Ψ₀⁻¹S, with each voxel's own S."""
    return unit_gain(data.noise.solve(data.signal), data.signal)


def patch_weights(data: SliceData, patch: Patch) -> np.ndarray:
    """Ψ₀⁻¹S, with the dominant direction of the patch around each voxel for S."""
    return _from_whitened(dominant_directions(whitened_signal(data), patch), data.noise.whitener)


def phase_weights(data: SliceData) -> np.ndarray:
    """Smooth optimal weights that have the phase of the blurred signal."""
    source = data.source
    whitens = source.noise and source.n_channels > 1
    whitener = data.noise.whitener if whitens else np.eye(source.n_channels)
    image = (data.signal @ whitener.T).reshape(*source.shape, -1)
    weights = _from_whitened(dominant_directions(image, SMALL_PATCH), whitener)
    return with_smooth_phase(weights, data)


def _from_whitened(directions: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Weights of unit gain for (voxel, channel) directions of the whitened signal."""
    return unit_gain(directions @ whitener.conj(), directions @ np.linalg.pinv(whitener).T)


def with_smooth_phase(weights: np.ndarray, data: SliceData) -> np.ndarray:
    """(voxel, channel) weights, turned to the phase of the blurred signal.

    Every channel's phase has singularities. They are in the blurred signal too, and cancel.
    """
    blurred = data.signal.reshape(*data.source.shape, -1)
    for _ in range(_PHASE_BLURS):
        blurred = patches_around(blurred, 3).sum(axis=(2, 3))
    turns = np.angle(np.vecdot(weights, blurred.reshape(weights.shape)))
    return weights * np.exp(1j * turns)[:, None]


def starc_weights(data: SliceData, voxels: np.ndarray) -> np.ndarray:
    """Non-negative weights on channel magnitudes with least SD over mean (Huber 2017).

    They sum to 1. Outside `voxels` they follow the mean magnitudes.
    """
    from scipy.optimize import nnls

    source, design = data.source, data.design
    total = CovarianceSum(design, source.n_voxels, source.n_channels)
    mean = np.zeros((source.n_voxels, source.n_channels))
    for image in source.volumes(design.volumes):
        magnitudes = np.abs(image)
        total.add(magnitudes)
        mean += magnitudes / design.n_volumes
    weights = mean.copy()
    target = np.r_[np.zeros(source.n_channels), 1.0]
    for chunk in voxel_chunks(len(voxels), source.n_channels**2):
        covariance = total.real(voxels[chunk])
        size = np.trace(covariance, axis1=1, axis2=2)[:, None, None].clip(1e-300)
        factors = np.linalg.cholesky(covariance / size + 1e-6 * np.eye(source.n_channels))
        for voxel, factor in zip(voxels[chunk], factors, strict=True):
            # Least wᵀCw + (mᵀw − 1)² has the direction of least wᵀCw / (mᵀw)².
            row = mean[voxel] / (np.linalg.norm(mean[voxel]) or 1)
            weights[voxel] = nnls(np.vstack([factor.T, row]), target, maxiter=50 * len(target))[0]
    return weights / weights.sum(axis=1, keepdims=True).clip(1e-300)
