"""The directions in channel space in which weights can change without passing more of a signal."""

import numpy as np


def free_directions(signals: np.ndarray) -> np.ndarray:
    """Orthonormal columns (..., channel, direction) across the (..., signal, channel) `signals`.

    There are as many as channels less signals, so there may be none.
    """
    return np.linalg.qr(signals.mT, mode="complete")[0][..., signals.shape[-2] :]
