"""Zeros that a converter stored in place of samples. They hold no noise, so they must not count."""

from dataclasses import replace

import numpy as np

from rawsnr.scan.lines import COUNTERS, Kind, image_lines
from rawsnr.scan.model import Scan

_DISCARDS = ("discard_pre", "discard_post")
_LEAST_ACQUIRED = 4
_MOST_LINES, _MOST_VALUES = 2**16, 2**25


def without_padding(scan: Scan) -> Scan:
    """The scan without the lines, partitions and line ends that are zero in every volume."""
    lines, imaging = scan.lines, image_lines(scan.lines)
    if not len(imaging) or scan.header.unsupported or scan.header.prescan:
        return scan
    found = []
    for counter in ("line", "partition"):
        (first, columns), (last, _) = (_zeros(scan, imaging, counter, end) for end in (0, -1))
        if len(empty := np.intersect1d(first, last)):
            lines = lines.copy()
            lines["kind"][imaging[np.isin(lines[counter][imaging], empty)]] = Kind.OTHER
            found.append(f"{len(empty)} {counter}s")
        if counter == "line" and any(columns):
            lines = lines.copy()
            alike = imaging[lines["samples"][imaging] == lines["samples"][imaging[0]]]
            mirrored = lines["reversed"][alike] != lines["reversed"][imaging[0]]
            for name, own, other in zip(_DISCARDS, columns, columns[::-1], strict=True):
                lines[name][alike] = np.maximum(lines[name][alike], np.where(mirrored, other, own))
            found.append(f"{sum(columns)} samples a line")
    if not found or np.array_equal(lines, scan.lines):
        return scan
    warning = f"{scan.name} stores zeros for {' and '.join(found)}, which count as not acquired."
    return replace(scan, lines=lines, warnings=(*scan.warnings, warning))


def _zeros(
    scan: Scan, imaging: np.ndarray, counter: str, end: int
) -> tuple[np.ndarray, tuple[int, int]]:
    """In the first or last volume: the counter's all-zero values, and the zeros at line ends."""
    near = imaging[:_MOST_LINES] if end == 0 else imaging[-_MOST_LINES:]
    near = near[scan.lines["slice"][near] == scan.lines["slice"][imaging[end]]]
    lines, example = scan.lines[near], scan.lines[imaging[end]]
    other = "partition" if counter == "line" else "line"
    chosen = lines[other] == np.sort(lines[other])[len(lines) // 2]
    for name in {*COUNTERS, "samples", "channels"} - {counter, other}:
        chosen &= lines[name] == example[name]
    size = int(chosen.sum()) * int(example["samples"]) * int(example["channels"])
    if chosen.sum() < _LEAST_ACQUIRED or size > _MOST_VALUES:
        return np.zeros(0, int), (0, 0)
    with np.errstate(invalid="ignore"):
        nonzero = np.asarray(scan.read(near[chosen], corrected=False).any(axis=1))
    rows, columns = nonzero.any(axis=1), np.flatnonzero(nonzero.any(axis=0))
    if min(rows.sum(), len(columns)) < _LEAST_ACQUIRED:  # a synthetic pattern, not padding
        return np.zeros(0, int), (0, 0)
    return lines[counter][chosen][~rows], (int(columns[0]), int(nonzero.shape[1] - 1 - columns[-1]))
