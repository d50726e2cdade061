"""Intervals for the ratio of two tSNRs that were measured on the same volumes.

Voxels are not independent samples: breathing or an unstable channel moves them all at once. So a
region is averaged first, and the error is taken from how its mean changes when one stretch of time
is left out (a jackknife).
"""

import numpy as np

LEVEL = 0.95


def leave_one_out(squares: np.ndarray) -> np.ndarray:
    """(1 + stretch,): the sum over voxels of 1 / √(sum of squares), whole and without each stretch.

    `squares` (stretch, voxel) are sums of squared residuals over the squared mean, so the result
    is the region's mean tSNR, up to a factor that all methods share.
    """
    total = squares.sum(axis=0, dtype=float)
    return np.asarray(np.sum(np.vstack([total, total - squares]) ** -0.5, axis=1))


def paired_ratio(
    first: np.ndarray, second: np.ndarray, cross_fitted: bool
) -> tuple[float, float, float]:
    """The ratio of two results of `leave_one_out`, and the two ends of its 95% interval.

    `cross_fitted` says that the weights for one block were fitted to the fluctuations of the
    others. A chance likeness of two blocks then counts in both, which up to doubles the variance.
    """
    from scipy.special import stdtrit

    log_ratio, *left_out = np.log(first / second)
    deviations, count = left_out - np.mean(left_out), len(left_out)
    power = deviations @ deviations
    # Slow noise makes neighbouring stretches alike. Taking off the mean hides 1 / count of that.
    likeness = max(deviations[1:] @ deviations[:-1] / (power or 1) + 1 / count, 0)
    per_sample = 1 + 2 * likeness  # stretches that are worth one independent sample
    variance = power * (count - 1) / count * per_sample * (2 if cross_fitted else 1)
    reach = stdtrit(count / per_sample - 1, (1 + LEVEL) / 2) * np.sqrt(variance)
    ratio, low, high = np.exp(log_ratio + np.array([0, -reach, reach])).tolist()
    return ratio, low, high
