"""Signs that samples are not plain thermal noise."""

from collections.abc import Sequence

import numpy as np

from rawsnr.noise.covariance import correlation

_DEAD_SD = 0.1
# Sound elements of one array differ by up to twofold in SD.
_LOUD_SD = 3.0
_DUPLICATE_CORRELATION = 0.995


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


def channel_faults(covariance: np.ndarray, labels: Sequence[str]) -> tuple[list[int], list[str]]:
    """The dead channels, and a message for every dead, loud or duplicated one."""
    sd = np.sqrt(covariance.diagonal().real)
    # Each is compared with the others, since in a small array it would move the median itself.
    live = np.flatnonzero(sd > 0)
    usual = [np.median(sd[live[live != c]] if len(live) > 2 else sd[live]) for c in range(len(sd))]
    relative = sd / usual
    dead = np.flatnonzero(relative < _DEAD_SD).tolist()
    messages = [
        f"{describe_channel(index, labels)} "
        f"{'is very noisy' if relative[index] > 1 else 'looks dead'}: "
        f"its noise SD is {relative[index]:.2g} times the median"
        for index in np.flatnonzero((relative < 1 / _LOUD_SD) | (relative > _LOUD_SD)).tolist()
    ]
    twins = np.argwhere(np.triu(np.abs(correlation(covariance)), 1) > _DUPLICATE_CORRELATION)
    messages += [
        f"{describe_channel(second, labels)} duplicates {describe_channel(first, labels)}"
        for first, second in twins[:8].tolist()
    ]
    return dead, messages


def interference(spectrum: np.ndarray, bin_error: float, n_lines: int) -> np.ndarray:
    """Bins that stand out from their neighbours."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(spectrum, 4, mode="wrap"), 9)
    # The second term covers the long tail of an average of few exponential values.
    threshold = 1 + max(0.2, 7 * bin_error + 8 * bin_error / np.sqrt(n_lines))
    return np.flatnonzero(spectrum > threshold * np.median(windows, axis=1).clip(0.3))
