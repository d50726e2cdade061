"""Small reads scattered through a large file, as indexing makes them."""

import os
import time
from typing import BinaryIO

import numpy as np

from rawsnr.scan.stores import announce

_WINDOW_BYTES = 64 * 2**20
_SLOW_READ_S = 3e-5


class Peeker:
    """Reads at any position. On a cold cache it has the system read ahead at full bandwidth."""

    def __init__(self, file: BinaryIO) -> None:
        self.size = os.fstat(file.fileno()).st_size
        self.descriptor = file.fileno()
        self.pread = os.pread if hasattr(os, "pread") else _seek_and_read
        self._advised = 0
        self._checked = time.perf_counter()

    def read(self, position: int, count: int) -> bytes:
        """Up to `count` bytes; none from beyond the end."""
        if not 0 <= position < self.size:
            return b""
        return self.pread(self.descriptor, min(count, self.size - position), position)

    def read_all(self, positions: np.ndarray, count: int) -> bytearray:
        """`count` bytes from each position, joined. What lies outside the file reads as zeros."""
        pread, descriptor = self.pread, self.descriptor
        if np.all((positions >= 0) & (positions <= self.size - count)):
            return bytearray().join([pread(descriptor, count, at) for at in positions.tolist()])
        return bytearray().join(
            self.read(at, count).ljust(count, b"\0") for at in positions.tolist()
        )

    def read_ahead(self, position: int, reads_since_last_call: int) -> None:
        now = time.perf_counter()
        slow = now - self._checked > reads_since_last_call * _SLOW_READ_S
        if slow:
            start, end = max(position, self._advised), min(position + _WINDOW_BYTES, self.size)
            announce(self.descriptor, start, end - start)
            self._advised = end
        self._checked = now


def _seek_and_read(descriptor: int, count: int, position: int, /) -> bytes:
    os.lseek(descriptor, position, os.SEEK_SET)
    return os.read(descriptor, count)
