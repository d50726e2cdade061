"""The receiver filter, as the noise power spectrum shows it.

B is the spectrum's mean over the whole band, divided by its mean over the central half.
"""

import numpy as np

from rawsnr.noise.covariance import correlation
from rawsnr.scan.header import SIEMENS_BANDWIDTH, Header

FREQUENCIES = (np.arange(32) + 0.5) / 32 - 0.5  # of a stored spectrum, in cycles per sample
FLAT = 0.95  # a B above this shows no filter
_DECISIVE = 4.0  # log likelihood: odds of 50 to 1 against the header
_PRECISE_BANDWIDTH = 0.01
PRECISE_SHAPE = 0.02
_ENOUGH_VALUES = 2**21


def central_half(n_samples: int) -> np.ndarray:
    frequencies = np.fft.fftshift(np.fft.fftfreq(n_samples))
    return (frequencies >= -0.25) & (frequencies < 0.25)


def power_spectrum(samples: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, float]:
    """The spectrum of (line, channel, sample) noise, and the relative error of one bin.

    It runs from negative to positive frequencies, and is 1 on average over the central half.
    """
    lines = samples[:: max(1, samples.size // _ENOUGH_VALUES)]
    transformed = np.fft.fft(lines, norm="ortho")  # with a norm, numpy keeps single precision
    power = (transformed.real**2 + transformed.imag**2).sum(axis=0, dtype=float)
    coefficients = correlation(covariance)
    live = coefficients.diagonal().real > 0
    spectrum = np.fft.fftshift((power[live] / covariance.diagonal().real[live, None]).sum(axis=0))
    independent_channels = live.sum() ** 2 / np.sum(np.abs(coefficients) ** 2)
    centre = max(spectrum[central_half(len(spectrum))].mean(), 1e-12 * spectrum.mean())
    return spectrum / centre, float((len(lines) * independent_channels) ** -0.5)


def pooled(spectrum: np.ndarray, width: int) -> np.ndarray:
    """Means over `width` neighbouring bins. The last also takes any bins that are left over."""
    starts = np.arange(len(spectrum) // width) * width
    return np.asarray(np.add.reduceat(spectrum, starts) / np.diff(starts, append=len(spectrum)))


def typical_filter(bandwidth: float) -> np.ndarray:
    """A spectrum with the given B: flat over the central half, then a raised cosine."""
    fall = np.sin(2 * np.pi * np.clip(np.abs(FREQUENCIES) - 0.25, 0, None)) ** 2
    if bandwidth >= 0.75:
        return 1 - 4 * (1 - bandwidth) * fall
    return np.where(fall > 0, (1 - fall) * max(4 * bandwidth - 2, 0.01), 1.0)


def stated_bandwidth(header: Header) -> tuple[float, str]:
    if header.noise_bandwidth:
        return header.noise_bandwidth, "header"
    return (SIEMENS_BANDWIDTH, "Siemens value") if header.siemens else (1.0, "white noise")


def _misfit(spectrum: np.ndarray, bandwidth: float) -> float:
    """Whittle's negative log likelihood of a filter, at the level that fits best."""
    frequencies = np.fft.fftshift(np.fft.fftfreq(len(spectrum)))
    shape = np.interp(frequencies, FREQUENCIES, typical_filter(bandwidth), period=1)
    return float(len(shape) * np.log(np.mean(spectrum / shape)) + np.log(shape).sum())


def choose_bandwidth(
    spectrum: np.ndarray, bin_error: float, header: Header
) -> tuple[float, str, np.ndarray]:
    """B, its origin, and the filter's shape at `FREQUENCIES`."""
    measured = float(spectrum.mean())
    error = max(2 * measured - 1, 0.5) * bin_error / np.sqrt(len(spectrum))
    expected, origin = stated_bandwidth(header)
    # Even one line tells a filter from none, by the edges of its band.
    rival = 1.0 if expected < FLAT else SIEMENS_BANDWIDTH
    if (_misfit(spectrum, expected) - _misfit(spectrum, rival)) / bin_error**2 > _DECISIVE:
        seen = "flat" if rival == 1 else "filtered"
        expected, origin = rival, f"the spectrum is {seen}, against {expected:g} ({origin})"
    if error > _PRECISE_BANDWIDTH * measured and abs(measured - expected) < 3 * error:
        origin += f"; too few samples to measure it well ({measured:.2f} ± {error:.2f})"
        return expected, origin, typical_filter(expected)
    shape = typical_filter(measured)
    per_bin = len(spectrum) / len(FREQUENCIES)
    if per_bin >= 1 and bin_error / np.sqrt(per_bin) < PRECISE_SHAPE:
        frequencies = np.fft.fftshift(np.fft.fftfreq(len(spectrum)))
        nearness = np.clip(1 - np.abs(frequencies - FREQUENCIES[:, None]) * 48, 0, None)
        smooth = nearness @ spectrum / nearness.sum(axis=1)
        shape = np.where(np.abs(FREQUENCIES) < 0.25, 1.0, smooth)
    return measured, f"measured (± {error:.1g})", shape
