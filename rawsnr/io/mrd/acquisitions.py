"""What the two ISMRMRD containers share: acquisition headers as a table of lines."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from rawsnr.io.mrd.header import describe, encoded_voxels, is_siemens, limit, parse_xml, table_move
from rawsnr.io.mrd.noncartesian import TrajIndex, TrajReader
from rawsnr.io.mrd.trajectory import Courses, leaves_its_row
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.geometry import (
    in_metres,
    with_positions_in_mm,
    with_table_move,
    within_encoded_fov,
)
from rawsnr.scan.header import Placement
from rawsnr.scan.lines import LINE, Kind, classify, image_lines, most_common
from rawsnr.scan.model import Scan
from rawsnr.scan.stores import LineStore
from rawsnr.warning import WarningKind, WarningLog, WarningRecord

_NOISE, _REFERENCE, _ALSO_IMAGE, _REVERSE, _NAVIGATOR, _LAST, _SURFACE_COIL = (
    1 << (flag - 1) for flag in (19, 20, 21, 22, 24, 25, 29)
)
# Motion navigators, feedback, dummy scans and phase stabilisation.
_NOT_IMAGE = sum(1 << (flag - 1) for flag in (23, 26, 27, 28, 30, 31))
_REFERENCES = (Kind.REFERENCE, Kind.REFERENCE_NAVIGATOR)
_MOST_SPACES = 16
_FIELDS = {
    "samples": "number_of_samples",
    "channels": "active_channels",
    "centre_sample": "center_sample",
    "discard_pre": "discard_pre",
    "discard_post": "discard_post",
    "ticks": "acquisition_time_stamp",
    "dwell_us": "sample_time_us",
}
_COUNTERS = {
    "line": "kspace_encode_step_1",
    "partition": "kspace_encode_step_2",
    "echo": "contrast",
    **{name: name for name in ("slice", "phase", "repetition", "set", "average")},
}


class Batch(NamedTuple):
    heads: np.ndarray
    offsets: np.ndarray  # in the store
    # For those that have one: the index, the place for a `TrajReader`, and the values.
    trajectories: Iterable[tuple[int, int, np.ndarray]] = ()


def assemble(
    path: Path,
    container: str,
    xml: bytes,
    batches: Iterable[Batch],
    store: LineStore,
    traj_reader: TrajReader,
    problems: list[str],
) -> Scan:
    """The scan of the first encoding space with images, and the others as its `alternatives`.

    `problems` is read once the batches are used up, so their reader may add to it.
    """
    root = parse_xml(path, xml)
    placements: dict[int, dict[int, Placement]] = defaultdict(dict)
    tables, spaces, courses, count = [np.zeros(0, LINE)], [np.zeros(0, int)], Courses(), 0
    traj_index, turning = TrajIndex(traj_reader), set[int]()  # the spaces of spokes or spirals
    for batch in batches:
        tables.append(_tabulate(batch.heads, batch.offsets, is_siemens(root), placements))
        spaces.append(batch.heads["encoding_space_ref"].copy())
        for index, place, values in batch.trajectories:
            if not values.size:
                continue
            traj_index.add(count + index, place, values)
            if (in_space := int(spaces[-1][index])) not in turning:
                if leaves_its_row(tables[-1][index], values):
                    turning.add(in_space)
                else:
                    courses.add(count + index, tables[-1][index], values)
        count += len(batch.heads)
    lines, space = np.concatenate(tables), np.concatenate(spaces)
    used = np.flatnonzero(np.bincount(space[image_lines(lines)]))[:_MOST_SPACES].tolist() or [0]
    encodings, scans = root.findall("encoding") or [Element("encoding")], {}
    for number in used:
        own = lines.copy() if len(used) > 1 else lines
        is_other = (space != number) & np.isin(space, used) & (own["kind"] != Kind.NOISE)
        own["kind"][is_other & ~np.isin(own["kind"], _REFERENCES)] = Kind.OTHER
        encoding = encodings[min(number, len(encodings) - 1)]
        # A multiband scan's reference may have a space of its own, and it alone has every slice.
        places = [placements[number], *(each for n, each in placements.items() if n not in used)]
        scan = _scan(path, root, encoding, container, own, store, max(places, key=len))
        damage = tuple(
            WarningRecord(WarningKind.INCOMPLETE_FILE, f"{path} {problem}.") for problem in problems
        )
        scan = replace(scan, complete=not problems, warning_records=damage + scan.warning_records)
        in_rows = None if number in turning else courses.applied(scan)
        scans[f"encoding-{number + 1}"] = in_rows or traj_index.applied(
            scan, encoded_voxels(encoding)
        )
    first = next(iter(scans.values()))
    return replace(first, alternatives=scans) if len(scans) > 1 else first


def _scan(
    path: Path,
    root: Element,
    encoding: Element,
    container: str,
    lines: np.ndarray,
    store: LineStore,
    placements: dict[int, Placement],
) -> Scan:
    imaging = image_lines(lines)
    for counter, step in (("line", 1), ("partition", 2)):
        name = f"kspace_encoding_step_{step}"
        highest = limit(encoding, name, "maximum")
        # Limits that the lines overrun are stale, as in converted Pulseq scans.
        fresh = highest is None or lines[counter][imaging].max(initial=0) <= highest + 1
        centre = lines[f"centre_{counter}"]
        centre[centre == 0] = (limit(encoding, name, "center") or 0) if fresh else 0
    n_samples = most_common(lines["samples"][imaging]) if len(imaging) else 0
    stated = describe(root, encoding, container, n_samples)
    warnings, notes = WarningLog(), []
    if was_metres := in_metres(stated.fov_mm):
        x, y, z = (
            1000 * size if size < 0.5 or axis < 2 else size
            for axis, size in enumerate(stated.fov_mm)
        )
        warnings.add(
            WarningKind.ASSUMED,
            f"{path}: a field of view of {stated.fov_mm[0]:g} is taken as metres.",
        )
        notes.append(Assumption("unit of length", "metres", "the field of view's size"))
        stated = replace(stated, fov_mm=(x, y, z))
    header = within_encoded_fov(stated)
    if header.matrix != stated.matrix and len(imaging):
        shown, kept = ("×".join(f"{v:.4g}" for v in each.fov_mm) for each in (stated, header))
        warnings.add(
            WarningKind.GEOMETRY,
            f"{path} asks to show {shown} mm, but encodes a smaller field of view. The maps cover "
            f"{kept} mm, and anything beyond that is folded in.",
        )
    scan = Scan(str(path), header, lines, store, placements, (), True, (*warnings,), (*notes,))
    return with_table_move(with_positions_in_mm(scan, was_metres), table_move(root))


def _tabulate(
    heads: np.ndarray,
    offsets: np.ndarray,
    siemens: bool,
    placements: dict[int, dict[int, Placement]],
) -> np.ndarray:
    lines = np.zeros(len(heads), LINE)
    lines["offset"] = offsets
    for ours, theirs in _FIELDS.items():
        lines[ours] = heads[theirs]
    for ours, theirs in _COUNTERS.items():
        lines[ours] = heads["idx"][theirs]
    flags = np.ascontiguousarray(heads["flags"])

    def has(bits: int) -> np.ndarray:
        return flags & np.uint64(bits) != 0

    # The Siemens converter uses the surface-coil flag for image lines that need a gain.
    other = has(_NOT_IMAGE if siemens else _NOT_IMAGE | _SURFACE_COIL)
    lines["kind"] = classify(
        noise=has(_NOISE),
        navigator=has(_NAVIGATOR),
        reference=has(_REFERENCE),
        also_image=has(_ALSO_IMAGE),
        other=other,
    )
    lines["kind"][(lines["samples"] == 0) | (lines["channels"] == 0)] = Kind.OTHER
    lines["reversed"], lines["last"] = has(_REVERSE), has(_LAST)
    if siemens:
        lines["corrected"] = has(_SURFACE_COIL)
        lines["centre_line"], lines["centre_partition"] = heads["idx"]["user"][:, 5:7].T
    imaging = np.flatnonzero(lines["kind"] <= Kind.REFERENCE)
    keys = heads["encoding_space_ref"][imaging].astype(int) * 2**16 + lines["slice"][imaging]
    for key, first in zip(*np.unique(keys, return_index=True), strict=True):
        space, counter = divmod(int(key), 2**16)
        if counter not in placements[space]:
            head = heads[imaging[first]]
            with np.errstate(all="ignore"):
                centre = head["position"].astype(float)
                axes = np.array([head[f"{axis}_dir"] for axis in ("read", "phase", "slice")], float)
                placements[space][counter] = Placement(centre, axes, float(centre @ axes[0]))
    return lines
