"""How the noise power differs between positive and negative frequencies.

A receiver's low-pass filter treats both alike. A tilt comes from the coil and its amplifiers, so
it is fixed in Hz, whatever the dwell time. It is a factor on the power at `FREQUENCIES`, of samples
in time order, and averages 1 over the central half of the band.
"""

import numpy as np
from numpy.polynomial import polynomial

from rawsnr.noise.spectrum import FREQUENCIES, PRECISE_SHAPE

SIGNIFICANT = 4.0  # standard errors; chance exceeds it once in 16,000 draws
_PASSED = 0.5  # of the central power; below it, the filter's edge magnifies any frequency error
_LOOSEST = 0.07  # with a larger error in the mean power, only chance gives a significant tilt
_LIMITS = 0.1, 10.0


def mirrored(per_bin: np.ndarray) -> np.ndarray:
    """Values per FFT bin, for the same line with its samples in the opposite order."""
    return np.roll(per_bin[::-1], 1)


def measure_tilt(
    frequencies: np.ndarray, power: np.ndarray, bin_error: float, usable: np.ndarray
) -> np.ndarray | None:
    """The tilt of a spectrum, or None if it is symmetric within its sampling error.

    `frequencies` rise, and `power` is 1 on average over the central half. `bin_error` is the
    relative error of one bin, and `usable` is false for bins with interference.
    """
    above = np.flatnonzero(frequencies > 0)
    below = np.searchsorted(frequencies, -frequencies[above] - 1e-9)
    level = (power[above] + power[below]) / 2
    paired = usable[above] & usable[below] & (level > 0)
    above, below, level = above[paired], below[paired], level[paired]
    # Single bins are too noisy to tell where the filter's edge begins.
    octiles = (frequencies[above] * 16).astype(int)
    passed = (np.bincount(octiles, level)[octiles] / np.bincount(octiles)[octiles]) > _PASSED
    passed |= frequencies[above] <= 0.25
    above, below, level = above[passed], below[passed], level[passed]
    if len(above) < 4 or bin_error / np.sqrt(2 * len(above)) > _LOOSEST:
        return None
    # The contrast of two gamma variables with shape k has the variance 1 / (2k + 1), and for small
    # contrasts its mean is 2k / (2k + 1) of the true one.
    twice_k = 2 / bin_error**2
    contrast = (power[above] - power[below]) / (2 * level) * (1 + 1 / twice_k)
    reach, error = frequencies[above].max(), np.sqrt(twice_k + 1) / twice_k
    odd = _significant_polynomial(frequencies[above] / reach, contrast, error, (1, 3, 5, 7))
    if odd is None:
        return None
    inside = FREQUENCIES.clip(-reach, reach)
    tilt = (1 + polynomial.polyval(inside / reach, odd) * FREQUENCIES / inside).clip(*_LIMITS)
    # Within the central half, where the filter is flat, any curvature belongs to the tilt too.
    central = frequencies[above] <= 0.25
    even = _significant_polynomial(
        4 * frequencies[above][central], level[central], bin_error / np.sqrt(2), (0, 2, 4, 6)
    )
    if even is not None:
        tilt *= polynomial.polyval((4 * FREQUENCIES).clip(-1, 1), even).clip(*_LIMITS)
    return np.asarray(tilt / tilt[np.abs(FREQUENCIES) < 0.25].mean())


def _significant_polynomial(
    x: np.ndarray, values: np.ndarray, error: float, degrees: tuple[int, ...]
) -> np.ndarray | None:
    """Coefficients of a least-squares fit, up to the last of `degrees` that beats chance."""
    degrees = degrees[: len(x) // 2]
    if not degrees:
        return None
    orthonormal, triangle = np.linalg.qr(x[:, None] ** np.array(degrees))
    projections = orthonormal.T @ values
    significant = np.flatnonzero(np.abs(projections) > SIGNIFICANT * error)
    if not len(significant):
        return None
    count = significant[-1] + 1
    coefficients = np.zeros(max(degrees) + 1)
    coefficients[list(degrees[:count])] = np.linalg.solve(
        triangle[:count, :count], projections[:count]
    )
    return coefficients


def tilt_at(tilt: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """At frequencies in cycles per noise sample. Beyond the measured band its slope continues."""
    slope = (tilt[-1] - tilt[0]) / np.ptp(FREQUENCIES)
    beyond = frequencies - frequencies.clip(FREQUENCIES[0], FREQUENCIES[-1])
    return (np.interp(frequencies, FREQUENCIES, tilt) + slope * beyond).clip(*_LIMITS)


def tilt_of_filter(filter_shape: np.ndarray) -> np.ndarray | None:
    """The straight tilt that a `filter_shape` of version 0.2 or earlier shows in its outer half."""
    contrast = (filter_shape - filter_shape[::-1]) / (filter_shape + filter_shape[::-1]).clip(1e-9)
    used = (FREQUENCIES > 0.25) & (filter_shape + filter_shape[::-1] > 2 * _PASSED)
    # A measured shape was only stored if its bins were at least this precise.
    error = PRECISE_SHAPE / np.sqrt(2)
    line = _significant_polynomial(FREQUENCIES[used], contrast[used], error, (1,))
    return None if line is None else polynomial.polyval(FREQUENCIES, line).clip(-0.9, 0.9) + 1
