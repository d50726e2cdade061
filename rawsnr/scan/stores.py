"""Where samples come from. A store is small and picklable, and holds no open file."""

import io
import os
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rawsnr.errors import RawSnrError

SAMPLE_BYTES = 8
_GAP_WORTH_READING = 16384
_ADVICE_BYTES = 2**17  # the kernel caps how much one piece of advice reads


class Block(NamedTuple):
    """Lines as they lie in a buffer: complex64 samples, one channel after another."""

    buffer: np.ndarray  # uint8
    starts: np.ndarray  # byte position of each line's first sample
    stride: int  # bytes from one channel to the next
    origin: int = 0  # in the file
    is_cold: bool = False  # it came from the disk, not the cache

    def line(self, index: int, n_channels: int, n_samples: int) -> np.ndarray:
        """A (channel, sample) view of one line."""
        strides = (self.stride, SAMPLE_BYTES)
        start = int(self.starts[index])
        return np.ndarray((n_channels, n_samples), np.complex64, self.buffer, start, strides)

    @classmethod
    def of(cls, samples: np.ndarray) -> "Block":
        """The block of a (line, channel, sample) array."""
        buffer = np.empty(samples.size * SAMPLE_BYTES, np.uint8)
        np.ndarray(samples.shape, np.complex64, buffer)[:] = samples
        stride = samples.shape[2] * SAMPLE_BYTES
        starts = np.arange(len(samples)) * samples.shape[1] * stride
        return cls(buffer, starts, stride)


class LineStore(ABC):
    """Subclasses implement `load`."""

    gains: np.ndarray | None = None  # per channel, for lines marked `corrected`

    @abstractmethod
    def load(
        self, offsets: np.ndarray, n_channels: int, n_samples: int, reuse: Block | None
    ) -> Block:
        """Writable samples of equally shaped lines, in the buffer of `reuse` if that helps."""

    def fetch(
        self,
        offsets: np.ndarray,
        corrected: np.ndarray,
        shape: tuple[int, int],
        reuse: Block | None = None,
    ) -> Block:
        """`load`, with the raw-data correction applied."""
        block = self.load(offsets, *shape, reuse)
        if self.gains is not None and len(self.gains) == shape[0]:
            with np.errstate(all="ignore"):
                for index in np.flatnonzero(corrected):
                    block.line(int(index), *shape)[:] *= self.gains[:, None]
        return block


@dataclass
class ArrayStore(LineStore):
    """Lines in memory. Offsets count through the arrays' lines, one array after the other."""

    arrays: list[np.ndarray]  # each (line, channel, sample)

    def load(
        self, offsets: np.ndarray, n_channels: int, n_samples: int, reuse: Block | None
    ) -> Block:
        samples = np.empty((len(offsets), n_channels, n_samples), np.complex64)
        first = 0
        for array in self.arrays:
            here = (offsets >= first) & (offsets < first + len(array))
            if here.any():
                samples[here] = array[offsets[here] - first]
            first += len(array)
        return Block.of(samples)


