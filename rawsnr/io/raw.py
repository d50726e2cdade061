"""Open a raw file as a `Scan`: the measurement to use, and those that hold its noise."""

from dataclasses import replace
from pathlib import Path

from rawsnr.errors import RawSnrError
from rawsnr.io.detect import PathLike, raw_kind, reading
from rawsnr.scan.lines import image_lines, noise_lines
from rawsnr.scan.model import Scan


def open_scan(path: PathLike, *, measurement: str | int | None = None) -> Scan:
    """Open a TWIX or ISMRMRD file read-only. Samples stay on disk until they are needed.

    Parameters
    ----------
    measurement : str or int
        In a file with several, its number from 1 or its HDF5 group. By default the last one
        that holds images.
    """
    path = Path(path)
    kind = raw_kind(path)
    with reading(path):
        if kind == "twix":
            from rawsnr.io.twix.reader import read_twix

            scans = read_twix(path)
        elif kind == "hdf5":
            from rawsnr.io.mrd.hdf5 import read_hdf5

            scans = read_hdf5(path)
        else:
            from rawsnr.io.mrd.stream import read_stream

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
