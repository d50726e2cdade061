"""SNR₀ and κ from a known signal. The last axis is the channel, and Ψ = E[n nᴴ] of the images."""

import numpy as np


def thermal_sd(weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The SD of the real part of the combined thermal noise, √(wᴴΨw / 2)."""
    return np.sqrt(np.vecdot(weights, (covariance @ weights[..., None])[..., 0]).real / 2)


def snr0(signal: np.ndarray, weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """√2 |wᴴS| / √(wᴴΨw), in the units of Kellman 2005 (doi:10.1002/mrm.20713)."""
    return np.abs(np.vecdot(weights, signal)) / thermal_sd(weights, covariance)


def kappa(signal: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """SNR′₀ / SNR₀ of the root sum of squares at high SNR: κ² = n SᴴΨS / (tr Ψ · SᴴS)."""
    apparent_variance = np.trace(covariance, axis1=-2, axis2=-1).real / (2 * signal.shape[-1])
    return thermal_sd(signal, covariance) / np.sqrt(
        apparent_variance * np.vecdot(signal, signal).real
    )
