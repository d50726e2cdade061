"""Settle a multiband series' groups and shift from its counters, header and samples."""

from dataclasses import replace

import numpy as np

from rawsnr.errors import require
from rawsnr.recon.image_ghost import without_ghost
from rawsnr.recon.reference_scans import in_plane_references, single_band
from rawsnr.recon.series import Series
from rawsnr.recon.unfold.bands import Bands, find_bands

_CENTRAL_ROWS = 12  # on each side


def bands_of(series: Series, warnings: list[str]) -> Bands | None:
    plan, header = series.plan, series.scan.header
    if plan.single_band is None:
        return None
    step, counters = plan.lattice.rows, [each.counter for each in plan.single_band.excitations]
    for frames in (each.frames for each in plan.excitations if plan.is_epi):
        require(
            np.all(np.diff(frames.entries["sweep"][slice(*frames.spans[0, 0, 0])] % 2)),
            f"{series.name} is multiband EPI in several shots, which rawsnr cannot separate.",
        )
    reach = _CENTRAL_ROWS * step
    singles = [
        without_ghost(each, 0).hybrid(0, reach)[0]
        for each in single_band(series, None).plain_sources
    ]
    collapsed = [
        replace(each, ghost_known=each.ghosts is not None) for each in series.plain_sources
    ]
    collapsed = [without_ghost(each, plan.example) for each in collapsed]
    in_plane = [
        (rows, lines[0]) for rows, lines in (each.lines() for each in in_plane_references(series))
    ]
    named = [
        counters.index(each.counter) if each.counter in counters else None
        for each in plan.excitations
    ]
    central = [each.hybrid(plan.example, reach)[0] for each in collapsed]
    bands = find_bands(series.name, central, singles, in_plane, named, step, header.fov_shift)
    stated = header.fov_shift or 0
    agrees = any(
        (abs(bands.shift) * step * n - step * sign) % n == 0
        for n in (stated, stated * step)
        for sign in (1, -1)
        if n
    )
    if series.scan.facts.fov_shift and not agrees:
        shown = f"which show bands {abs(bands.shift)} of the field of view apart"
        reason = f"is contradicted by its samples, {shown}. Leave it out."
        raise series.scan.facts.refusal("fov_shift", series.name, reason)
    if header.bands not in (1, plan.bands) or (stated and not agrees):
        warnings.append(
            f"{series.name}: its header states {header.bands} bands"
            + (f" and a shift factor of {stated}" if stated else "")
            + f", but the data show {plan.bands} bands, {abs(bands.shift)} of the field of view "
            "apart. The data are followed."
        )
    return bands
