"""Which `.seq` file is a scan's. The scanner records the MD5 of the text before the signature."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

from rawsnr.errors import RawSnrError
from rawsnr.io.detect import reading
from rawsnr.scan.model import Scan

MAX_SEQUENCE_BYTES = 2**30


def read_bytes(path: Path) -> bytes:
    with reading(path):
        if path.stat().st_size > MAX_SEQUENCE_BYTES:
            raise RawSnrError(f"{path} is too large to be a Pulseq sequence. Give the .seq file.")
        return path.read_bytes()


def _has_hash(path: Path, wanted: str) -> bool:
    data = read_bytes(path)
    # A copy through Windows or git may have changed the line ends.
    for text in (data, data.replace(b"\r\n", b"\n")):
        signed = text.rpartition(b"\n[SIGNATURE]")[0] or text
        if hashlib.md5(signed, usedforsecurity=False).hexdigest() == wanted:
            return True
    return False


def find_sequence(scan: Scan, given: Sequence[Path], strict: bool) -> Path | None:
    """The one among `given`, or else beside the scan. If `strict`, what is given must fit."""
    wanted = scan.header.sequence_hash
    if not wanted:
        if strict and len(given) > 1:
            raise RawSnrError(f"{scan.name} records no hash of its sequence. Give a single --seq.")
        return given[0] if strict and given else None
    if found := next((path for path in given if _has_hash(path, wanted)), None):
        return found
    if strict and given:
        raise RawSnrError(
            f"{', '.join(map(str, given))} is not the sequence of {scan.name}: the scan was played "
            f"from a file with the hash {wanted}. Give that file unchanged, or leave out --seq."
        )
    own = Path(scan.name)
    try:
        beside = [path for path in own.parent.iterdir() if path.suffix.lower() == ".seq"]
    except OSError:
        return None
    for path in sorted(beside, key=lambda path: (path.stem != own.stem, path)):
        try:
            if _has_hash(path, wanted):
                return path
        except RawSnrError:
            continue  # an unreadable neighbour is no fault of this scan
    return None
