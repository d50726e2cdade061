"""The ISMRMRD message stream, which siemens_to_ismrmrd writes from version 1.3."""

import struct
from collections.abc import Iterator
from math import prod
from pathlib import Path

import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype

from rawsnr.errors import RawSnrError
from rawsnr.io.detect import ONLY_IMAGES
from rawsnr.io.mrd.acquisitions import Batch, assemble
from rawsnr.io.mrd.header import MAX_XML_BYTES
from rawsnr.io.mrd.noncartesian import TrajInFile
from rawsnr.io.readahead import Peeker
from rawsnr.scan.model import Scan
from rawsnr.scan.stores import FileStore

_CONFIG_FILE, _CONFIG_TEXT, _HEADER, _CLOSE, _TEXT = 1, 2, 3, 4, 5
_ACQUISITION, _IMAGE, _WAVEFORM, _ARRAY = 1008, 1022, 1026, 1030
_HEAD_BYTES = 340
_SIZES = struct.Struct("<H34xH2xH136xH")  # message, samples, channels, trajectory dimensions
_ITEM_BYTES = {1: 2, 2: 2, 3: 4, 4: 4, 5: 4, 6: 8, 7: 8, 8: 16}
_BATCH = 512
_MOST_MEASUREMENTS = 64


def read_stream(path: Path) -> dict[str, Scan]:
    """Every measurement by number: converters append one stream to another."""
    scans: dict[str, Scan] = {}
    with path.open("rb", buffering=0) as file:
        stream = _Stream(Peeker(file))
        while len(scans) < _MOST_MEASUREMENTS and (xml := stream.header()):
            problems: list[str] = []
            batches, store = stream.acquisitions(problems), FileStore(path.resolve())
            scan = assemble(path, "stream", xml, batches, store, TrajInFile(store.path), problems)
            scans[str(len(scans) + 1)] = scan
    if stream.has_images and not any(len(scan.lines) for scan in scans.values()):
        raise RawSnrError(f"{path} {ONLY_IMAGES}.")
    if not scans:
        raise RawSnrError(
            f"{path}: this ISMRMRD stream is truncated or damaged before the end of its XML "
            "header. Convert the scan again."
        )
    return scans


def _other_message_length(start: bytes) -> int:
    """The length of a message that holds no acquisition, or 0 if it is not known."""
    message = int.from_bytes(start[:2], "little")
    if message == _CONFIG_FILE:
        return 2 + 1024
    if message in (_CONFIG_TEXT, _TEXT):
        return 6 + int.from_bytes(start[2:6], "little")
    if message == _WAVEFORM:
        samples, channels = struct.unpack_from("<HH", start, 2 + 28)
        return 2 + 40 + 4 * samples * channels
    if message == _IMAGE:
        item, x, y, z, channels, attributes = struct.unpack_from("<2xH12x3H12xH162xQ", start, 2)
        return 2 + 206 + attributes + _ITEM_BYTES.get(item, 0) * x * y * z * channels
    if message == _ARRAY:
        item, _, n_axes = struct.unpack_from("<3H", start, 2)
        if item in _ITEM_BYTES and n_axes <= 32:
            return (
                8
                + 8 * n_axes
                + _ITEM_BYTES[item] * prod(struct.unpack_from(f"<{n_axes}Q", start, 8))
            )
    return 0


class _Stream:
    def __init__(self, peeker: Peeker) -> None:
        self._peeker, self._position = peeker, 0
        self.has_images = False  # among the messages so far

    def _peek(self) -> bytes:
        return self._peeker.read(self._position, 2 + _HEAD_BYTES).ljust(2 + _HEAD_BYTES, b"\0")

    def header(self) -> bytes | None:
        """The next XML header, if only other messages come before it."""
        while length := _other_message_length(start := self._peek()):
            self._position += length
            self.has_images |= int.from_bytes(start[:2], "little") == _IMAGE
        message, length = struct.unpack_from("<HI", start)
        if message != _HEADER or length > MAX_XML_BYTES:
            return None
        xml = self._peeker.read(self._position + 6, length)
        self._position += 6 + length
        return xml if len(xml) == length else None

    def acquisitions(self, problems: list[str]) -> Iterator[Batch]:
        peeker = self._peeker
        heads: list[bytes] = []
        offsets: list[int] = []
        while True:
            position, start = self._position, self._peek()
            message, samples, channels, dimensions = _SIZES.unpack_from(start)
            samples_at = position + len(start) + 4 * dimensions * samples
            is_line = message == _ACQUISITION
            end = samples_at + 8 * samples * channels
            end = end if is_line else position + _other_message_length(start)
            if not position < end <= peeker.size:
                break
            if is_line:
                if len(heads) == 16 * _BATCH:
                    yield self._batch(heads, offsets)
                    heads, offsets = [], []
                heads.append(start[2:])
                offsets.append(samples_at)
                if not len(heads) % _BATCH:
                    peeker.read_ahead(position, _BATCH)
            self._position = end
            self.has_images |= message == _IMAGE
        if message == _CLOSE:
            self._position += 2
        elif message != _HEADER:
            problems.append(
                f"is damaged, or holds a message of unknown kind ({message}); nothing after it can "
                "be read"
                if message and end == position and position + 2 < peeker.size
                else "is truncated or damaged: the stream ends without its closing message"
            )
            if heads and not any(peeker.read(position - 16, 16)):
                del heads[-1], offsets[-1]  # a zero-filled tail began inside this line
        yield self._batch(heads, offsets)

    def _batch(self, raw: list[bytes], offsets: list[int]) -> Batch:
        heads = np.frombuffer(b"".join(raw), acquisition_header_dtype)
        sizes = 4 * heads["trajectory_dimensions"].astype(int) * heads["number_of_samples"]
        places = np.array(offsets, np.int64) - sizes
        courses = (
            (index, place, np.frombuffer(self._peeker.read(place, size), "<f4"))
            for index, (place, size) in enumerate(zip(places.tolist(), sizes.tolist(), strict=True))
            if size
        )
        return Batch(heads, np.array(offsets, np.int64), courses)
