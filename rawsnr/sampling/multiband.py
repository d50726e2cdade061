"""Tell a multiband scan's single-band reference from its collapsed volumes."""

from dataclasses import replace

import numpy as np

from rawsnr.errors import require
from rawsnr.scan.lines import Kind, combined, image_lines, most_common, occurrences
from rawsnr.scan.model import Scan


def split_multiband(scan: Scan) -> tuple[Scan, Scan] | None:
    """The scan with only its reference as images, and with only the rest; None if single-band."""
    lines, header, imaging = scan.lines, scan.header, image_lines(scan.lines)
    if not len(imaging) or header.unsupported or header.prescan:
        return None
    slices = lines["slice"][imaging]
    is_single = (
        lines["single_band"][imaging] if lines["single_band"].any() else _by_counts(scan, imaging)
    )
    single = imaging[is_single]
    if not len(single):
        single = _calibration_as_reference(scan, imaging)
    if not len(single) and header.bands == 1:
        return None
    n_slices, n_groups = (
        len(np.unique(each)) for each in (lines["slice"][single], slices[~is_single])
    )
    require(
        0 < n_groups < n_slices and not n_slices % n_groups,
        f"{scan.name} is multiband (simultaneous multi-slice), but holds {n_slices} single-band "
        f"reference slices for {n_groups} collapsed ones, which cannot be separated. Export the "
        "scan whole, with its reference.",
    )
    # A navigator belongs to the train that follows it.
    navigators = np.flatnonzero(lines["kind"] == Kind.NAVIGATOR)
    following = np.searchsorted(imaging, navigators).clip(max=len(imaging) - 1)
    alone, collapsed = lines.copy(), lines.copy()
    alone["kind"][np.r_[imaging[~is_single], navigators[~is_single[following]]]] = Kind.OTHER
    collapsed["kind"][np.r_[imaging[is_single], navigators[is_single[following]]]] = Kind.OTHER
    alone["kind"][single[alone["kind"][single] == Kind.REFERENCE]] = Kind.IMAGE_AND_REFERENCE
    if not is_single.any():
        alone["kind"][alone["kind"] == Kind.REFERENCE_NAVIGATOR] = Kind.NAVIGATOR
    alone["last"][single[-1]] = True
    # The reference gives the geometry. Without any, the collapsed slices stay one stack.
    nowhere = {n: replace(place, centre=np.zeros(3)) for n, place in scan.placements.items()}
    return (
        replace(
            scan,
            lines=alone,
            header=replace(header, n_repetitions=None, last_line=None, n_slices=None),
        ),
        replace(scan, lines=collapsed, header=replace(header, n_slices=None), placements=nowhere),
    )


def _by_counts(scan: Scan, imaging: np.ndarray) -> np.ndarray:
    """Without flags: the first volume has a train for every slice, and later ones for a few."""
    lines, none = scan.lines, np.zeros(len(imaging), bool)
    slices, repetitions = lines["slice"][imaging], lines["repetition"][imaging]
    opening = np.flatnonzero(repetitions == repetitions.min())
    present, echoes = np.unique(slices[opening]), lines["echo"][imaging[opening]]
    if len(present) < 2 or echoes.max() >= 256:
        return none
    counts = np.zeros((int(present[-1]) + 1, echoes.max() + 1), int)
    np.add.at(counts, (slices[opening], echoes), 1)
    least, is_single = counts[present].min(axis=0), none.copy()
    is_single[opening] = occurrences(combined(slices[opening], echoes)) < least[echoes]
    rest = np.bincount(slices[~is_single])
    rest = rest[rest > 0]
    if not 0 < len(rest) < len(present) or not least.any():
        return none
    # An abort also leaves slices out, but only of the last volume.
    doubled = np.sum(~is_single[opening]) >= 0.9 * len(rest) * least.max()
    goes_on = rest.min() > 1.5 * least.sum()
    rows = lines["line"][imaging]
    if np.isin(rows[~is_single], rows[is_single]).mean() < 0.9:  # the first volume was cut short
        return none
    fits = not len(present) % len(rest) and (doubled or goes_on)
    return is_single if fits or (scan.header.bands > 1 and rest.min() >= least.max()) else none


def _calibration_as_reference(scan: Scan, imaging: np.ndarray) -> np.ndarray:
    """ISMRMRD's own way: calibration lines for slices that the images have collapsed."""
    lines = scan.lines
    flagged = np.flatnonzero(lines["kind"] == Kind.REFERENCE)
    n_slices, n_groups = (len(np.unique(lines["slice"][each])) for each in (flagged, imaging))
    if n_slices <= n_groups or n_slices % n_groups:
        return flagged[:0]
    rows = np.unique(lines["line"][imaging])
    step = most_common(np.diff(rows)) if len(rows) > 1 else 1
    return flagged[lines["line"][flagged] % step == rows[0] % step]
