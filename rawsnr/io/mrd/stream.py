"""The ISMRMRD message stream, which siemens_to_ismrmrd writes from version 1.3."""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype

from rawsnr.errors import RawSnrError
from rawsnr.io.mrd.acquisitions import Batch, assemble
from rawsnr.io.mrd.header import MAX_XML_BYTES
from rawsnr.io.readahead import Peeker
from rawsnr.scan.model import Scan
from rawsnr.scan.stores import FileStore

_CONFIG_FILE, _CONFIG_TEXT, _HEADER, _CLOSE, _TEXT = 1, 2, 3, 4, 5
_ACQUISITION, _IMAGE, _WAVEFORM = 1008, 1022, 1026
_HEAD_BYTES = 340
_SIZES = struct.Struct("<H34xH2xH136xH")  # message, samples, channels, trajectory dimensions
_IMAGE_ITEM_BYTES = {1: 2, 2: 2, 3: 4, 4: 4, 5: 4, 6: 8, 7: 8, 8: 16}
_BATCH = 512


def read_stream(path: Path) -> dict[str, Scan]:
    with path.open("rb", buffering=0) as file:
        peeker = Peeker(file)
        position = 0
        while (start := peeker.read(position, 2 + _HEAD_BYTES))[:2] != struct.pack("<H", _HEADER):
            length = _other_message_length(start.ljust(_HEAD_BYTES, b"\0"))
            if not length:
                break
            position += length
        length = int.from_bytes(start[2:6], "little")
        xml = peeker.read(position + 6, length) if length <= MAX_XML_BYTES else b""
        if start[:1] != bytes([_HEADER]) or not 0 < length == len(xml):
            raise RawSnrError(
                f"{path}: this ISMRMRD stream is truncated or damaged before the end of its XML "
                "header. Convert the scan again."
            )
        problems: list[str] = []
        batches = _acquisitions(peeker, position + 6 + length, problems)
        return {"1": assemble(path, "stream", xml, batches, FileStore(path.resolve()), problems)}


def _other_message_length(start: bytes) -> int:
    """The length of a message that holds no acquisition, or 0 if it is not known."""
    message = int.from_bytes(start[:2], "little")
    if message == _CONFIG_FILE:
        return 2 + 1024
    if message in (_CONFIG_TEXT, _HEADER, _TEXT):
        return 6 + int.from_bytes(start[2:6], "little")
    if message == _WAVEFORM:
        samples, channels = struct.unpack_from("<HH", start, 2 + 28)
        return 2 + 40 + 4 * samples * channels
    if message == _IMAGE:
        item, x, y, z, channels, attributes = struct.unpack_from("<2xH12x3H12xH162xQ", start, 2)
        return 2 + 206 + attributes + _IMAGE_ITEM_BYTES.get(item, 0) * x * y * z * channels
    return 0


def _acquisitions(peeker: Peeker, position: int, problems: list[str]) -> Iterator[Batch]:
    heads: list[bytes] = []
    offsets: list[int] = []
    while True:
        start = peeker.read(position, 2 + _HEAD_BYTES).ljust(2 + _HEAD_BYTES, b"\0")
        message, samples, channels, dimensions = _SIZES.unpack_from(start)
        samples_at = position + len(start) + 4 * dimensions * samples
        is_line = message == _ACQUISITION
        end = (
            samples_at + 8 * samples * channels
            if is_line
            else position + _other_message_length(start)
        )
        if not position < end <= peeker.size:
            break
        if is_line:
            if len(heads) == 16 * _BATCH:
                yield np.frombuffer(b"".join(heads), acquisition_header_dtype), np.array(offsets)
                heads, offsets = [], []
            heads.append(start[2:])
            offsets.append(samples_at)
            if not len(heads) % _BATCH:
                peeker.read_ahead(position, _BATCH)
        position = end
    if message != _CLOSE:
        problems.append("is truncated or damaged: the stream ends without its closing message")
        if heads and not any(peeker.read(position - 16, 16)):
            del heads[-1], offsets[-1]  # a zero-filled tail began inside this line
    yield np.frombuffer(b"".join(heads), acquisition_header_dtype), np.array(offsets, np.int64)
