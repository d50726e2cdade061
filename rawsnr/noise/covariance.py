"""Channel covariance and prewhitening."""

import numpy as np

# Below these, a channel or a combination of channels holds rounding error rather than noise.
_DEAD_VARIANCE = 1e-10
_SINGULAR_EIGENVALUE = 1e-5


def noise_covariance(samples: np.ndarray) -> np.ndarray:
    """Ψ = E[n nᴴ]. The mean is known to be zero, so it is not removed.

    Parameters
    ----------
    samples : (..., channel, sample) complex
    """
    lines = samples.reshape(-1, *samples.shape[-2:])
    total = np.zeros((lines.shape[1],) * 2, complex)
    step = max(1, 4096 // lines.shape[2])
    for first in range(0, len(lines), step):
        block = lines[first : first + step].swapaxes(0, 1).reshape(lines.shape[1], -1)
        total += block @ block.conj().T
    return (total + total.conj().T) / (2 * lines.shape[0] * lines.shape[2])


def live_channels(covariance: np.ndarray) -> np.ndarray:
    variance = covariance.diagonal().real
    return variance > _DEAD_VARIANCE * variance.max()


def correlation(covariance: np.ndarray) -> np.ndarray:
    """Complex correlation coefficients; zero in the rows and columns of dead channels."""
    sd = np.sqrt(np.where(live_channels(covariance), covariance.diagonal().real, np.inf))
    return covariance / np.outer(sd, sd)


def whitening_matrix(covariance: np.ndarray) -> np.ndarray:
    """W such that W n is uncorrelated, with unit SD in its real and imaginary parts.

    W Ψ Wᴴ = 2 I. If dead or duplicated channels make Ψ singular, W has a row of zeros for each
    direction that holds no noise.
    """
    sd = np.sqrt(np.where(live_channels(covariance), covariance.diagonal().real, np.inf))
    values, vectors = np.linalg.eigh(correlation(covariance))
    if values[0] > _SINGULAR_EIGENVALUE:
        return np.sqrt(2) * np.linalg.inv(np.linalg.cholesky(covariance))
    kept = np.where(values > _SINGULAR_EIGENVALUE, values, np.inf)
    return np.sqrt(2 / kept)[:, None] * vectors.conj().T / sd


def is_covariance(matrix: np.ndarray, tolerance: float = 1e-6) -> bool:
    """Whether it is square, finite, Hermitian and has no negative eigenvalue."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        return False
    scale = np.abs(matrix).max()
    return bool(
        0 < scale < np.inf
        and np.abs(matrix - matrix.conj().T).max() <= tolerance * scale
        and np.linalg.eigvalsh(matrix)[0] > -tolerance * scale
    )