@dataclass
class FileStore(LineStore):
    """Lines at byte offsets in a file. Neighbouring lines come in one read."""

    path: Path
    channel_gap: int = 0  # header bytes between one channel's samples and the next's
    gains: np.ndarray | None = None

    def load(
        self, offsets: np.ndarray, n_channels: int, n_samples: int, reuse: Block | None
    ) -> Block:
        stride = n_samples * SAMPLE_BYTES + self.channel_gap
        length = n_channels * stride - self.channel_gap
        origin = int(offsets.min())
        runs, starts, size = _plan((offsets - origin).astype(np.int64).tobytes(), length)
        fits = reuse is not None and len(reuse.buffer) >= size
        buffer = reuse.buffer if reuse is not None and fits else np.empty(size + size // 16, "u1")
        is_cold, before = reuse is not None and reuse.is_cold, _disk_reads()
        try:
            with io.FileIO(self.path) as file:
                for offset, position, count in runs:
                    file.seek(origin + offset)
                    _fill(file, buffer.data[position : position + count])
                    if reuse is not None and is_cold:  # the next volume is a like step further on
                        announce(file.fileno(), 2 * origin - reuse.origin + offset, count)
        except OSError as error:
            raise RawSnrError(
                f"{self.path}: cannot read samples ({error.strerror or error}). The file must "
                "stay in place and be readable, under this path, by every worker."
            ) from None
        return Block(buffer, starts, stride, origin, fits and _disk_reads() > before)


@dataclass
class PieceStore(LineStore):
    """Lines that are stretches of another store's. Offsets count its samples, line after line."""

    whole: LineStore
    offsets: np.ndarray
    lengths: np.ndarray
    gains: np.ndarray | None = None

    def __post_init__(self) -> None:
        self._starts = np.cumsum(self.lengths) - self.lengths

    def load(
        self, offsets: np.ndarray, n_channels: int, n_samples: int, reuse: Block | None
    ) -> Block:
        first, last = (
            np.searchsorted(self._starts, offsets + n, "right") - 1 for n in (0, n_samples - 1)
        )
        needed = np.unique(
            np.concatenate([np.arange(a, b + 1) for a, b in zip(first, last, strict=True)])
        )
        lengths = self.lengths[needed]
        places = np.cumsum(lengths) - lengths
        joined = np.empty((n_channels, lengths.sum()), np.complex64)
        for length in np.unique(lengths).tolist():
            block = self.whole.load(
                self.offsets[needed[lengths == length]], n_channels, length, None
            )
            for index, place in enumerate(places[lengths == length]):
                joined[:, place : place + length] = block.line(index, n_channels, length)
        starts = places[np.searchsorted(needed, first)] + offsets - self._starts[first]
        return Block.of(np.stack([joined[:, start : start + n_samples] for start in starts]))


@dataclass
class TurnedStore(LineStore):
    """Another store's lines, each times a phase factor."""

    plain: LineStore
    offsets: np.ndarray  # ascending
    turns: np.ndarray  # one for each offset
    gains: np.ndarray | None = None

    def load(
        self, offsets: np.ndarray, n_channels: int, n_samples: int, reuse: Block | None
    ) -> Block:
        block = self.plain.load(offsets, n_channels, n_samples, reuse)
        with np.errstate(all="ignore"):
            for index, turn in enumerate(self.turns[np.searchsorted(self.offsets, offsets)]):
                block.line(index, n_channels, n_samples)[:] *= turn
        return block


@lru_cache(256)
def _plan(offsets: bytes, length: int) -> tuple[list[tuple[int, int, int]], np.ndarray, int]:
    """Reads as (file offset, buffer position, bytes), each line's position, and the buffer's size.

    Most frames of a scan lie alike, so one plan serves them.
    """
    unordered = np.frombuffer(offsets, np.int64)
    order = np.argsort(unordered)
    ordered = unordered[order]
    gaps = np.diff(ordered) - length
    # A run also ends where alignment changes, so that samples lie aligned in the buffer.
    ends = (gaps > np.clip(length, _GAP_WORTH_READING // 16, _GAP_WORTH_READING)) | (gaps % 4 != 0)
    runs, starts, position = [], np.empty(len(order), np.int64), 0
    for first, stop in pairwise([0, *(np.flatnonzero(ends) + 1).tolist(), len(order)]):
        offset = int(ordered[first])
        runs.append((offset, position, int(ordered[stop - 1]) - offset + length))
        starts[order[first:stop]] = ordered[first:stop] + (position - offset)
        position += runs[-1][2]
    return runs, starts, position


def _fill(file: io.FileIO, target: memoryview) -> None:
    while len(target):
        count = file.readinto(target)
        if not count:
            raise OSError("the file became shorter while it was being read")
        target = target[count:]


def _disk_reads() -> int:
    """How many blocks this thread has asked of a disk, where the system tells."""
    if sys.platform != "linux":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_THREAD).ru_inblock


def announce(descriptor: int, start: int, count: int) -> None:
    """Have the system begin to read bytes that will be needed soon."""
    if start >= 0 and hasattr(os, "posix_fadvise"):
        for at in range(start, start + count, _ADVICE_BYTES):
            length = min(_ADVICE_BYTES, start + count - at)
            os.posix_fadvise(descriptor, at, length, os.POSIX_FADV_WILLNEED)
