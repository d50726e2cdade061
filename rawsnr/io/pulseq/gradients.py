"""The gradients of one block over time."""

from typing import Any

import numpy as np


def _corners(gradient: Any, raster_s: float) -> tuple[np.ndarray, np.ndarray]:
    """The times and amplitudes between which a gradient is linear."""
    if gradient.type == "trap":
        times = np.cumsum([0, gradient.rise_time, gradient.flat_time, gradient.fall_time])
        return gradient.delay + times, gradient.amplitude * np.array([0.0, 1, 1, 0])
    times, values = gradient.tt, gradient.waveform
    if times[0] > 0:  # sampled at the middle of each raster step
        # Holding the end values gives the area that the scanner plays: the sum of the steps.
        is_oversampled = gradient.time_id == -1
        ends = (gradient.first, gradient.last) if is_oversampled else values[[0, -1]]
        times = np.r_[0, times, times[-1] + raster_s / 2]
        values = np.r_[ends[0], values, ends[1]]
    return gradient.delay + times, values


def areas_until(block: Any, times_s: np.ndarray, raster_s: float) -> np.ndarray:
    """The gradients' areas from the block's start to each time, as (time, 3) in 1/m."""
    areas = np.zeros((len(times_s), 3))
    for axis, gradient in enumerate((block.gx, block.gy, block.gz)):
        if gradient is not None:
            times, values = _corners(gradient, raster_s)
            so_far = np.r_[0, np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2)]
            inside = times_s.clip(times[0], times[-1])
            piece = np.searchsorted(times, inside, "right") - 1
            now = np.interp(inside, times, values)
            areas[:, axis] = so_far[piece] + (inside - times[piece]) * (values[piece] + now) / 2
    return areas
