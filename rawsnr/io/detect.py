"""Recognise a file by its content."""

import os
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from rawsnr.errors import RawSnrError
from rawsnr.io.unread import refuse_unread

PathLike = str | os.PathLike[str]

RAW_KINDS = ("twix", "hdf5", "stream")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_PACKED = r"(\.(gz|bz2|zst))?$"
# Formats that nibabel tells apart by name, and the data files that have a header beside them.
_IMAGE_NAME = re.compile(r"\.(nii\.(bz2|zst)|hdr|mgh|mgz|mnc|head|par)" + _PACKED, re.IGNORECASE)
_DATA_NAME = re.compile(r"\.(img|brik|rec|cfl)" + _PACKED, re.IGNORECASE)
_HEADER_SUFFIX = {"img": ".hdr", "brik": ".head", "rec": ".par", "cfl": ".hdr"}
_SCAN_ARCHIVE = {"ArchiveMetaData", "DownloadData.xml", "OriginalHeader.xml"}
_FROM_DICOM = (
    "Export the raw data (TWIX .dat) on the scanner; for `kappa` and `stability`, images converted "
    "to NIfTI (with dcm2niix) also work"
)
_FROM_GE = "which rawsnr does not read. Convert it to ISMRMRD with ge_to_ismrmrd"
ONLY_IMAGES = (
    "is an ISMRMRD file that holds only reconstructed images, not raw k-space. Give the file that "
    "they were made from; for `kappa`, `stability` and masks, images saved as NIfTI also work"
)
_NOT_RAW = {
    "mrd_images": ONLY_IMAGES,
    "dicom": f"is a DICOM image, not raw k-space. {_FROM_DICOM}",
    "image": "is a NIfTI image or the like, not raw k-space. This command needs TWIX or ISMRMRD "
    "data",
    "bart": "is a BART array, which does not describe its acquisition. Load it in Python with "
    "BART's `cfl.readcfl` and use `Scan.from_arrays`",
    "pulseq": "is a Pulseq sequence, which holds no samples. Give the raw data (TWIX or ISMRMRD) "
    "that the scanner acquired with it",
    "mrd2": "is MRD version 2, and rawsnr reads version 1 (ISMRMRD). Convert it with "
    "mrd_to_ismrmrd, from the MRD tools",
    "pfile": f"is a GE P-file, {_FROM_GE}",
    "scanarchive": f"is a GE ScanArchive, {_FROM_GE}",
    "npz": "is a NumPy archive or ZIP file, not raw k-space. Give a TWIX or ISMRMRD file",
    "gzip": "is compressed. Unpack it first",
    "matlab": "is a MATLAB file. Load its k-space in Python and use `Scan.from_arrays`",
    "unknown": "is neither TWIX nor ISMRMRD raw data, or its start is damaged. Export it again",
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name what no command reads, and turn the system's refusals into messages with a remedy."""
    try:
        refuse_unread(path)
        if path.is_dir():
            if _holds_dicom(path):
                raise RawSnrError(f"{path} is a folder of DICOM images. {_FROM_DICOM}.")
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
        # Bare voxels can look like anything, so their header speaks for them.
        if (header := header_beside(path)) is not None and not is_nifti(start):
            return file_kind(header)
        kind = _marked_kind(start, _is_hdf5(file))
    if kind == "hdf5":
        return "image" if path.suffix.lower() == ".mnc" else kind
    return "image" if kind in ("unknown", "gzip") and _IMAGE_NAME.search(path.name) else kind


def header_beside(path: Path) -> Path | None:
    """The header file of a data file that has none of its own."""
    if (match := _DATA_NAME.search(path.name)) is None:
        return None
    stem, suffix = path.name[: match.start()], _HEADER_SUFFIX[match[1].lower()]
    names = (stem + case + end for end in ("", match[2] or "") for case in (suffix, suffix.upper()))
    return next((each for name in names if (each := path.with_name(name)).is_file()), None)


def _marked_kind(start: bytes, is_hdf5: bool) -> str:
    if start.startswith(b"\x1f\x8b\x08"):
        import zlib

        try:
            inside = zlib.decompressobj(31).decompress(start, 540)
        except zlib.error:
            return "unknown"
        return "image" if is_nifti(inside) else "gzip"
    signatures = {
        "matlab": start.startswith(b"MATLAB"),
        "hdf5": is_hdf5,
        "dicom": _is_dicom(start),
        "image": is_nifti(start),
        "mrd2": start.startswith(b"yardl"),
        "pfile": any(start.startswith(b"GE_MED_NMR", at) for at in (34, 110)),  # by revision
        "bart": start.startswith(b"# Dimensions"),
        "pulseq": re.match(rb"(\xef\xbb\xbf)?(# Pulseq|(\s|#.*\n)*\[VERSION\])", start),
        "npz": start.startswith(b"PK\x03\x04"),
        "mrd_images": re.match(rb"\xfe\x03[\1\2]\0[\1-\x08]\0", start),  # id, version, data type
        "stream": _is_stream(start),
        "twix": _is_twix(start),
    }
    return next((kind for kind, found in signatures.items() if found), "unknown")


def _is_hdf5(file: BinaryIO) -> bool:
    """The signature is at the start, or behind a user block of 512·2ⁿ bytes."""
    size = os.fstat(file.fileno()).st_size
    for at in (0, *(2**n for n in range(9, size.bit_length()))):
        file.seek(at)
        if file.read(8) == _HDF5_SIGNATURE:
            return True
    return False


def _is_dicom(start: bytes) -> bool:
    # Without the preamble, a file starts with group 8 and soon names a DICOM UID.
    return start[128:132] == b"DICM" or (start[:2] == b"\x08\0" and b"1.2.840.10008." in start)


def _holds_dicom(folder: Path) -> bool:
    """Judged by its first files, down to the depth of patient, study and series."""
    for pattern in ("*", "*/*", "*/*/*", "*/*/*/*"):
        entries = list(islice(folder.glob(pattern), 32))
        files = [each for each in entries if each.is_file() and os.access(each, os.R_OK)]
        found = 0
        for each in files:
            with each.open("rb") as file:
                found += _is_dicom(file.read(512))
        if found or len(files) == len(entries) or len(entries) == 32:
            return 2 * found >= max(len(files), 1)
    return False


def _is_scan_archive(path: Path) -> bool:
    """Only the root's names are read, which takes under a millisecond."""
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            return any(file.id.links.exists(name.encode()) for name in _SCAN_ARCHIVE)
    except (OSError, KeyError, ValueError, RuntimeError):
        return False  # the ISMRMRD reader explains damage


def is_nifti(start: bytes) -> bool:
    """Whether these are the first bytes of a single-file NIfTI."""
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
    if kind == "hdf5" and _is_scan_archive(path):
        kind = "scanarchive"
    if kind not in RAW_KINDS:
        raise RawSnrError(f"{path} {_NOT_RAW[kind]}.")
    return kind
