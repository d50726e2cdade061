"""ISMRMRD in HDF5."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from rawsnr.errors import RawSnrError
from rawsnr.io.mrd.acquisitions import Batch, assemble
from rawsnr.io.mrd.header import MAX_XML_BYTES
from rawsnr.io.mrd.heap import POINTER, Heap, is_direct, record_offsets
from rawsnr.io.readahead import Peeker
from rawsnr.scan.model import Scan
from rawsnr.scan.stores import Block, FileStore, LineStore

_BATCH = 1024
_FILTERED_BATCH = 128
_LOST = "is truncated or damaged: the samples of {} acquisitions are missing"
# What h5py raises on a damaged file.
_HDF5_ERRORS = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError, IndexError)


@dataclass
class RecordStore(LineStore):
    """Lines by record number, through h5py: the slow way, for compressed datasets."""

    path: Path
    dataset: str

    def load(
        self, offsets: np.ndarray, n_channels: int, n_samples: int, reuse: Block | None
    ) -> Block:
        numbers, order = np.unique(offsets, return_inverse=True)
        with _open(self.path) as file:
            samples = np.stack(file[self.dataset][numbers]["data"]).astype(np.float32)
        return Block.of(samples.view(np.complex64).reshape(-1, n_channels, n_samples)[order])


def _open(path: Path) -> h5py.File:
    # Locking fails on read-only and some network file systems, and nothing here writes.
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        return h5py.File(path, "r")  # this process has it open already, with locking


def read_hdf5(path: Path) -> dict[str, Scan]:
    """Every group that holds a scan, by name."""
    try:
        with _open(path) as file, path.open("rb", buffering=0) as raw:
            groups = _scan_groups(file)
            if not groups and "kspace" in file:
                raise RawSnrError(
                    f"{path} is a fastMRI file, not ISMRMRD raw data, and holds no noise scan. "
                    "Load its 'kspace' in Python and use `Scan.from_arrays`."
                )
            if not groups:
                raise RawSnrError(
                    f"{path} is HDF5 but not ISMRMRD: no group holds both 'xml' and 'data'. "
                    "Convert the scan with siemens_to_ismrmrd, or give the TWIX file."
                )
            return {name: _scan(path, file[name], Peeker(raw)) for name in groups}
    except RawSnrError:
        raise
    except _HDF5_ERRORS as error:
        raise RawSnrError(
            f"{path}: this HDF5 file is truncated or damaged, or is not ISMRMRD ({error}). Copy "
            "or convert it again."
        ) from None


def _scan_groups(file: h5py.File) -> list[str]:
    found = []

    def visit(name: str, item: object) -> None:
        if isinstance(item, h5py.Group) and all(
            isinstance(item.get(part, getlink=True), h5py.HardLink) for part in ("xml", "data")
        ):
            found.append(name)

    visit("/", file)
    file.visititems(visit)
    return sorted(found, key=lambda name: re.sub(r"\d+", lambda m: m[0].zfill(20), name))


def _scan(path: Path, group: h5py.Group, peeker: Peeker) -> Scan:
    records = group["data"]
    if records.ndim != 1 or not {"head", "data"} <= set(records.dtype.names or ()):
        raise ValueError("its 'data' is not a list of acquisitions")
    if len(records) > peeker.size // 16:
        raise ValueError(f"it claims {len(records)} acquisitions, more than the file can hold")
    problems: list[str] = []
    store: LineStore
    if is_direct(records) and h5py.check_vlen_dtype(records.dtype["data"]) == np.dtype("<f4"):
        store, batches = FileStore(path.resolve()), _locate(records, peeker, problems)
    else:
        store, batches = RecordStore(path.resolve(), records.name), _read(records, problems)
    return assemble(path, "HDF5", _xml(group["xml"], peeker), batches, store, problems)


def _xml(dataset: h5py.Dataset, peeker: Peeker) -> bytes:
    if dataset.size != 1 or dataset.dtype.itemsize > MAX_XML_BYTES:
        raise ValueError("its 'xml' is not one string")
    if dataset.dtype.kind == "O" and is_direct(dataset) and not dataset.chunks:
        # The library can loop for ever on a damaged heap.
        ((count, collection, index),) = np.frombuffer(
            peeker.read(dataset.id.get_offset(), POINTER.itemsize), POINTER
        ).tolist()
        offset = Heap(peeker).locate(collection, index, count)
        if offset < 0 or count > MAX_XML_BYTES:
            raise ValueError("its XML header cannot be found")
        return peeker.read(offset, count)
    return bytes(np.ravel(dataset[()])[0])


def _expected_floats(heads: np.ndarray) -> np.ndarray:
    return 2 * heads["number_of_samples"].astype(np.int64) * heads["active_channels"]


def _locate(records: h5py.Dataset, peeker: Peeker, problems: list[str]) -> Iterator[Batch]:
    fields, size = records.dtype.fields, records.id.get_type().get_size()
    if size > 4096:
        raise ValueError("its acquisitions have an unknown layout")
    on_disk = np.dtype(
        {
            "names": ["head", "data"],
            "formats": [fields["head"][0], POINTER],
            "offsets": [fields["head"][1], fields["data"][1]],
            "itemsize": size,
        }
    )
    heap, lost = Heap(peeker), 0
    positions = record_offsets(records, size) if len(records) else np.zeros(0, int)
    for first in range(0, len(positions), _BATCH):
        batch = positions[first : first + _BATCH].tolist()
        peeker.read_ahead(batch[0], 3 * _BATCH)
        table = np.frombuffer(
            b"".join(peeker.read(at, size).ljust(size, b"\0") for at in batch), on_disk
        )
        pointers = table["data"]
        n_bytes = (4 * _expected_floats(table["head"])).tolist()
        offsets = np.array(
            list(
                map(
                    heap.locate,
                    pointers["collection"].tolist(),
                    pointers["object"].tolist(),
                    n_bytes,
                )
            )
        )
        lost += int(np.sum(offsets < 0))
        yield table["head"][offsets >= 0], offsets[offsets >= 0]
    if lost:
        problems.append(_LOST.format(lost))


def _read(records: h5py.Dataset, problems: list[str]) -> Iterator[Batch]:
    lost = 0
    for first in range(0, len(records), _FILTERED_BATCH):
        # Reading the 'head' field alone would leak the samples.
        batch = records[first : first + _FILTERED_BATCH]
        whole = np.array([len(data) for data in batch["data"]]) == _expected_floats(batch["head"])
        lost += int(np.sum(~whole))
        yield batch["head"][whole], first + np.flatnonzero(whole)
    if lost:
        problems.append(_LOST.format(lost))
