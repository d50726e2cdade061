"""Change simulated raw files as scanners, converters and bad copies do."""

import struct
from contextlib import contextmanager

import h5py
import numpy as np

# The fields of a VD line header that the tests change, as twixtools defines them.
_FIELDS = {
    "dma": ("<u4", 0),
    "flags": ("<u8", 40),
    "samples": ("<u2", 48),
    "channels": ("<u2", 50),
    "line": ("<u2", 52),
    "average": ("<u2", 54),
    "slice": ("<u2", 56),
    "partition": ("<u2", 58),
    "echo": ("<u2", 60),
    "repetition": ("<u2", 64),
    "set": ("<u2", 66),
    "ticks": ("<u4", 12),
    "phase": ("<u2", 62),
    "discard_pre": ("<u2", 80),
    "discard_post": ("<u2", 82),
    "centre_sample": ("<u2", 84),
    "position": (("<f4", 3), 100),
}
_HEAD = np.dtype(
    {
        "names": list(_FIELDS),
        "formats": [kind for kind, _ in _FIELDS.values()],
        "offsets": [offset for _, offset in _FIELDS.values()],
    }
)
ACQEND, SYNCDATA, CORRECTED, NAVIGATOR, NOISE = (1 << bit for bit in (0, 5, 10, 21, 25))


class TwixRecord:
    def __init__(self, data):
        self.data = data
        self.head = np.frombuffer(data, _HEAD, 1)[0]

    @property
    def is_image(self):
        return not self.head["flags"] & (ACQEND | SYNCDATA | NAVIGATOR | NOISE)

    @property
    def samples(self):
        """(channel, sample), writable."""
        rows = np.frombuffer(self.data, np.complex64, offset=192)
        return rows.reshape(self.head["channels"], -1)[:, 4:]


class TwixMeasurement:
    """The last measurement of a VD file."""

    def __init__(self, path):
        data = path.read_bytes()
        self.entry = 8 + 152 * (struct.unpack_from("<I", data, 4)[0] - 1)
        (start,) = struct.unpack_from("<Q", data, self.entry + 8)
        header_bytes, count = struct.unpack_from("<II", data, start)
        self.before, self.buffers, position = bytearray(data[:start]), {}, start + 8
        for _ in range(count):
            end = data.index(0, position)
            (length,) = struct.unpack_from("<I", data, end + 1)
            self.buffers[data[position:end].decode()] = data[end + 5 : end + 5 + length]
            position = end + 5 + length
        self.records, position = [], start + header_bytes
        while not self.records or not self.records[-1].head["flags"] & ACQEND:
            length = struct.unpack_from("<I", data, position)[0]
            self.records.append(TwixRecord(bytearray(data[position : position + length])))
            position += length

    @property
    def images(self):
        return [record for record in self.records if record.is_image]

    def replace(self, old, new):
        assert any(old.encode() in text for text in self.buffers.values())
        self.buffers = {k: v.replace(old.encode(), new.encode()) for k, v in self.buffers.items()}

    def write(self, path, gap=0):
        """`gap` bytes of a sparse hole go before the measurement."""
        body = b"".join(
            name.encode() + b"\0" + struct.pack("<I", len(text)) + text
            for name, text in self.buffers.items()
        )
        length = (len(body) + 8) // 32 * 32 + 32
        header = (struct.pack("<II", length, len(self.buffers)) + body).ljust(length, b"\0")
        whole = header + b"".join(record.data for record in self.records)
        struct.pack_into("<QQ", self.before, self.entry + 8, len(self.before) + gap, len(whole))
        with path.open("wb") as file:
            file.write(self.before)
            file.seek(gap, 1)
            file.write(whole)


@contextmanager
def twix(path, gap=0):
    measurement = TwixMeasurement(path)
    yield measurement
    measurement.write(path, gap)


class MrdGroup:
    def __init__(self, group):
        self.xml, self.records = group["xml"][0], group["data"][:]

    @property
    def heads(self):
        return self.records["head"]

    def samples(self, index):
        """(channel, sample), writable."""
        record = self.records[index]
        return record["data"].view(np.complex64).reshape(record["head"]["active_channels"], -1)

    def replace(self, old, new):
        assert old.encode() in self.xml
        self.xml = self.xml.replace(old.encode(), new.encode() if isinstance(new, str) else new)


@contextmanager
def mrd(path, **storage):
    """The groups of an ISMRMRD file by name, which are written back as they are left."""
    with h5py.File(path) as file:
        groups = {name: MrdGroup(group) for name, group in file.items()}
    yield groups
    with h5py.File(path, "w") as file:
        for name, group in groups.items():
            file.create_dataset(f"{name}/xml", (1,), h5py.string_dtype("ascii"))[0] = group.xml
            file.create_dataset(f"{name}/data", data=group.records, **storage)
