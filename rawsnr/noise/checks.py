"""Signs that samples are not plain thermal noise."""

from collections.abc import Sequence

import numpy as np

from rawsnr.noise.covariance import correlation
from rawsnr.noise.spectrum import pooled
from rawsnr.warning import WarningKind, WarningLog

_DEAD_SD = 0.1
# Sound elements of one array differ by up to twofold in SD.
LOUD_SD = 3.0
DUPLICATE_CORRELATION = 0.995
_LEAST_GROUPS = 64  # any wider, and the filter's own shape would stand out


def spiking_lines(samples: np.ndarray) -> np.ndarray:
    """Which of (line, channel, sample) hold a value that noise gives once in 10,000 scans."""
    power = samples.real**2 + samples.imag**2
    some = power[:: max(1, len(power) * power.shape[2] // 8192)]
    # The power of complex Gaussian noise is exponential, with its median at ln 2 of the mean.
    variance = np.median(some, axis=(0, 2)) / np.log(2)
    margin = 1 + 5 / np.sqrt(some.shape[0] * some.shape[2])
    threshold = np.where(variance > 0, variance, np.inf) * margin * np.log(1e4 * power.size)
    return np.asarray((power.max(axis=2) > threshold).any(axis=1))


def describe_channel(index: int, labels: Sequence[str]) -> str:
    return f"channel {index}" + (f" ({labels[index]})" if labels else "")


def relative_sd(covariance: np.ndarray) -> np.ndarray:
    """Each channel's noise SD over the median."""
    sd = np.sqrt(covariance.diagonal().real)
    # Each is compared with the others, since in a small array it would move the median itself.
    live = np.flatnonzero(sd > 0)
    usual = [np.median(sd[live[live != c]] if len(live) > 2 else sd[live]) for c in range(len(sd))]
    return np.asarray(sd / usual)


def channel_faults(
    covariance: np.ndarray, labels: Sequence[str], source: str, warnings: WarningLog
) -> list[int]:
    """Warn of every dead, loud or duplicated channel in `source`, and return the dead ones."""
    relative = relative_sd(covariance)
    dead = np.flatnonzero(relative < _DEAD_SD).tolist()
    for index in np.flatnonzero((relative < 1 / LOUD_SD) | (relative > LOUD_SD)).tolist():
        is_loud = relative[index] > 1
        warnings.add(
            WarningKind.NOISY_CHANNEL if is_loud else WarningKind.DEAD_CHANNEL,
            f"{source}: {describe_channel(index, labels)} "
            f"{'is very noisy' if is_loud else 'looks dead'}: "
            f"its noise SD is {relative[index]:.2g} times the median.",
        )
    twins = np.argwhere(np.triu(np.abs(correlation(covariance)), 1) > DUPLICATE_CORRELATION)
    for first, second in twins[:8].tolist():
        copy, original = describe_channel(second, labels), describe_channel(first, labels)
        warnings.add(WarningKind.NOISE_QUALITY, f"{source}: {copy} duplicates {original}.")
    return dead


def interference(spectrum: np.ndarray, bin_error: float, n_lines: int) -> np.ndarray:
    """Which bins stand out from their neighbours, as a mask.

    Long lines spread a narrow band over many bins, so theirs are also tried in wider groups.
    """
    disturbed, width = np.zeros(len(spectrum), bool), 1
    while width == 1 or len(spectrum) // width >= _LEAST_GROUPS:
        groups = _standing_out(pooled(spectrum, width), bin_error / np.sqrt(width), n_lines * width)
        disturbed |= groups[np.minimum(np.arange(len(spectrum)) // width, len(groups) - 1)]
        width *= 4
    return disturbed


def _standing_out(spectrum: np.ndarray, bin_error: float, n_averaged: int) -> np.ndarray:
    # The noisier the bins, the more neighbours their median needs. It also lies below their mean
    # (Wilson and Hilferty), and where it is still unsure, the level of the pass band is safer.
    reach = max(4, min(int(100 * bin_error**2), len(spectrum) // 16))
    padded = np.pad(spectrum, reach, mode="wrap")
    medians = np.median(np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1), axis=1)
    background = (medians / (1 - bin_error**2 / 9) ** 3).clip(min(1, 0.3 + 2 * bin_error))
    # The second term covers the long tail of an average of few exponential values, which more
    # bins reach further into.
    tail = max(8, np.log(len(spectrum)) + 2) * bin_error / np.sqrt(n_averaged)
    return np.asarray(spectrum > (1 + max(0.2, 7 * bin_error + tail)) * background)


def peak_bins(spectrum: np.ndarray, disturbed: np.ndarray) -> np.ndarray:
    """The strongest bin of each stretch of disturbed ones."""
    bins = np.flatnonzero(disturbed)
    stretches = np.split(bins, np.flatnonzero(np.diff(bins) > max(1, len(spectrum) // 512)) + 1)
    return np.array([run[spectrum[run].argmax()] for run in stretches if len(run)], int)
