"""Greve's split of the variance by two flip angles (doi:10.1002/mrm.22691)."""

from typing import TypeVar

import numpy as np

Values = TypeVar("Values", float, np.ndarray)

NORMATIVE_SFNR = {"instability": 1330.2, "white_matter": 289.3, "cortex": 101.5}


def split_variance(
    high_mean: Values, high_variance: Values, low_mean: Values, low_variance: Values
) -> tuple[Values, Values]:
    """The signal-weighted variance of the brighter run, and the background variance (Eqs. 4, 5).

    Either can come out negative when it is too small to measure.
    """
    ratio = (high_mean / low_mean) ** 2
    signal_weighted = ratio * (high_variance - low_variance) / (ratio - 1)
    return signal_weighted, high_variance - signal_weighted
