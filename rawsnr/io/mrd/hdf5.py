"""ISMRMRD in HDF5."""

import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from rawsnr.errors import RawSnrError
from rawsnr.io.detect import ONLY_IMAGES
from rawsnr.io.mrd.acquisitions import Batch, assemble
from rawsnr.io.mrd.header import MAX_XML_BYTES, number, parse_xml
from rawsnr.io.mrd.heap import POINTER, Heap, is_direct, record_offsets
from rawsnr.io.mrd.noncartesian import TrajInFile, TrajReader
from rawsnr.io.readahead import Peeker
from rawsnr.scan.model import Scan
from rawsnr.scan.stores import Block, FileStore, LineStore

_LIBRARY = threading.Lock()  # HDF5 can crash if one thread closes a file that another reads
_BATCH = 1024
_FILTERED_BATCH = 128
_LOST = "is truncated or damaged: the samples of {} acquisitions are missing"
# What h5py raises on a damaged file.
_HDF5_ERRORS = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError, IndexError)


class _UnsetSizesError(Exception):
    pass


@dataclass
class RecordStore(LineStore):
    """Lines by record number, through h5py: the slow way, for compressed datasets."""

    path: Path
    dataset: str

    def load(
        self, offsets: np.ndarray, n_channels: int, n_samples: int, reuse: Block | None
    ) -> Block:
        numbers, order = np.unique(offsets, return_inverse=True)
        with _LIBRARY, _open(self.path) as file:
            samples = np.stack(list(map(_floats, _take(file[self.dataset], numbers)["data"])))
        return Block.of(samples.view(np.complex64).reshape(-1, n_channels, n_samples)[order])

    def read(self, places: np.ndarray, n_values: int) -> np.ndarray:
        """The `traj` of records, as (record, value)."""
        numbers, order = np.unique(places, return_inverse=True)
        with _LIBRARY, _open(self.path) as file:
            values = np.stack(list(map(_floats, _take(file[self.dataset], numbers)["traj"])))
        return values.reshape(-1, n_values)[order]


def _take(records: h5py.Dataset, chosen: np.ndarray | slice) -> np.ndarray:
    """Records of a list that some writers store as a row or a column."""
    along = int(np.argmax(records.shape))
    return records[tuple(chosen if axis == along else 0 for axis in range(records.ndim))]


def _floats(data: np.ndarray) -> np.ndarray:
    """Real and imaginary parts in turn, whichever type holds them."""
    if data.dtype.names:
        data = data[data.dtype.names[0]] + 1j * data[data.dtype.names[1]]
    with np.errstate(over="ignore", invalid="ignore"):
        return data.astype(np.complex64 if data.dtype.kind == "c" else "f4").ravel().view("f4")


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
            if not any(
                getattr(file[name]["data"], "size", 0) for name in groups
            ) and file.visititems(_is_image_series):
                raise RawSnrError(f"{path} {ONLY_IMAGES}.")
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
    except _UnsetSizesError:
        raise RawSnrError(
            f"{path}: its acquisitions leave number_of_samples and active_channels at 0, and "
            "nothing else gives the channel count. Fill them in when converting."
        ) from None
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


def _is_image_series(_: str, item: object) -> bool | None:
    """True for a group of ISMRMRD images; else None, which lets h5py's visit go on."""
    header = item.get("header") if isinstance(item, h5py.Group) and "data" in item else None
    return (
        isinstance(header, h5py.Dataset) and "matrix_size" in (header.dtype.names or ())
    ) or None


def _scan(path: Path, group: h5py.Group, peeker: Peeker) -> Scan:
    for name in ("xml", "data"):
        if not isinstance(group[name], h5py.Dataset):
            raise ValueError(f"its '{name}' is not a dataset")
    records = group["data"]
    is_list = records.ndim and records.size == max(records.shape)
    if not is_list or not {"head", "data"} <= set(records.dtype.names or ()):
        raise ValueError("its 'data' is not a list of acquisitions")
    if records.size > peeker.size // 16:
        raise ValueError(f"it claims {records.size} acquisitions, more than the file can hold")
    problems: list[str] = []
    store: LineStore
    traj_reader: TrajReader
    arrays = {"data", "traj"} & set(records.dtype.names)
    plain = all(h5py.check_vlen_dtype(records.dtype[name]) == np.dtype("<f4") for name in arrays)
    xml = _xml(group["xml"], peeker)
    n_channels = int(number(parse_xml(path, xml), ".//receiverChannels") or 0)
    if records.ndim == 1 and plain and is_direct(records):
        store, batches = FileStore(path.resolve()), _locate(records, peeker, n_channels, problems)
        traj_reader = TrajInFile(path.resolve())
    else:
        store = traj_reader = RecordStore(path.resolve(), records.name)
        batches = _read(records, n_channels, problems)
    return assemble(path, "HDF5", xml, batches, store, traj_reader, problems)


