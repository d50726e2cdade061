"""Siemens TWIX files (VB, VD, VE and XA) as scans."""

import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

from rawsnr.errors import RawSnrError
from rawsnr.io.readahead import Peeker
from rawsnr.io.twix.header import coil_elements, describe, noise_dwell, table_move
from rawsnr.io.twix.lines import VB, VD, Layout, channel_ids, index_lines
from rawsnr.io.twix.protocol import Protocol
from rawsnr.scan.geometry import with_table_move
from rawsnr.scan.lines import image_lines, most_common, noise_lines
from rawsnr.scan.model import Scan
from rawsnr.scan.stores import FileStore
from rawsnr.warning import WarningKind, WarningLog

MAX_PROTOCOL_BYTES = 64 * 2**20
_RAID_ENTRY = struct.Struct("<I4xQQ64x64s")  # the skipped 64 bytes are the patient's name
_ENDINGS = {
    "no end marker": "has no end marker (ACQEND), so it may be aborted or copied in part",
    "cut": "is truncated: it ends in the middle of a line",
    "zeros": "ends in zeros, as an interrupted copy does",
    "damaged": "has a damaged line header, and nothing after it can be read",
}


def read_twix(path: Path) -> dict[str, Scan]:
    """Every measurement in the file, by number."""
    with path.open("rb", buffering=0) as file:
        peeker = Peeker(file)
        first, count = struct.unpack("<II", peeker.read(0, 8))
        if peeker.read(8, 4).isalpha() and first > 32:
            return {"1": _measurement(path, peeker, VB, 0, peeker.size, "", 0)}
        table = peeker.read(8, count * _RAID_ENTRY.size)
        if len(table) < count * _RAID_ENTRY.size:
            raise _cut_short(path)
        entries = list(_RAID_ENTRY.iter_unpack(table))
        following = [offset for _, offset, *_ in entries[1:]] + [peeker.size]
        scans: dict[str, Scan] = {}
        for (uid, offset, length, name), limit in zip(entries, following, strict=True):
            end = min(offset + length if length else limit, peeker.size)
            listed_name = name.partition(b"\0")[0].decode("latin-1")
            scans[str(len(scans) + 1)] = _measurement(
                path, peeker, VD, offset, end, listed_name, uid
            )
        return scans


def _cut_short(path: Path) -> RawSnrError:
    return RawSnrError(
        f"{path} is truncated or damaged: a measurement's header is incomplete, so there is no "
        "whole volume. Copy or export the file again."
    )


def _measurement(
    path: Path, peeker: Peeker, layout: Layout, start: int, end: int, listed_name: str, uid: int
) -> Scan:
    header_bytes = int.from_bytes(peeker.read(start, 4), "little")
    if not 8 <= header_bytes <= min(end - start, MAX_PROTOCOL_BYTES):
        raise _cut_short(path)
    protocol = Protocol(peeker.read(start, header_bytes))
    name = listed_name or protocol.setting_text("tProtocolName")
    index = index_lines(peeker, layout, start + header_bytes, end)
    lines = np.concatenate(index.tables)
    imaging, noise = image_lines(lines), noise_lines(lines)
    if len(imaging) and not protocol.readable:
        raise RawSnrError(f"{path}: the TWIX protocol is unreadable. Export the file again.")
    n_samples = most_common(lines["samples"][imaging]) if len(imaging) else 0
    header = describe(protocol, name, "VB" if layout is VB else "VD/VE", n_samples)
    warnings = WarningLog()
    if index.ending in _ENDINGS:
        warnings.add(WarningKind.INCOMPLETE_FILE, f"{path} {_ENDINGS[index.ending]}.")

    dwells = np.array(protocol.settings("sRXSPEC", "alDwellTime") or [0.0]).clip(0, 1e12) / 1000
    lines["dwell_us"] = dwells[np.where(lines["echo"] < len(dwells), lines["echo"], 0)]
    lines["dwell_us"][noise], origin = noise_dwell(protocol, name, lines["samples"][noise])
    if header.pulseq and len(noise) and lines["samples"][noise[0]] == n_samples:
        lines["dwell_us"][noise], origin = dwells[0], "assumed: that of the Pulseq readout"
    store = FileStore(path.resolve(), layout.channel_header)
    labels: tuple[str, ...] = ()
    if len(lines):
        candidates = imaging if len(imaging) and not header.prescan else np.arange(len(lines))
        widest = lines[candidates[lines["channels"][candidates].argmax()]]
        elements = coil_elements(protocol, channel_ids(peeker, layout, widest))
        labels = tuple(label for label, _ in elements)
        if lines["corrected"].any():
            names = [element for _, element in elements]
            store.gains = protocol.correction_factors(names, int(widest["channels"]))
    header = replace(
        header, channel_labels=labels, noise_dwell_origin=origin, measurement_id=str(uid)
    )
    complete = index.ending == "complete"
    scan = Scan(str(path), header, lines, store, index.placements, (), complete, tuple(warnings))
    return with_table_move(scan, table_move(protocol))
