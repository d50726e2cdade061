"""Small reads scattered through a large file, as indexing makes them."""

import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rawsnr.scan.stores import announce

_WINDOW_BYTES = 64 * 2**20
_SLOW_READ_S = 3e-5
_WORTH_SKIPPING_BYTES = 2**13
_FEWEST_AHEAD, _MOST_AHEAD = 8, 64


class Peeker:
    """Reads at any position, and on a cold cache has the system read ahead.

    A file that memory can hold is fetched whole, so that its samples are there when they are
    needed. Of a larger one, which would be read twice, only the pages with headers are fetched.
    """

    def __init__(self, file: BinaryIO) -> None:
        self.size = os.fstat(file.fileno()).st_size
        self.descriptor = file.fileno()
        self.pread: Callable[[int, int, int], bytes] = (
            os.pread if hasattr(os, "pread") else _seek_and_read
        )
        self._advised = self._marked = 0
        self._checked = time.perf_counter()
        self._skips = self.size > 0.7 * _available_bytes()
        if self._skips:
            os.posix_fadvise(self.descriptor, 0, 0, os.POSIX_FADV_RANDOM)
            self.pread = _Scout()

    def read(self, position: int, count: int) -> bytes:
        """Up to `count` bytes; none from beyond the end."""
        if not 0 <= position < self.size:
            return b""
        return self.pread(self.descriptor, min(count, self.size - position), position)

    def read_all(self, positions: np.ndarray, count: int) -> bytearray:
        """`count` bytes from each position, joined. What lies outside the file reads as zeros."""
        pread, descriptor, places = self.pread, self.descriptor, positions.tolist()
        if not np.all((positions >= 0) & (positions <= self.size - count)):
            return bytearray().join(self.read(at, count).ljust(count, b"\0") for at in places)
        if self._skips:
            pread = os.pread
            for at in places:
                announce(descriptor, at, count)
        return bytearray().join([pread(descriptor, count, at) for at in places])

    def read_ahead(self, position: int, reads_since_last_call: int) -> None:
        now = time.perf_counter()
        slow = now - self._checked > reads_since_last_call * _SLOW_READ_S
        stride, self._marked = (position - self._marked) / reads_since_last_call, position
        if slow and not (self._skips and stride >= _WORTH_SKIPPING_BYTES):
            start, end = max(position, self._advised), min(position + _WINDOW_BYTES, self.size)
            announce(self.descriptor, start, end - start)
            self._advised = end
        self._checked = now


class _Scout:
    """A `pread` that announces the next reads: the more of them, the longer steps stay equal."""

    def __init__(self) -> None:
        self._last = self._step = self._run = self._ahead = 0

    def __call__(self, descriptor: int, count: int, position: int, /) -> bytes:
        step, self._last = position - self._last, position
        if step != self._step:
            self._step, self._run, self._ahead = step, 0, 1
        elif step >= _WORTH_SKIPPING_BYTES:
            self._run += 1
            wanted = min(_FEWEST_AHEAD + self._run, _MOST_AHEAD)
            for steps in range(self._ahead, wanted + 1):
                announce(descriptor, position + steps * step, count)
            self._ahead = wanted
        return os.pread(descriptor, count, position)


def _available_bytes() -> float:
    """Where the system tells."""
    try:
        found = re.search(r"MemAvailable: *(\d+) kB", Path("/proc/meminfo").read_text("ascii"))
    except OSError:
        found = None
    return 1024 * int(found[1]) if found else np.inf


def _seek_and_read(descriptor: int, count: int, position: int, /) -> bytes:
    os.lseek(descriptor, position, os.SEEK_SET)
    return os.read(descriptor, count)
