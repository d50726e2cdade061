"""Where a sequence's axes, slices and field of view lie on the scanner."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rawsnr.errors import require
from rawsnr.io.pulseq.series import alike
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.header import Placement
from rawsnr.scan.lines import ranks
from rawsnr.scan.model import Scan
from rawsnr.warning import WarningKind, WarningLog, WarningRecord

# Pulseq's x, y and z oppose the header's directions; docs/pulseq.md gives the evidence.
_SIEMENS_SIGNS = "---"
# The header's direction (read, phase or slice) that each of x, y and z is played along.
_MAPPINGS = {"TRA": (0, 1, 2), "SAG": (2, 1, 0), "COR": (1, 2, 0)}
_SAME_PLACE_MM = 0.02
UNCONFIRMED = "Pulseq's demos; no real file has confirmed it"


@dataclass(frozen=True, eq=False)
class Orientation:
    """Arrays have one entry for each of the sequence's x, y and z."""

    signs: np.ndarray
    header_axes: np.ndarray
    in_header: np.ndarray  # (3, 3): each axis, after any rotation, along the header's directions
    assumptions: tuple[Assumption, ...]
    warnings: tuple[WarningRecord, ...]


def orient(
    scan: Scan, definitions: dict[str, Any], rotation: np.ndarray, stated_signs: str | None
) -> Orientation:
    signs = stated_signs or (_SIEMENS_SIGNS if scan.header.siemens else "+++")
    notes = [Assumption("pulseq_signs", signs, "the user" if stated_signs else "Pulseq's default")]
    mapping = str(definitions.get("OrientationMapping", "TRA")).strip().upper()
    require(
        mapping in _MAPPINGS,
        f"{scan.name}: its sequence has the OrientationMapping {mapping:.20}, so its axes are "
        f"unknown. rawsnr knows {', '.join(_MAPPINGS)}.",
    )
    if mapping != "TRA":
        notes.append(Assumption("orientation mapping", mapping, UNCONFIRMED))
    if (percent := scan.header.gradient_percent) and set(percent) - {0, 100}:
        notes.append(Assumption("gradient scales (%)", list(percent), UNCONFIRMED))
    warnings = WarningLog()
    if scan.header.siemens and not stated_signs:
        warnings.add(
            WarningKind.GEOMETRY,
            f"{scan.name}: Pulseq's x, y and z are taken to oppose the scanner's axes, as they do "
            "by default. A site can change that, so check it once with a marker, and then state "
            "it with --assume pulseq_signs=---.",
        )
    numbers = np.array([1 if sign == "+" else -1 for sign in signs])
    header_axes = np.array(_MAPPINGS[mapping])
    in_header = rotation * np.outer(numbers, numbers) @ np.eye(3)[header_axes]
    return Orientation(numbers, header_axes, in_header, tuple(notes), tuple(warnings))


def field_of_view(
    scan: Scan, definitions: dict[str, Any], orientation: Orientation, scales: np.ndarray
) -> tuple[np.ndarray, float]:
    """In mm, along x, y and z, and the slices' thickness or 0. A weaker gradient widens them."""
    fov = np.resize(np.array(definitions.get("FOV", 0.0), float), 3).clip(0)
    in_protocol = np.array(scan.header.fov_mm)[orientation.header_axes]
    # Files before version 1.4 may state millimetres.
    fov = np.where(fov > 0, fov * (1000 if fov.max() < 2 else 1), in_protocol)
    thickness = 1000 * float(np.ravel(definitions.get("SliceThickness", 0.0))[0])
    return fov / scales, thickness / scales[2]


def slice_numbers(depth_mm: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each line's slice, by where its pulse selects; by label if all select one place."""
    numbers = alike(depth_mm, _SAME_PLACE_MM)
    return numbers if numbers.any() else ranks(labels - labels.min())


def place_slices(
    scan: Scan, counters: np.ndarray, depth_mm: np.ndarray, axes: np.ndarray, shift_mm: np.ndarray
) -> tuple[dict[int, Placement], list[Assumption]]:
    """Each slice's placement, from its counter in the scan and the depth that its pulse selects.

    The rows of `axes` are the image's axes along the header's directions, and `shift_mm` moves
    the field of view along the first two.
    """
    first = next(iter(scan.placements.values()), Placement(np.zeros(3), np.zeros((3, 3)), 0.0))
    directions = axes @ first.directions
    centres = np.array([scan.placements.get(int(counter), first).centre for counter in counters])
    offsets, notes = depth_mm[:, None] * directions[2], []
    if np.ptp(centres, axis=0).max() > _SAME_PLACE_MM:
        # The interpreter has added each slice's offset to its header, so it must not count twice.
        notes.append(Assumption("slice positions", "each line's header has its own", UNCONFIRMED))
        if np.ptp(depth_mm) > _SAME_PLACE_MM:
            centres = centres.mean(axis=0) + offsets - offsets.mean(axis=0)
    else:
        centres = centres + offsets
    if shift_mm.any():
        origin = "the ADCs' frequency and phase; no real file has confirmed it"
        notes.append(Assumption("shift of the field of view (mm)", shift_mm.tolist(), origin))
    centres = centres + shift_mm @ directions[:2]
    return {n: Placement(centre, directions, 0.0) for n, centre in enumerate(centres)}, notes
