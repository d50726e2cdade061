"""Which volumes of a run belong to its series, judged by each one's signal level."""

import numpy as np

_DARK = 0.2  # no activation, drift or motion takes the whole signal down to this
# The first volume must stand out by this share and by this many of the later volumes' SDs.
_LEAST_EXCESS, _STANDS_OUT = 0.005, 10.0
_GROSS = 0.05  # motion and physiology do not change the whole signal by so much
_SETTLED = 5e-4  # a smaller excess costs under 1% even of a tSNR of 1000
_LONGEST_APPROACH = 60


def without_rf(levels: np.ndarray, is_noise: np.ndarray) -> np.ndarray:
    """Which volumes hold no signal, in a run where others do.

    `is_noise` says which look like noise alone. At the run's ends, being dark is enough.
    """
    if is_noise.all():
        return ~is_noise
    usual = np.median(levels[~is_noise])
    dark = levels < _DARK * usual
    at_end = np.cumprod(dark).astype(bool) | np.cumprod(dark[::-1])[::-1].astype(bool)
    return at_end | (dark & is_noise)


def before_steady_state(levels: np.ndarray) -> int:
    """How many leading volumes are still on their way to the steady state."""
    start = min(max(len(levels) // 2 - 2, 1), _LONGEST_APPROACH)
    later = levels[start : start + 2 * _LONGEST_APPROACH]
    if len(later) < 2 or not np.median(later) > 0:
        return 0
    levels, later = levels / np.median(later), later / np.median(later)
    times, half = np.arange(len(later)), len(later) // 2
    slope = np.median(later[-half:] - later[:half]) / (len(later) - half) * (len(later) > 5)
    residuals = later - slope * times
    excess = levels - np.median(residuals) - slope * (np.arange(len(levels)) - start)
    # Few volumes know their own SD badly.
    sd = 1.4826 * np.median(np.abs(residuals - np.median(residuals))) * (1 + 6 / len(later))
    jitter = 1.4826 * np.median(np.abs(np.diff(residuals))) / np.sqrt(2)
    size, excess = abs(excess[0]), excess * np.sign(excess[0])
    gross = size > _GROSS
    # Relaxation starts bright and falls fastest at first; drift does neither, and a move is a step.
    relaxes = levels[0] > 1 and 0.12 * size < excess[0] - excess[1] > 6 * jitter
    if size < max(_LEAST_EXCESS, (0.6 if gross else 1) * _STANDS_OUT * sd):
        return 0
    if not (relaxes or (gross and excess[(start + 1) // 2 + 1] < size / 3)):
        return 0
    count = max(1, int(np.argmax(excess < size / 4)))
    scatter = max(sd, jitter)
    limit = max(_SETTLED, 3 * scatter, min(6 * scatter, _LEAST_EXCESS))
    while count < start and excess[count] - np.median(excess[count + 1 : count + 9]) > limit:
        count += 1
    return min(count, start + 1, len(levels) - 2)
