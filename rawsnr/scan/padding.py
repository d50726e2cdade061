"""Zeros that a converter stored in place of samples. They hold no noise, so they must not count."""

from dataclasses import replace

import numpy as np

from rawsnr.scan.lines import COUNTERS, Kind, image_lines, zero_ends
from rawsnr.scan.model import Scan
from rawsnr.scan.stores import FileStore
from rawsnr.warning import WarningKind, WarningRecord

_LEAST_ACQUIRED = 4  # fewer are a synthetic pattern, not padding
_MOST_LINES, _MOST_VALUES = 2**16, 2**25
_MOST_ECHOES = 32


def without_padding(scan: Scan) -> Scan:
    """The scan without the lines and line ends that are zero in its first and last volume."""
    imaging = image_lines(scan.lines)
    if not len(imaging) or scan.header.unsupported or scan.header.prescan:
        return scan
    lines, found = scan.lines, []
    for counter in ("line", "partition"):
        first, last = (_empty(scan, imaging, counter, end) for end in (0, -1))
        if len(empty := np.intersect1d(first, last)):
            lines = lines.copy()
            lines["kind"][imaging[np.isin(lines[counter][imaging], empty)]] = Kind.OTHER
            found.append(f"{len(empty)} {counter}s")
    echoes, most = lines["echo"][imaging], 0
    for echo in np.flatnonzero(np.bincount(echoes))[:_MOST_ECHOES]:
        indices, nonzero = _frame(scan, imaging[echoes == echo], "line", 0)
        for polarity in np.unique(lines["reversed"][indices]):
            own = lines["reversed"][indices] == polarity
            (pre, post), example = zero_ends(nonzero[own]), lines[indices[own][0]]
            if pre > example["discard_pre"] or post > example["discard_post"]:
                lines, most = lines.copy(), max(most, pre + post)
                alike = lines["kind"] <= Kind.REFERENCE_NAVIGATOR
                for name in ("echo", "reversed", "samples"):
                    alike &= lines[name] == example[name]
                lines["discard_pre"][alike] = max(pre, example["discard_pre"])
                lines["discard_post"][alike] = max(post, example["discard_post"])
    found += [f"{most} samples a line"] * bool(most)
    if not found:
        return scan
    warning = f"{scan.name} stores zeros for {' and '.join(found)}, which count as not acquired."
    return replace(
        scan,
        lines=lines,
        warning_records=(*scan.warning_records, WarningRecord(WarningKind.CORRECTED, warning)),
    )


def _empty(scan: Scan, imaging: np.ndarray, counter: str, end: int) -> np.ndarray:
    indices, nonzero = _frame(scan, imaging, counter, end)
    return scan.lines[counter][indices[~nonzero.any(axis=1)]]


def _frame(
    scan: Scan, imaging: np.ndarray, counter: str, end: int
) -> tuple[np.ndarray, np.ndarray]:
    """Lines along a counter in the first or last volume, and which of their samples are not 0."""
    near = imaging[:_MOST_LINES] if end == 0 else imaging[-_MOST_LINES:]
    near = near[scan.lines["slice"][near] == scan.lines["slice"][imaging[end]]]
    lines, example = scan.lines[near], scan.lines[imaging[end]]
    other = "partition" if counter == "line" else "line"
    chosen = lines[other] == np.sort(lines[other])[len(lines) // 2]
    for name in {*COUNTERS, "samples", "channels"} - {counter, other}:
        chosen &= lines[name] == example[name]
    size = int(chosen.sum()) * int(example["samples"]) * int(example["channels"])
    if chosen.sum() >= _LEAST_ACQUIRED and size <= _MOST_VALUES:
        nonzero = _nonzero(scan, near[chosen])
        if min(nonzero.any(axis=axis).sum() for axis in (0, 1)) >= _LEAST_ACQUIRED:
            return near[chosen], nonzero
    return near[:0], np.zeros((0, 0), bool)


def _nonzero(scan: Scan, indices: np.ndarray) -> np.ndarray:
    """(line, sample): whether any channel of these equally long lines is not 0 there."""
    lines = scan.lines[indices]
    with np.errstate(invalid="ignore"):
        if isinstance(scan.store, FileStore):  # one channel without a zero settles it
            shape = 1, int(lines["samples"][0])
            block = scan.store.load(lines["offset"], *shape, None)
            if all(block.line(index, *shape).all() for index in range(len(lines))):
                return np.ones((len(lines), shape[1]), bool)
        return np.asarray(scan.read(indices, corrected=False).any(axis=1))
