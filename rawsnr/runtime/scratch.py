"""Image series that are too long for memory, kept in the temporary folder."""

import mmap
import os
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rawsnr.errors import RawSnrError


class Scratch:
    """A C-ordered array in a file, which goes away with the object that made it.

    Tasks write their own parts, also from other processes. Plain reads and writes keep the data
    out of resident memory, which a memory map would not.
    """

    def __init__(self, shape: tuple[int, ...], dtype: type) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        with _disk_errors_explained():
            descriptor, name = tempfile.mkstemp(prefix="rawsnr-", suffix=".scratch")
            self.path = Path(name)
            weakref.finalize(self, _remove, self.path)
            with os.fdopen(descriptor, "wb") as file:
                file.truncate(prod(shape) * self.dtype.itemsize)

    @contextmanager
    def _opened_at(self, index: tuple[int, ...], mode: str) -> Iterator[Any]:
        """The file, opened in `mode` and positioned at the start of `array[index]`."""
        padded = index + (0,) * (len(self.shape) - len(index))
        with _disk_errors_explained(), self.path.open(mode) as file:
            file.seek(int(np.ravel_multi_index(padded, self.shape)) * self.dtype.itemsize)
            yield file

    def write(self, index: tuple[int, ...], values: np.ndarray) -> None:
        """Store `values` in C order, from the start of `array[index]` on.

        `index` names the leading axes only: (3,) is the start of volume 3.
        """
        with self._opened_at(index, "r+b") as file:
            file.write(np.ascontiguousarray(values, self.dtype).data)

    def read(self, index: tuple[int, ...], shape: tuple[int, ...] | None = None) -> np.ndarray:
        """A copy of `array[index]`; or, given `shape`, that many values from its start on."""
        values = np.empty(shape or self.shape[len(index) :], self.dtype)
        with self._opened_at(index, "rb") as file:
            file.readinto(values.data)
        return values

    def copy_to(self, target: BinaryIO) -> None:
        """Write the bytes of the whole array to the open file `target`, 4 MB at a time."""
        with self.path.open("rb") as file:
            while chunk := file.read(2**22):
                target.write(chunk)

    def mapped(self) -> np.ndarray:
        """The whole array as a memory map, read on demand. Changes to it do not reach the file."""
        with _disk_errors_explained(), self.path.open("rb") as file:
            mapping = _Mapping(file.fileno(), 0, access=mmap.ACCESS_COPY)
        mapping.owner = self
        _MAPPINGS.add(mapping)
        return np.ndarray(self.shape, self.dtype, mapping)


class _Mapping(mmap.mmap):
    """A memory map that keeps its `Scratch` alive, and closes before the file is deleted.

    Windows cannot delete a file that is mapped.
    """

    owner: Scratch

    def __del__(self) -> None:
        self.close()


_MAPPINGS: weakref.WeakSet[_Mapping] = weakref.WeakSet()


def _remove(path: Path) -> None:
    """Delete a scratch file, closing its memory maps first if the system demands that."""
    try:
        path.unlink(missing_ok=True)
    except PermissionError:  # on Windows, when Python exits with an array still in use
        for mapping in list(_MAPPINGS):
            if mapping.owner.path == path:
                mapping.close()
        path.unlink(missing_ok=True)


@contextmanager
def _disk_errors_explained() -> Iterator[None]:
    """Turn an `OSError` inside the block into a `RawSnrError` that says to move TMPDIR."""
    try:
        yield
    except OSError as error:
        raise RawSnrError(
            f"The temporary folder cannot hold the image series ({error}). Point TMPDIR at a "
            "folder with more room, which every worker can reach."
        ) from None
