"""Recognise a file by its content."""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rawsnr.errors import RawSnrError

PathLike = str | os.PathLike[str]

RAW_KINDS = ("twix", "hdf5", "stream")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NOT_RAW = {
    "dicom": "is a DICOM image, not raw k-space. Export the raw data (TWIX .dat) on the scanner; "
    "for `kappa` and `stability`, images converted to NIfTI also work",
    "image": "is a NIfTI image, not raw k-space. This command needs TWIX or ISMRMRD data",
    "npz": "is a NumPy archive or ZIP file, not raw k-space. Give a TWIX or ISMRMRD file",
    "gzip": "is compressed. Unpack it first",
    "matlab": "is a MATLAB file. Load its k-space in Python and use `Scan.from_arrays`",
    "unknown": "is neither TWIX nor ISMRMRD raw data, or its start is damaged. Export it again",
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the operating system's refusals into messages that name the remedy."""
    try:
        if path.is_dir():
            raise RawSnrError(f"{path} is a folder. Give one file in it.")
        if path.exists() and not path.is_file():
            raise RawSnrError(f"{path} is not a regular file. Save the data to disk first.")
        yield
    except FileNotFoundError:
        raise RawSnrError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise RawSnrError(
            f"{path} cannot be read ({error.strerror or error}). Check its permissions and disk."
        ) from None


def file_kind(path: PathLike) -> str:
    """twix, hdf5, stream, or one of the kinds that are not raw data."""
    path = Path(path)
    with reading(path), path.open("rb") as file:
        start = file.read(4096)
    if not start:
        raise RawSnrError(f"{path} is empty. Copy or export it again.")
    if start.startswith(b"\x1f\x8b\x08"):
        import zlib

        try:
            inside = zlib.decompressobj(31).decompress(start, 540)
        except zlib.error:
            return "unknown"
        return "image" if _is_nifti(inside) else "gzip"
    signatures = {
        "matlab": start.startswith(b"MATLAB"),
        "hdf5": any(start[at:].startswith(_HDF5_SIGNATURE) for at in (0, 512, 1024, 2048)),
        "dicom": start[128:132] == b"DICM",
        "image": _is_nifti(start),
        "npz": start.startswith(b"PK\x03\x04"),
        "stream": _is_stream(start),
        "twix": _is_twix(start),
    }
    return next((kind for kind, found in signatures.items() if found), "unknown")


def _is_nifti(start: bytes) -> bool:
    return start[344:348] == b"n+1\0" or start[4:8] == b"n+2\0"


def _is_stream(start: bytes) -> bool:
    message = int.from_bytes(start[:2], "little")
    return message in (1, 2, 3) and b"<" in start[6:] and b"\0\0\0\0\0\0" not in start[2:8]


def _is_twix(start: bytes) -> bool:
    if len(start) < 32:
        return False
    first, count = struct.unpack_from("<II", start)
    return 1 <= count <= 64 and (first < 10000 or start[8:12].isalpha())


def raw_kind(path: Path) -> str:
    """One of `RAW_KINDS`, or an error that says what the file is instead."""
    kind = file_kind(path)
    if kind not in RAW_KINDS:
        raise RawSnrError(f"{path} {_NOT_RAW[kind]}.")
    return kind
