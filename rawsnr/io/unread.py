"""Name sound data that rawsnr does not read, from any of its files or folders, with the way in."""

import re
import struct
from itertools import islice
from pathlib import Path

from rawsnr.errors import RawSnrError

_FROM_ARRAYS = "Load its k-space in Python{} and use `Scan.from_arrays`"
_PHILIPS_LIST = (
    "a Philips raw export (.data with .list)",
    _FROM_ARRAYS.format(" (the STD vectors, with the NOI vectors as noise)"),
)
_PHILIPS_LAB = (
    "a Philips raw scan (.raw with .lab and .sin)",
    "Convert it to ISMRMRD with philips_to_ismrmrd, or load its k-space in Python and use "
    "`Scan.from_arrays`",
)
_BRUKER = (
    "a Bruker ParaVision scan (a folder with acqp and method)",
    _FROM_ARRAYS.format(" (fid or rawdata.job0, for example with brukerapi)")
    + "; for `kappa` and `stability`, its images converted to NIfTI also work",
)
_VARIAN = (
    "a Varian or Agilent scan (fid with procpar)",
    _FROM_ARRAYS.format(" (for example with nmrglue)"),
)
_Format = tuple[str, str]  # what it is, and the way in

# Only a scanner's own files count, since users keep masks and converted scans beside them.
_BRUKER_FILE = re.compile(
    r"acqp(\.out)?|acqus?|method|(fid|rawdata)(\.(job\d+|nav\w*|orig|ref\w*|raw))?|ser|traj|2dseq"
    r"|reco|methreco|visu_pars|d3proc|procs|id|subject|pulseprogram|spnam\d+|configscan|specpar"
    r"|uxnmr\.\w+|adjstateper\w+"
)
_VARIAN_FILES = ("fid", "procpar", "text", "log")
_JCAMP = re.compile(rb"##TITLE=.*(Bruker|ParaVision)", re.DOTALL | re.IGNORECASE)
_PHILIPS_TITLE = b"# === DATA DESCRIPTION FILE"
# A PAR file has the same title, but names its entries in words, without these three counters.
_LIST_ENTRY = re.compile(rb"^\. +\d+ +\d+ +\d+ +\w", re.MULTILINE)
_SIN = re.compile(rb"^ ?\d\d \d\d \d\d: \w+ *:", re.MULTILINE)
_PROCPAR = re.compile(rb"\w+( \S+){10}\s*\n\d+ ")
_LFS = re.compile(rb"version https://(git-lfs|hawser)\.github\.com/spec/")
_MOST_ENTRIES = 256  # of a folder that are looked at


def refuse_unread(path: Path) -> None:
    """Raise an error if the path is another vendor's scan, or only stands in for a file."""
    is_folder = path.is_dir()
    start = b"" if is_folder else _start(path)
    if _LFS.match(start):
        raise RawSnrError(
            f"{path} is a Git LFS pointer: the file itself has not been downloaded. Run `git lfs "
            "pull` in its repository."
        )
    is_link = not start and path.is_symlink() and not path.exists()
    if start.startswith(b"/annex/objects/") or (is_link and "annex" in path.readlink().parts):
        raise RawSnrError(
            f"{path} is a git-annex pointer: the file itself has not been downloaded. Run "
            "`datalad get` or `git annex get` on it."
        )
    if found := _of_folder(path) if is_folder else _of_file(path, start):
        verb = "holds" if is_folder else "is part of"
        raise RawSnrError(f"{path} {verb} {found[0]}, which rawsnr does not read. {found[1]}.")


def _start(path: Path) -> bytes:
    """The first bytes; none if there is no readable file."""
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return file.read(4096)
    except OSError:
        return b""


def _beside(path: Path, suffix: str) -> bytes:
    return _start(path.with_suffix(suffix)) or _start(path.with_suffix(suffix.upper()))


def _is_varian_fid(start: bytes) -> bool:
    """Its header gives the size of a trace and of a block twice over."""
    if len(start) < 32:
        return False
    _, traces, points, point_bytes, trace_bytes, block_bytes, _, heads = struct.unpack_from(
        ">8i", start
    )
    sizes = points * point_bytes, traces * trace_bytes + 28 * heads
    return point_bytes in (2, 4) and points > 0 and (trace_bytes, block_bytes) == sizes


def _of_file(path: Path, start: bytes) -> _Format | None:
    if not path.is_file() or start.startswith(b"\x89HDF"):
        return None
    name, suffix = path.name.lower(), path.suffix.lower()
    if _PHILIPS_TITLE in start[:64] and _LIST_ENTRY.search(start):
        return _PHILIPS_LIST
    if suffix in (".data", ".list") and _PHILIPS_TITLE in _beside(path, ".list")[:64]:
        return _PHILIPS_LIST
    if suffix in (".raw", ".lab", ".sin"):
        settings = _beside(path, ".sin")
        if _SIN.search(settings) or (_beside(path, ".lab") and (settings or _beside(path, ".raw"))):
            return _PHILIPS_LAB
    if _is_varian_fid(start) or (name == "procpar" and _PROCPAR.match(start)):
        return _VARIAN
    if name in _VARIAN_FILES or _BRUKER_FILE.fullmatch(name):
        return _BRUKER if _JCAMP.match(start) else _of_scan_folder(path.absolute().parent)
    return None


def _of_scan_folder(folder: Path) -> _Format | None:
    """Of the folder of one scan, or of the folders of Bruker's reconstructions within it."""
    if _start(folder / "procpar") and (folder / "fid").exists():
        return _VARIAN
    owners = [
        folder,
        *(inner.parent for inner in (folder, folder.parent) if inner.name == "pdata"),
    ]
    for owner in owners:
        acqp = _start(owner / "acqp")
        if acqp and (_JCAMP.match(acqp) or _start(owner / "method")):
            return _BRUKER
    return None


def _of_folder(folder: Path) -> _Format | None:
    """Of a scan's folder, or of a study's folder that holds scans."""
    if found := _of_scan_folder(folder.absolute()):
        return found
    for entry in sorted(islice(folder.iterdir(), _MOST_ENTRIES)):
        if entry.suffix.lower() in (".list", ".lab", ".sin"):
            found = _of_file(entry, _start(entry))
        elif entry.is_dir():
            found = _of_scan_folder(entry)
        if found:
            return found
    return None
