"""Large arrays that a task needs again and again."""

import threading
from math import prod

import numpy as np

from rawsnr.runtime.simd import aligned


class ThreadBuffer(threading.local):
    """Each thread keeps its memory, since fresh pages cost as much as the work done in them."""

    _values = np.empty(0, np.float32)

    def take(self, shape: tuple[int, ...]) -> np.ndarray:
        """Empty float32 values, valid until this thread's next call. Taking none frees them."""
        size = prod(shape)
        if len(self._values) < size or not size:
            self._values = aligned((size,))
        return self._values[:size].reshape(shape)
