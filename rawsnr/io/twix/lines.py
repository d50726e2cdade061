"""Walk the line headers of a TWIX measurement, reading no samples."""

import struct
from dataclasses import dataclass, field

import numpy as np

from rawsnr.io.readahead import Peeker
from rawsnr.scan.header import Placement
from rawsnr.scan.lines import LINE, Kind, classify

ACQEND, SYNCDATA = 1 << 0, 1 << 5
_CORRECTED, _LAST, _NAVIGATOR, _REFERENCE, _ALSO_IMAGE, _REFLECT, _NOISE = (
    1 << bit for bit in (10, 11, 21, 22, 23, 24, 25)
)
_SINGLE_BAND = 1 << 38
# Feedback, phase stabilisation, multiband phase scans, dummy scans and FID navigators.
_NOT_IMAGE = sum(1 << bit for bit in (1, 2, 14, 15, 39, 51, 60))
_DMA_LENGTH = 2**25 - 1
_BATCH = 512
_COUNTERS = ("line", "average", "slice", "partition", "echo", "phase", "repetition", "set")


@dataclass(frozen=True)
class Layout:
    """Byte sizes and positions, which differ between VB and VD, VE and XA."""

    scan_header: int
    channel_header: int
    channel_id_at: int
    flags_at: int
    position_at: int

    @property
    def head(self) -> np.dtype:
        at = self.flags_at
        fields = [
            ("ticks", "<u4", 12),
            ("flags", "<u8", at),
            ("samples", "<u2", at + 8),
            ("channels", "<u2", at + 10),
            *((name, "<u2", at + 12 + 2 * index) for index, name in enumerate(_COUNTERS)),
            ("discard_pre", "<u2", at + 40),
            ("discard_post", "<u2", at + 42),
            ("centre_sample", "<u2", at + 44),
            ("offcentre", "<f4", at + 48),
            ("centre_line", "<u2", at + 56),
            ("centre_partition", "<u2", at + 58),
            ("position", ("<f4", 3), self.position_at),
            ("quaternion", ("<f4", 4), self.position_at + 12),
        ]
        names, formats, offsets = zip(*fields, strict=True)
        return np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": 128})


VB = Layout(scan_header=0, channel_header=128, channel_id_at=124, flags_at=20, position_at=96)
VD = Layout(scan_header=192, channel_header=32, channel_id_at=24, flags_at=40, position_at=100)


@dataclass
class Index:
    tables: list[np.ndarray] = field(default_factory=list)
    placements: dict[int, Placement] = field(default_factory=dict)
    ending: str = "no end marker"  # or: complete, cut, zeros, damaged


def index_lines(peeker: Peeker, layout: Layout, start: int, end: int) -> Index:
    """The whole lines between two byte positions, and how the measurement ends."""
    index = Index()
    unpack = struct.Struct(f"<I{layout.flags_at - 4}xQHH").unpack_from
    pread, descriptor = peeker.pread, peeker.descriptor
    scan_header, channel_header = layout.scan_header, layout.channel_header
    heads: list[bytes] = []
    positions: list[int] = []
    position = start
    while position + 128 <= end:
        head = pread(descriptor, 128, position)
        dma, flags, samples, channels = unpack(head)
        if flags & (ACQEND | SYNCDATA):
            if flags & ACQEND:
                index.ending = "complete"
                break
            length = dma & _DMA_LENGTH
        else:
            # The DMA length is unreliable for packed readouts.
            length = scan_header + channels * (channel_header + 8 * samples) if samples else 0
        if length < 128 or not (channels or flags & SYNCDATA):
            index.ending = "damaged" if any(head) else "zeros"
            break
        if position + length > end:
            index.ending = "cut"
            break
        if not flags & SYNCDATA:
            heads.append(head)
            positions.append(position)
            if not len(heads) % _BATCH:
                peeker.read_ahead(position, _BATCH)
                if len(heads) == 16 * _BATCH:
                    _tabulate(index, layout, heads, positions)
                    heads, positions = [], []
        position += length
    if (
        index.ending in ("zeros", "no end marker")
        and heads
        and not any(peeker.read(position - 16, 16))
    ):
        # The zeros began inside the last line.
        del heads[-1], positions[-1]
    _tabulate(index, layout, heads, positions)
    return index


def _tabulate(index: Index, layout: Layout, raw: list[bytes], positions: list[int]) -> None:
    heads = np.frombuffer(b"".join(raw), layout.head)
    lines = np.zeros(len(heads), LINE)
    for name in set(LINE.names or ()) & set(heads.dtype.names or ()):
        lines[name] = heads[name]
    lines["offset"] = np.array(positions, np.int64) + layout.scan_header + layout.channel_header
    flags = np.ascontiguousarray(heads["flags"])

    def has(bits: int) -> np.ndarray:
        return flags & np.uint64(bits) != 0

    lines["kind"] = classify(
        noise=has(_NOISE),
        navigator=has(_NAVIGATOR),
        reference=has(_REFERENCE),
        also_image=has(_ALSO_IMAGE),
        other=has(_NOT_IMAGE),
    )
    lines["reversed"], lines["corrected"], lines["last"] = map(has, (_REFLECT, _CORRECTED, _LAST))
    lines["single_band"] = has(_SINGLE_BAND)
    imaging = np.flatnonzero(lines["kind"] <= Kind.REFERENCE)
    for counter, first in zip(*np.unique(lines["slice"][imaging], return_index=True), strict=True):
        if int(counter) not in index.placements:
            index.placements[int(counter)] = _placement(heads[imaging[first]])
    index.tables.append(lines)


def _placement(head: np.void) -> Placement:
    """The quaternion is (w, x, y, z), and its matrix has the columns phase, read, slice."""
    with np.errstate(all="ignore"):
        quaternion = head["quaternion"].astype(float)
        w, vector = quaternion[0], quaternion[1:]
        rotation = (
            (w * w - vector @ vector) * np.eye(3)
            + 2 * np.outer(vector, vector)
            + 2 * w * np.cross(np.eye(3), vector)
        )
        centre = head["position"].astype(float)
    return Placement(centre, rotation.T[[1, 0, 2]], float(head["offcentre"]))


def channel_ids(peeker: Peeker, layout: Layout, line: np.void) -> list[int]:
    stride = layout.channel_header + 8 * int(line["samples"])
    first = int(line["offset"]) - layout.channel_header + layout.channel_id_at
    return [
        int.from_bytes(peeker.read(first + channel * stride, 2), "little")
        for channel in range(line["channels"])
    ]
