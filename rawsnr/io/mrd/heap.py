"""Find variable-length data in an HDF5 file without reading it.

The HDF5 library reads a record's samples whenever it reads its header, under one global lock.
Their byte offsets let every thread read just the lines that it needs. The structure is the
"global heap" of the HDF5 file format specification.
"""

import struct
from array import array

import h5py
import numpy as np

from rawsnr.io.readahead import Peeker

# How a record points at its variable-length data.
POINTER = np.dtype([("count", "<u4"), ("collection", "<u8"), ("object", "<u4")])
_HEAD = struct.Struct("<H6xQ")
_HEAD_BYTES = 16
_OPENING = np.dtype(  # of a collection, with the head of its first object
    {
        "names": ["mark", "length", "object", "size"],
        "formats": ["S4", "<i8", "<u2", "<i8"],
        "offsets": [0, 8, 16, 24],
    }
)


def is_direct(dataset: h5py.Dataset) -> bool:
    """Whether the records lie unfiltered in the file, with plain 8-byte addresses."""
    creation, layout = dataset.file.id.get_create_plist(), dataset.id.get_create_plist()
    return bool(
        creation.get_sizes() == (8, 8)
        and not creation.get_userblock()
        and not layout.get_nfilters()
        and (dataset.chunks or dataset.id.get_offset())
    )


def record_offsets(dataset: h5py.Dataset, record_bytes: int) -> np.ndarray:
    """The byte offset of each record; -1 if it was never written."""
    if not dataset.chunks:
        return dataset.id.get_offset() + record_bytes * np.arange(len(dataset))
    per_chunk = min(dataset.chunks[0], len(dataset))
    found = array("q")
    dataset.id.chunk_iter(lambda chunk: found.extend((chunk.chunk_offset[0], chunk.byte_offset)))
    firsts, places = np.frombuffer(found, np.int64).reshape(-1, 2).T
    chunks, is_inside = np.full(-(-len(dataset) // per_chunk), -1), firsts < len(dataset)
    chunks[firsts[is_inside] // per_chunk] = places[is_inside]
    offsets = chunks[:, None] + record_bytes * np.arange(per_chunk) * (chunks[:, None] >= 0)
    return offsets.ravel()[: len(dataset)]


class Heap:
    """Resolves pointers. Neighbouring records share collections, so recent ones are kept."""

    def __init__(self, peeker: Peeker) -> None:
        self._peeker = peeker
        self._collections: dict[int, dict[int, tuple[int, int]]] = {}

    def locate(self, collection: int, index: int, n_bytes: int) -> int:
        """The byte offset of an object, or -1 if it is missing or has another size."""
        objects = self._collections.get(collection)
        if objects is None:
            if len(self._collections) > 64:
                self._collections.clear()
            objects = self._collections[collection] = self._list(collection)
        offset, size = objects.get(index, (-1, 0))
        return offset if size == n_bytes else -1

    def locate_all(self, pointers: np.ndarray, n_bytes: np.ndarray) -> np.ndarray:
        """`locate` for many. A long line has a collection of its own, which needs no search."""
        starts, offsets = pointers["collection"].astype(np.int64), np.full(len(pointers), -1)
        first = np.flatnonzero(pointers["object"] == 1)
        heads = np.frombuffer(self._peeker.read_all(starts[first], _OPENING.itemsize), _OPENING)
        room = np.minimum(heads["length"], self._peeker.size - starts[first])
        is_there = (heads["mark"] == b"GCOL") & (heads["object"] == 1)
        is_there &= (heads["size"] == n_bytes[first]) & (n_bytes[first] + _OPENING.itemsize <= room)
        offsets[first[is_there]] = starts[first[is_there]] + _OPENING.itemsize
        rest = np.flatnonzero(offsets < 0)
        places = pointers["collection"], pointers["object"], n_bytes
        offsets[rest] = list(map(self.locate, *(each[rest].tolist() for each in places)))
        return offsets

    def _list(self, start: int) -> dict[int, tuple[int, int]]:
        objects: dict[int, tuple[int, int]] = {}
        head = self._peeker.read(start, 2 * _HEAD_BYTES)
        if len(head) < 2 * _HEAD_BYTES or not head.startswith(b"GCOL"):
            return objects
        end = min(start + _HEAD.unpack_from(head)[1], self._peeker.size)
        position, head = start + 2 * _HEAD_BYTES, head[_HEAD_BYTES:]
        while True:
            index, size = _HEAD.unpack(head)
            if not index or position + size > end:
                return objects
            objects[index] = position, size
            position += -(-size // 8) * 8 + _HEAD_BYTES
            if position > end:
                return objects
            head = self._peeker.read(position - _HEAD_BYTES, _HEAD_BYTES)
