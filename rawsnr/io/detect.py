"""Recognise a file by its content, and open raw data as a `Scan`."""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from rawsnr.errors import RawSnrError
from rawsnr.scan.lines import image_lines, noise_lines
from rawsnr.scan.model import Scan

PathLike = str | os.PathLike[str]

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NOT_RAW = {
    "dicom": "is a DICOM image, not raw k-space. Export the raw data (TWIX .dat) on the scanner; "
    "for `kappa` and `stability`, images converted to NIfTI also work",
    "nifti": "is a NIfTI image, not raw k-space. This command needs TWIX or ISMRMRD data",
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
        return "nifti" if _is_nifti(inside) else "gzip"
    signatures = {
        "matlab": start.startswith(b"MATLAB"),
        "hdf5": any(start[at:].startswith(_HDF5_SIGNATURE) for at in (0, 512, 1024, 2048)),
        "dicom": start[128:132] == b"DICM",
        "nifti": _is_nifti(start),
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


def open_scan(path: PathLike, *, measurement: str | int | None = None) -> Scan:
    """Open a TWIX or ISMRMRD file read-only. Samples stay on disk until they are needed.

    Parameters
    ----------
    measurement : str or int
        In a file with several, its number from 1 or its HDF5 group. By default the last one
        that holds images.
    """
    path = Path(path)
    kind = file_kind(path)
    if kind in _NOT_RAW:
        raise RawSnrError(f"{path} {_NOT_RAW[kind]}.")
    with reading(path):
        if kind == "twix":
            from rawsnr.io.twix import read_twix

            scans = read_twix(path)
        elif kind == "hdf5":
            from rawsnr.io.mrd_hdf5 import read_hdf5

            scans = read_hdf5(path)
        else:
            from rawsnr.io.mrd_stream import read_stream

            scans = read_stream(path)
    return _choose(path, scans, measurement)


def _choose(path: Path, scans: dict[str, Scan], wanted: str | int | None) -> Scan:
    names = list(scans)
    imaging = [
        name
        for name, scan in scans.items()
        if len(image_lines(scan.lines)) and not scan.header.prescan
    ]
    warnings: tuple[str, ...] = ()
    if wanted is None:
        chosen = (imaging or names)[-1]
        if len(imaging) > 1:
            warnings = (
                f"{path} holds several measurements with image lines ({', '.join(imaging)}); "
                f"{chosen} is used. --measurement chooses another.",
            )
    else:
        numbered = {str(number): name for number, name in enumerate(names, 1)}
        chosen = str(wanted) if str(wanted) in scans else numbered.get(str(wanted), "")
        if not chosen:
            raise RawSnrError(f"{path} has no measurement {wanted}. It has: {', '.join(names)}.")
    scan = scans[chosen]
    # The nearest earlier measurement comes first: it is the one that the scanner depends on.
    position = names.index(chosen)
    others = [scans[name] for name in names[:position][::-1] + names[position + 1 :]]
    companions = tuple(
        other
        for other in others
        if len(noise_lines(other.lines))
        and (other.header.prescan or not len(image_lines(other.lines)))
    )
    return replace(scan, companions=companions, warnings=scan.warnings + warnings)
