"""Settle a multiband series' groups and shift from its counters, header and samples."""

from dataclasses import replace

import numpy as np

from rawsnr.errors import require
from rawsnr.recon.calibration.reference_motion import most_slide
from rawsnr.recon.calibration.reference_scans import in_plane_references, single_band
from rawsnr.recon.epi.image_ghost import without_ghost
from rawsnr.recon.series import Series
from rawsnr.recon.unfold.bands import Bands, Claims, agrees, find_bands
from rawsnr.recon.unfold.references import Reference
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.facts import USER
from rawsnr.warning import WarningKind, WarningLog

_CENTRAL_ROWS = 12  # on each side
_SAMPLES = "the samples"


def bands_of(series: Series, warnings: WarningLog) -> Bands | None:
    """Which slices a multiband series excites together, and their shift; None if it is not one.

    They are found by matching its central lines to those of its single-band reference. A header or
    counters that say otherwise are warned of.
    """
    plan = series.plan
    if plan.single_band is None:
        return None
    row_step = plan.lattice.rows
    for frames in (excitation.frames for excitation in plan.excitations if plan.is_epi):
        require(
            np.all(np.diff(frames.entries["sweep"][slice(*frames.spans[0, 0, 0])] % 2)),
            f"{series.name} is multiband EPI in several shots, which rawsnr cannot separate.",
        )
    reach = _CENTRAL_ROWS * row_step
    single_band_lines = [
        without_ghost(images, 0).hybrid(0, reach)[0]
        for images in single_band(series, None).fourier.unfiltered_images
    ]
    collapsed = [
        replace(images, ghost_known=images.ghosts is not None)
        for images in series.fourier.unfiltered_images
    ]
    collapsed = [without_ghost(images, plan.example) for images in collapsed]
    in_plane = [
        (rows, lines[0]) for rows, lines in map(Reference.lines, in_plane_references(series))
    ]
    central = [images.hybrid(plan.example, reach)[0] for images in collapsed]
    bands = find_bands(series.name, central, single_band_lines, in_plane, _claims(series), row_step)
    _compare_with_claims(series, bands, warnings)
    return bands


def layout_notes(series: Series, bands: Bands) -> tuple[Assumption, ...]:
    """Where the groups and the shift came from, and whether the samples confirm them."""
    groups_origin = "the slice counters" if _follows_counters(series, bands) else _SAMPLES
    shift_origin = USER if series.scan.facts.fov_shift else "the header"
    return (
        Assumption(
            "multiband groups", sorted(bands.groups), groups_origin, bands.groups_confirmed or None
        ),
        Assumption(
            "multiband shift",
            float(bands.shift),
            shift_origin if _follows_header(series, bands) else _SAMPLES,
            bands.shift_confirmed or None,
        ),
    )


def _claims(series: Series) -> Claims:
    """What the file states: each group's first slice by its counter, and the header's shift."""
    plan = series.plan
    assert plan.single_band is not None
    place_of = {excitation.counter: z for z, excitation in enumerate(plan.single_band.excitations)}
    slices = [place_of.get(excitation.counter) for excitation in plan.excitations]
    return Claims(slices, series.scan.header.fov_shift, most_slide(series.grid))


def _follows_counters(series: Series, bands: Bands) -> bool:
    """Whether the groups that were found start at the slices that the counters name."""
    return _claims(series).groups() == [group[0] for group in bands.groups]


def _follows_header(series: Series, bands: Bands) -> bool:
    """Whether the header states a shift between bands, and it agrees with the one found."""
    stated = series.scan.header.fov_shift
    return stated is not None and agrees(bands.shift, stated, series.plan.lattice.rows)


def _compare_with_claims(series: Series, bands: Bands, warnings: WarningLog) -> None:
    """Warn where `bands` contradict the file or are uncertain; refuse a wrong stated shift."""
    plan, header, facts = series.plan, series.scan.header, series.scan.facts
    apart = f"{abs(bands.shift)} of the field of view apart"
    is_overruled = header.fov_shift and not _follows_header(series, bands)
    if facts.fov_shift and is_overruled:
        reason = f"is contradicted by its samples, which show bands {apart}. Leave it out."
        raise facts.refusal("fov_shift", series.name, reason)
    if header.bands not in (1, plan.bands) or is_overruled:
        warnings.add(
            WarningKind.CORRECTED,
            f"{series.name}: its header states {header.bands} bands"
            + (f" and a shift factor of {header.fov_shift}" if header.fov_shift else "")
            + f", but the data show {plan.bands} bands, {apart}. The data are followed.",
        )
    if _claims(series).groups() and not _follows_counters(series, bands):
        warnings.add(
            WarningKind.CORRECTED,
            f"{series.name}: its slice counters do not name the groups that its samples show. The "
            "samples are followed. Check the order of the slices in the images.",
        )
    if bands.fits_poorly:
        warnings.add(
            WarningKind.POSSIBLE_ALIASING,
            f"{series.name}: its single-band reference leaves {bands.residual:.0%} of its volumes "
            "unexplained, as after a large move or a new shim. Expect aliasing between slices.",
        )
    if not bands.direction_known:
        warnings.add(
            WarningKind.UNFOLDING,
            f"{series.name}: its samples hardly show which way its bands, {apart}, are shifted. "
            "Check in the images that no slice is displaced along the phase axis.",
        )
