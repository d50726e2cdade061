"""The square of voxels around each voxel of a slice."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def patches_around(values: np.ndarray, width: int) -> np.ndarray:
    """A read-only (read, phase, width, width, ...) view of (read, phase, ...) values.

    `width` is odd, and places beyond the edge of the slice hold zero.
    """
    padded = np.pad(values, [(width // 2, width // 2)] * 2 + [(0, 0)] * (values.ndim - 2))
    windows = sliding_window_view(padded, (width, width), axis=(0, 1))
    return np.moveaxis(windows, (-2, -1), (2, 3))
