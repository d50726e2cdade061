"""Open a raw file as a `Scan`: the measurement to use, and those that hold its noise."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rawsnr.arguments import checks_arguments
from rawsnr.errors import RawSnrError
from rawsnr.io.detect import PathLike, raw_kind, reading
from rawsnr.runtime.ahead import may_be_done_ahead
from rawsnr.scan.facts import Assume, Facts
from rawsnr.scan.lines import image_lines, noise_lines
from rawsnr.scan.model import Scan, with_facts
from rawsnr.warning import WarningKind, WarningLog

Sequences = PathLike | Sequence[PathLike] | None


@checks_arguments
def open_scan(
    path: PathLike,
    *,
    measurement: str | int | None = None,
    seq: Sequences = None,
    assume: Assume = None,
) -> Scan:
    """Open a TWIX or ISMRMRD file read-only. Samples stay on disk until they are needed.

    Parameters
    ----------
    measurement : str or int
        In a file with several, its number from 1 or its HDF5 group. By default the last one
        that holds images. `NAME:encoding-2` is a further encoding space of one.
    seq : path, or several
        The Pulseq sequence. By default the `.seq` beside the scan whose hash matches.
    assume : dict
        Facts that the file does not prove, such as `{"tr": 2.0}`. They stay with the scan.
    """
    facts = Facts.parse(assume)
    scan = with_own_sequence(read_headers(path, measurement), seq, signs=facts.pulseq_signs)
    return with_facts(scan, facts)


def with_own_sequence(
    scan: Scan,
    seq: Sequences,
    strict: bool = True,
    unencoded: bool = False,
    signs: str | None = None,
) -> Scan:
    """The scan as its Pulseq sequence describes it, if it has one."""
    given = [Path(each) for each in ([seq] if isinstance(seq, str | os.PathLike) else seq or ())]
    if not given and not scan.header.sequence_hash:
        return scan
    from rawsnr.io.pulseq.reader import with_sequence

    return with_sequence(scan, given, strict, unencoded, signs)


@may_be_done_ahead
def read_headers(path: PathLike, measurement: str | int | None = None) -> Scan:
    """One measurement of a file, without any Pulseq sequence. See `open_scan`."""
    return _choose(Path(path), read_measurements(path), measurement)


@may_be_done_ahead
def read_measurements(path: PathLike) -> dict[str, Scan]:
    """All measurements of a file, by name."""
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
    return scans


def _choose(path: Path, scans: dict[str, Scan], wanted: str | int | None) -> Scan:
    names = list(scans)
    imaging = [
        name
        for name, scan in scans.items()
        if len(image_lines(scan.lines)) and not scan.header.prescan
    ]
    warnings, space = WarningLog(), ""
    if wanted is None:
        chosen = (imaging or names)[-1]
        if len(imaging) > 1:
            warnings.add(
                WarningKind.LEFT_OUT,
                f"{path} holds several measurements with image lines ({', '.join(imaging)}); "
                f"{chosen} is used. --measurement chooses another.",
            )
    else:
        numbered = {str(number): name for number, name in enumerate(names, 1)}
        choices = {name: (name, "") for name in names}
        choices |= {f"{n}:{each}": (n, each) for n in names for each in scans[n].alternatives}
        found = choices.get(str(wanted)) or choices.get(numbered.get(str(wanted), ""))
        if found is None:
            raise RawSnrError(f"{path} has no measurement {wanted}. It has: {', '.join(choices)}.")
        chosen, space = found
    scan = scans[chosen].alternatives.get(space, scans[chosen])
    if spaces := list(scan.alternatives):
        warnings.add(
            WarningKind.LEFT_OUT,
            f"{path} has images in {len(spaces)} encoding spaces, and the first is used. For "
            f"another, give --measurement {chosen}:{spaces[1]}.",
        )
    # Unless the header says otherwise, the scanner depends on the nearest earlier measurement.
    position = names.index(chosen)
    others = [scans[name] for name in names[:position][::-1] + names[position + 1 :]]
    with_noise = [other for other in others if len(noise_lines(other.lines))]
    named = [other for other in with_noise if scan.header.depends_on(other.header)]
    companions = named or [
        other for other in with_noise if other.header.prescan or not len(image_lines(other.lines))
    ]
    return replace(
        scan, companions=(*companions,), warning_records=(*scan.warning_records, *warnings)
    )
