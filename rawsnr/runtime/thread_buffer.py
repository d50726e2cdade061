"""Large arrays that a task needs again and again."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod

import numpy as np

from rawsnr.runtime.simd import aligned


class ThreadBuffer(threading.local):
    """Each thread keeps its memory, since fresh pages cost as much as the work done in them."""

    _values = np.empty(0, np.float32)
    _is_lent = False

    @contextmanager
    def borrowed(self) -> Iterator["ThreadBuffer"]:
        """This buffer, or a new one if the thread is already using this one or is not a worker.

        A worker's memory goes when its pool ends, and the main thread's would stay.
        """
        if self._is_lent or threading.current_thread() is threading.main_thread():
            yield ThreadBuffer()
            return
        self._is_lent = True
        try:
            yield self
        finally:
            self._is_lent = False

    def take(self, shape: tuple[int, ...]) -> np.ndarray:
        """Empty float32 values, valid until this thread's next call. Taking none frees them."""
        size = prod(shape)
        if len(self._values) < size or not size:
            self._values = aligned((size,))
        return self._values[:size].reshape(shape)
