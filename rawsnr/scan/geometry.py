"""Lengths and positions that headers state in their own way."""

from dataclasses import replace

import numpy as np

from rawsnr.scan.assumption import Assumption
from rawsnr.scan.header import Header
from rawsnr.scan.model import Scan
from rawsnr.warning import WarningKind, WarningRecord

# No scanner images a field of view under 1.5 mm, and none has one over 1.5 m.
_METRES_BELOW = 1.5


def in_metres(fov: tuple[float, ...]) -> bool:
    return 0 < max(fov[:2]) < _METRES_BELOW


def with_table_move(scan: Scan, move_mm: np.ndarray) -> Scan:
    """Line positions count from the isocentre; images count from the landmark."""
    if not move_mm.any():
        return scan
    places = {n: replace(p, centre=p.centre + move_mm) for n, p in scan.placements.items()}
    note = Assumption("table move (mm, LPS)", move_mm.tolist(), "the header")
    return replace(scan, placements=places, assumptions=(*scan.assumptions, note))


def with_positions_in_mm(scan: Scan, fov_was_metres: bool) -> Scan:
    """Tiny positions are metres if the field of view was, or if the slices would overlap."""
    centres = np.array([place.centre for place in scan.placements.values()]).reshape(-1, 3)
    if not 0 < np.abs(centres).max(initial=0) < _METRES_BELOW:
        return scan
    spacing = np.linalg.norm(np.ptp(centres, axis=0)) / max(len(centres) - 1, 1)
    overlap = 0.5 < 1000 * spacing / (scan.header.fov_mm[2] or np.inf) < 20
    if not (overlap or fov_was_metres):
        return scan
    places = {
        n: replace(p, centre=1000 * p.centre, readout_offset_mm=1000 * p.readout_offset_mm)
        for n, p in scan.placements.items()
    }
    warning = f"{scan.name}: its slice positions are taken as metres."
    return replace(
        scan,
        placements=places,
        warning_records=(*scan.warning_records, WarningRecord(WarningKind.ASSUMED, warning)),
    )


def within_encoded_fov(header: Header) -> Header:
    """The header with its matrix cut to what was encoded. Beyond that the image only repeats."""
    matrix, fov, factors = list(header.matrix), list(header.fov_mm), list(header.oversampling)
    for axis, size in enumerate(header.matrix):
        if factors[axis] < 1 and (kept := int(size * factors[axis] + 0.01)):
            matrix[axis], fov[axis] = kept, fov[axis] * kept / size
            factors[axis] *= size / kept
    x, y, z = (max(factor, 1.0) for factor in factors)
    return replace(
        header,
        matrix=(matrix[0], matrix[1], matrix[2]),
        fov_mm=(fov[0], fov[1], fov[2]),
        oversampling=(x, y, z),
    )
