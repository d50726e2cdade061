"""Weights of least variance over time, which keep the response to S and to its aliases."""

import numpy as np

from rawsnr.combine.weights import unit_gain
from rawsnr.noise.image import voxel_chunks
from rawsnr.stats.free_directions import free_directions
from rawsnr.stats.slice_statistics import SliceData

_TRACY_WIDOM_999 = 3.27
# Of the mean thermal variance. Unfolding nearly empties some directions, and weights that used
# them would be too large for single precision.
_EMPTY_DIRECTION = 1e-4


def tsnr_optimal_weights(data: SliceData, voxels: np.ndarray) -> np.ndarray:
    """(voxel, channel) weights with unit gain along S; those of `optimal` outside `voxels`.

    Ψ_t⁻¹S overfits badly. So start from the optimal weights, and regress out only those
    directions across S and its aliases whose variance is above the Marchenko-Pastur edge of
    thermal noise. The real covariance is used, since phase noise does not reach a magnitude.
    """
    total, noise, aliases = data.covariance, data.noise, data.aliased_signals
    n_free = max(2 * (data.source.n_channels - 1 - aliases.shape[1]), 1)
    edge = _thermal_edge(n_free, total.dof)
    weights = noise.solve(data.signal)
    for chunk in voxel_chunks(len(voxels), 4 * data.source.n_channels**2):
        chosen = voxels[chunk]
        free = _free_regressors(data, chosen)
        with_channels = free.mT @ total.real(chosen)
        variances, directions = np.linalg.eigh(with_channels @ free)
        with_output = directions.mT @ (with_channels @ weights[chosen].view(float)[..., None])
        slopes = with_output / np.where(variances > edge, variances, np.inf)[..., None]
        weights[chosen] -= (free @ (directions @ slopes))[..., 0].view(complex)
    return unit_gain(weights, data.signal)


def _free_regressors(data: SliceData, voxels: np.ndarray) -> np.ndarray:
    """(voxel, 2 × channel, regressor): real weights that see neither S nor its aliases.

    Thermal noise comes out of them uncorrelated, and with a variance of 1.
    """
    noise, whitener = data.noise, data.noise.whitener
    signals = np.concatenate([data.signal[voxels, None], data.aliased_signals[voxels]], axis=1)
    free = whitener.conj().T @ free_directions(signals @ whitener.T)
    if noise.unfolding is None:
        return _as_real(free * np.sqrt(2 / noise.gain[voxels, None, None]))
    of_channels = noise.matrices(voxels) / 2
    thermal = free.conj().mT @ of_channels @ free
    whitened_power = np.vecdot(whitener, whitener @ of_channels).real.mean(axis=1)
    least = _EMPTY_DIRECTION * whitened_power.clip(1e-30)
    root = np.linalg.cholesky(thermal + least[:, None, None] * np.eye(free.shape[2]))
    return _as_real(np.linalg.solve(root, free.conj().mT).conj().mT)


def _thermal_edge(n_directions: int, dof: int) -> float:
    """The sample variance that no direction of unit white noise exceeds, in 999 of 1000 voxels."""
    root = np.sqrt(dof) + np.sqrt(n_directions)
    spread = root * (dof**-0.5 + n_directions**-0.5) ** (1 / 3)
    return float((root**2 + _TRACY_WIDOM_999 * spread) / dof)


def _as_real(matrices: np.ndarray) -> np.ndarray:
    """Complex matrices as they act on interleaved real and imaginary parts."""
    real = np.empty((len(matrices), 2 * matrices.shape[1], 2 * matrices.shape[2]))
    real[:, ::2, ::2] = real[:, 1::2, 1::2] = matrices.real
    real[:, 1::2, ::2], real[:, ::2, 1::2] = matrices.imag, -matrices.imag
    return real
