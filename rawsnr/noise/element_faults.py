"""Which elements of an array are dead, noisy or coupled, judged against the array's others."""

from dataclasses import dataclass

import numpy as np

from rawsnr.noise.checks import DUPLICATE_CORRELATION, LOUD_SD, relative_sd
from rawsnr.noise.covariance import correlation

PEAK_SAMPLES = 16
# The mean power of PEAK_SAMPLES values of noise never reaches this many times its variance.
_DETECTABLE_POWER = 4.0
# Of the others' signal. An element that is far from the slice still gets a few percent, so a scan
# must be able to show that much before silence means anything.
_FAR_SIGNAL = 0.03
_CROSSTALK_SIGNAL = 0.002  # what leaks between receiver channels, about -55 dB
# Sound real arrays of 2 to 32 channels reach 1.66 times the median SD, and correlations of 0.52.
_NOISY_SD = 1.85
_COUPLED_CORRELATION = 0.8
_USUAL_SNR = 0.8
_STANDARD_ERRORS = 4


@dataclass(frozen=True)
class Fault:
    """What is wrong with one element."""

    status: str  # dead, weak, noisy or coupled
    evidence: str  # a clause, such as "it has noise but no signal"
    partner: int | None = None  # the element that it is coupled to
    is_in_noise_warnings: bool = False  # so gross that `channel_faults` has warned of it


def median_of_others(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each element, the median of the other `values` that count; NaN if there is none."""
    others = (values[counts & (np.arange(len(values)) != index)] for index in range(len(values)))
    return np.array([np.median(rest) if len(rest) else np.nan for rest in others])


def pair_correlations(covariance: np.ndarray) -> np.ndarray:
    """The magnitudes (channel, channel) of the noise correlations, with a diagonal of zeros."""
    return np.abs(correlation(covariance)) * (1 - np.eye(len(covariance)))


def find_faults(covariance: np.ndarray, n_samples: int, peak_power: np.ndarray) -> dict[int, Fault]:
    """The faulty elements by channel number.

    `covariance` is the noise of raw samples, measured on `n_samples`. `peak_power` (channel,) is
    the mean power of the PEAK_SAMPLES strongest samples of k-space, in the same units.
    """
    if len(covariance) < 2:
        return {}
    variance = covariance.diagonal().real
    power_over_noise = peak_power / np.where(variance > 0, variance, np.inf)
    dead = _dead(relative_sd(covariance), power_over_noise)
    is_live = ~np.isin(np.arange(len(covariance)), list(dead))
    pairs = pair_correlations(covariance) * np.outer(is_live, is_live)
    noisy = _noisy(covariance, n_samples, power_over_noise, pairs.max(axis=1), is_live)
    # Coupling changes an element's noise level too, so it is the better explanation.
    return dict(sorted((noisy | _coupled(pairs, n_samples) | dead).items()))


def _dead(sd_ratios: np.ndarray, power_over_noise: np.ndarray) -> dict[int, Fault]:
    """Elements without noise, or without signal in a scan that would show even a far element's."""
    is_quiet = sd_ratios < 1 / LOUD_SD
    has_signal = power_over_noise > _DETECTABLE_POWER
    usual_power = median_of_others(power_over_noise, has_signal & ~is_quiet)
    can_tell = usual_power * _FAR_SIGNAL**2 > _DETECTABLE_POWER
    is_silent = ~has_signal | (power_over_noise < usual_power * _CROSSTALK_SIGNAL**2)
    faults = {
        index: Fault("dead", "it has noise but no signal")
        for index in np.flatnonzero(can_tell & is_silent).tolist()
    }
    for index in np.flatnonzero(is_quiet).tolist():
        faults[index] = Fault("dead", _sd_clause(sd_ratios[index]), is_in_noise_warnings=True)
    return faults


def _noisy(
    covariance: np.ndarray,
    n_samples: int,
    power_over_noise: np.ndarray,
    largest_correlation: np.ndarray,
    is_live: np.ndarray,
) -> dict[int, Fault]:
    """Elements with far more noise than the others, unless a higher gain explains it."""
    sd_ratios = relative_sd(covariance)
    # The median of few others is itself uncertain, and so is an SD from few samples.
    spread = np.log(_NOISY_SD) * np.sqrt(1 + 1 / max(is_live.sum() - 1, 1))
    limit = np.exp(np.hypot(spread, _STANDARD_ERRORS * 0.5 / np.sqrt(n_samples)))
    # Gain leaves SNR and correlations as they are. Noise from an element's own chain lowers both.
    keeps_snr = power_over_noise >= _USUAL_SNR**2 * median_of_others(power_over_noise, is_live)
    is_diluted = largest_correlation < 0.5 * median_of_others(largest_correlation, is_live)
    is_gross = sd_ratios > LOUD_SD
    is_noisy = is_gross | ((sd_ratios > limit) & (is_diluted | ~keeps_snr))
    return {
        index: Fault("noisy", _sd_clause(sd_ratios[index]), None, bool(is_gross[index]))
        for index in np.flatnonzero(is_noisy).tolist()
    }


def _coupled(pairs: np.ndarray, n_samples: int) -> dict[int, Fault]:
    """Both elements of each pair whose correlation is surely above the limit."""
    # Fisher's transform of a correlation has this standard error, whatever its size.
    margin = _STANDARD_ERRORS / np.sqrt(2 * n_samples)
    limit = np.tanh(np.arctanh(_COUPLED_CORRELATION) + margin)
    return {
        index: Fault(
            "coupled",
            f"its noise correlation with channel {row.argmax()} is {row.max():.2f}",
            int(row.argmax()),
            bool(row.max() > DUPLICATE_CORRELATION),
        )
        for index, row in enumerate(pairs)
        if row.max() > limit
    }


def _sd_clause(sd_ratio: float) -> str:
    return f"its noise SD is {sd_ratio:.2g} times the median"
