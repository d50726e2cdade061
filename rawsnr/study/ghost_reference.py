"""Where an EPI series takes its ghost correction from, which may be a separate scan."""

from dataclasses import replace

import numpy as np

from rawsnr.errors import require
from rawsnr.recon.epi.reference_ghost import reference_ghost
from rawsnr.recon.series import Series
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.lines import Kind, most_common
from rawsnr.study.options import Options, Source
from rawsnr.warning import WarningKind, WarningLog

_MOST_LINES = 512


def with_ghost_source(series: Series, options: Options, warnings: WarningLog) -> Series:
    """`series` with a record of where its ghost correction comes from.

    With --ghost-reference the correction is measured here. Otherwise the navigators, or failing
    those the image, give it later. A series that is not EPI is returned as it is.
    """
    if options.ghost_reference is not None:
        return _from_reference(series, options.ghost_reference, options)
    if not series.plan.is_epi:
        return series
    has_navigators = all(excitation.frames.has_navigators for excitation in series.plan.excitations)
    if not has_navigators:
        warnings.add(
            WarningKind.METHOD_LIMIT,
            f"{series.name} is EPI without usable navigator lines, so its ghost is corrected from "
            "the image itself, once for the whole run.",
        )
    note = Assumption(
        "ghost", "linear in x", "navigators" if has_navigators else "the image itself"
    )
    return replace(series, assumptions=(*series.assumptions, note))


def _from_reference(series: Series, source: Source, options: Options) -> Series:
    """`series` with a ghost phase for each slice, from `source`: EPI without phase encoding.

    A slice that the reference lacks takes the phase of the reference's first slice.
    """
    require(series.plan.is_epi, f"{series.name} is not EPI. Leave out --ghost-reference.")
    source = options.open_aside(source, unencoded=True)
    require(
        not source.header.unsupported or source.paths,
        f"{source.name} holds {source.header.unsupported} data, and is no ghost reference.",
    )
    require(
        not source.header.pulseq,
        f"{source.name} is a Pulseq scan whose sequence is not beside it. Add it with --seq.",
    )
    lines = source.lines
    usable = np.flatnonzero(lines["kind"] < Kind.NOISE)
    require(
        len(usable), f"{source.name} holds no readouts. Give an EPI scan without phase encoding."
    )
    usable = usable[lines["samples"][usable] == most_common(lines["samples"][usable])]
    ghosts = []
    for excitation in series.plan.excitations:
        slice_lines = usable[lines["slice"][usable] == excitation.counter]
        slice_lines = (
            slice_lines
            if len(slice_lines)
            else usable[lines["slice"][usable] == lines["slice"][usable[0]]]
        )
        ghosts.append(
            reference_ghost(source, slice_lines[:_MOST_LINES], series, excitation.offset_mm)
        )
    note = Assumption("ghost", "linear in x", source.name)
    return replace(series, ghosts=ghosts, assumptions=(*series.assumptions, note))
