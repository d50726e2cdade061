"""The noise variance of each voxel of a gridded image.

A voxel at r is Σ wₛ dₛ exp(±2πi kₛ·r). The receiver's filter correlates the noise of samples that
are τ apart in one line by c(τ), the transform of its spectrum. So the variance is the sum over s
and τ of wₛ₊τ wₛ* c(τ) exp(±2πi (kₛ₊τ − kₛ)·r), which is itself a gridded image.
"""

import numpy as np

from rawsnr.recon.gridding.transform import GridTransform
from rawsnr.sampling.noncartesian.coverage import Samples

_NEGLIGIBLE = 1e-3  # the RMS change of the spectrum that leaving out the longer lags makes
_MOST_LAGS = 64
_MOST_TERMS = 2**19
_LEAST_STRETCHES = 32


def noise_gain(
    samples: Samples, density: np.ndarray, shape: tuple[int, int], sign: int
) -> np.ndarray:
    """The (x, y) variance of the weighted sum of `samples`, for lines of unit noise.

    `density` (FFT bin,) is a line's noise power over its frequencies.
    """
    k, weights = samples
    correlations = np.fft.ifft(density)
    power = np.square(np.abs(weights), dtype=float).sum() * correlations[0].real
    n_lags = min(_lags_that_matter(correlations), k.shape[1] - 1)
    if not n_lags:
        return np.full(shape, power)
    # Along a short stretch of a line, samples a given lag apart have one difference in k.
    stride = max(1, min(k.size * n_lags // _MOST_TERMS, k.shape[1] // _LEAST_STRETCHES))
    differences, terms = [], []
    for lag in range(1, n_lags + 1):
        starts = np.arange(0, k.shape[1] - lag, stride)
        middles = (starts + np.append(starts[1:], k.shape[1] - lag)) // 2
        products = np.add.reduceat(weights[:, lag:] * weights[:, :-lag].conj(), starts, axis=1)
        terms.append((products * correlations[lag]).astype(np.complex64).ravel())
        differences.append((k[:, middles + lag] - k[:, middles]).ravel())
    transform = GridTransform(shape, sign)
    transform.place(np.concatenate(differences))
    return np.asarray(power + 2 * transform.images(np.concatenate(terms)).real.astype(float))


def _lags_that_matter(correlations: np.ndarray) -> int:
    """How many lags after the first of (lag,) `correlations` shape the spectrum."""
    relative = np.abs(correlations[1 : len(correlations) // 2] / correlations[0])
    from_each_on = np.cumsum(2 * relative[::-1] ** 2)
    return min(int(np.sum(from_each_on > _NEGLIGIBLE**2)), _MOST_LAGS)