def _xml(dataset: h5py.Dataset, peeker: Peeker) -> bytes:
    if dataset.dtype.itemsize == 1 and 1 < dataset.size <= MAX_XML_BYTES:  # a list of characters
        return bytes(dataset[()].tobytes())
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


def _sized(heads: np.ndarray, n_floats: np.ndarray, n_channels: int) -> np.ndarray:
    """Fill in sizes that the writer left at 0, and return how many floats each record claims."""
    samples, channels = heads["number_of_samples"], heads["active_channels"]
    unset = (n_floats > 0) & ((samples == 0) | (channels == 0))
    if unset.any():
        values, known = n_floats[unset] // 2, samples[unset].astype(int)
        stated = np.where(channels[unset], channels[unset], heads["available_channels"][unset])
        counts = np.where(known, values // known.clip(1), np.where(stated, stated, n_channels))
        if not counts.all() or np.any(values % counts) or np.any(values // counts >= 2**16):
            raise _UnsetSizesError
        samples[unset], channels[unset] = values // counts, counts
    return 2 * samples.astype(np.int64) * channels


def _locate(
    records: h5py.Dataset, peeker: Peeker, n_channels: int, problems: list[str]
) -> Iterator[Batch]:
    fields, size = records.dtype.fields, records.id.get_type().get_size()
    if size > 4096:
        raise ValueError("its acquisitions have an unknown layout")
    names = [name for name in ("head", "data", "traj") if name in fields]
    on_disk = np.dtype(
        {
            "names": names,
            "formats": [fields["head"][0], POINTER, POINTER][: len(names)],
            "offsets": [fields[name][1] for name in names],
            "itemsize": size,
        }
    )
    heap, lost = Heap(peeker), 0

    def trajectories(pointers: np.ndarray) -> Iterator[tuple[int, int, np.ndarray]]:
        for index in np.flatnonzero(pointers["count"]).tolist():
            count, collection, item = pointers[index].tolist()
            if (offset := heap.locate(collection, item, 4 * count)) >= 0:
                yield index, offset, np.frombuffer(peeker.read(offset, 4 * count), "<f4")

    positions = record_offsets(records, size) if len(records) else np.zeros(0, int)
    for first in range(0, len(positions), _BATCH):
        batch = positions[first : first + _BATCH]
        peeker.read_ahead(int(batch[0]), 3 * _BATCH)
        table = np.frombuffer(peeker.read_all(batch, size), on_disk)
        pointers = table["data"]
        n_bytes = 4 * _sized(table["head"], pointers["count"], n_channels)
        offsets = heap.locate_all(pointers, n_bytes)
        whole = (offsets >= 0) | ((n_bytes == 0) & (table["head"]["flags"] > 0))
        lost += int(np.sum(~whole))
        courses = trajectories(table["traj"][whole]) if "traj" in names else ()
        yield Batch(table["head"][whole], offsets[whole], courses)
    if lost:
        problems.append(_LOST.format(lost))


def _read(records: h5py.Dataset, n_channels: int, problems: list[str]) -> Iterator[Batch]:
    lost = 0
    for first in range(0, records.size, _FILTERED_BATCH):
        # Reading the 'head' field alone would leak the samples.
        batch = _take(records, slice(first, first + _FILTERED_BATCH))
        n_floats = np.array([len(_floats(data)) for data in batch["data"]])
        whole = n_floats == _sized(batch["head"], n_floats, n_channels)
        lost += int(np.sum(~whole))
        places = first + np.flatnonzero(whole)
        values = batch["traj"][whole] if "traj" in (batch.dtype.names or ()) else ()
        courses = [(index, int(places[index]), np.ravel(k)) for index, k in enumerate(values)]
        yield Batch(batch["head"][whole], places, courses)
    if lost:
        problems.append(_LOST.format(lost))
