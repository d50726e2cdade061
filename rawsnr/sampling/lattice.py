"""Which rows of k-space were acquired, and whether any are missing."""

from dataclasses import dataclass

import numpy as np

from rawsnr.errors import RawSnrError
from rawsnr.sampling.counters import no_whole_volume
from rawsnr.scan.lines import Kind, most_common
from rawsnr.scan.model import Scan

_PARTIAL_FOURIER = np.array([5, 6, 7]) / 8


@dataclass(frozen=True, eq=False)
class Sampling:
    """One slice's image lines, sorted by frame and row."""

    indices: np.ndarray
    counts: np.ndarray  # (volume, average, partition), as are the next three
    first: np.ndarray
    last: np.ndarray
    regular: np.ndarray
    acceleration: int
    reference: np.ndarray  # indices of calibration lines, sorted by row


def sample_slice(
    lines: np.ndarray,
    indices: np.ndarray,
    cells: np.ndarray,
    shape: tuple[int, int, int],
    neighbours: np.ndarray,
) -> Sampling:
    """`cells` numbers each line's frame; `neighbours` are all lines of the slice."""
    order = np.lexsort((lines["line"][indices], cells))
    indices, cells = indices[order], cells[order]
    rows = lines["line"][indices].astype(np.int32)
    starts = np.flatnonzero(np.diff(cells, prepend=-1))
    opening = slice(0, starts[1] if len(starts) > 1 else len(rows))
    steps = np.diff(rows[cells == most_common(cells)])
    factor = _acceleration(steps) if len(steps) else 1
    reference = indices[:0]
    if factor > 1:
        reference = _reference_lines(lines, indices[opening], neighbours)
        # Lines between the lattice serve the calibration only: they would change the noise.
        residues = np.zeros((len(starts), factor), int)
        frame = np.cumsum(np.diff(cells, prepend=cells[0]) > 0)
        np.add.at(residues, (frame, rows % factor), 1)
        on_lattice = rows % factor == residues.argmax(axis=1)[frame]
        indices, cells, rows = indices[on_lattice], cells[on_lattice], rows[on_lattice]
        starts = np.flatnonzero(np.diff(cells, prepend=-1))
    counts = np.bincount(cells, minlength=np.prod(shape))
    first, last = np.full(len(counts), 2**20), np.full(len(counts), -(2**20))
    first[cells[starts]], last[cells[starts]] = rows[starts], np.maximum.reduceat(rows, starts)
    regular = (counts > 0) & (last - first == factor * (counts - 1))
    by_frame = [values.reshape(shape) for values in (counts, first, last, regular)]
    return Sampling(indices, by_frame[0], by_frame[1], by_frame[2], by_frame[3], factor, reference)


def _acceleration(steps: np.ndarray) -> int:
    """A fully sampled centre may hold most of the steps, but the edges tell the lattice."""
    edges = np.r_[steps[:2], steps[-2:]]
    return max(most_common(steps), int(np.sort(edges)[len(edges) // 2]) if len(steps) > 4 else 1)


def _reference_lines(lines: np.ndarray, opening: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """The longest run of consecutive rows that the first reference scan offers."""
    flagged = neighbours[lines["kind"][neighbours] == Kind.REFERENCE]
    example = lines[opening[0]]
    for counter in ("echo", "set", "phase"):
        same = flagged[lines[counter][flagged] == example[counter]]
        flagged = same if len(same) else flagged
    if len(flagged):
        for counter in ("echo", "set", "phase", "repetition", "average", "samples", "channels"):
            flagged = flagged[lines[counter][flagged] == lines[counter][flagged[0]]]
    best = _longest_run(lines, flagged)
    if (
        len(best) < 2
        or np.any(lines["kind"][opening] == Kind.IMAGE_AND_REFERENCE)
        or len(best) < len(flagged)
    ):
        alike = flagged[lines["samples"][flagged] == example["samples"]]
        integrated = _longest_run(lines, np.concatenate([alike, opening]))
        best = integrated if len(integrated) > max(len(best), 1) else best
    return best


def _longest_run(lines: np.ndarray, indices: np.ndarray) -> np.ndarray:
    rows, first = np.unique(lines["line"][indices].astype(int), return_index=True)
    return max(np.split(indices[first], np.flatnonzero(np.diff(rows) > 1) + 1), key=len)


def whole_volumes(
    scan: Scan,
    samplings: dict[int, Sampling],
    factor: int,
    last_partition: int,
    warnings: list[str],
) -> tuple[int, int, int]:
    """How many volumes are whole in every slice, and the first and last row of k-space."""
    first, last, regular = (
        np.array([getattr(sampling, name) for sampling in samplings.values()])
        for name in ("first", "last", "regular")
    )
    # Extents are per partition, since elliptical scanning leaves out the corners.
    lowest, highest = first.min(axis=(0, 1, 2)), last.max(axis=(0, 1, 2))
    whole = regular & (first - lowest < factor) & (highest - last < factor)
    whole &= np.array([s.acceleration == factor for s in samplings.values()])[:, None, None, None]
    complete = whole.all(axis=(0, 2, 3))
    n_volumes = len(complete) if complete.all() else int(complete.argmin())
    if n_volumes < len(complete):
        place, _, partition = np.argwhere(~whole[:, n_volumes])[0]
        counter = list(samplings)[place]
        found = samplings[counter].counts[n_volumes, :, partition].min()
        expected = max((highest[partition] - lowest[partition]) // factor + 1, found + 1)
        lack = f"volume {n_volumes + 1} of slice {counter} has {found} of {expected} lines"
        at_end = n_volumes == len(complete) - 1
        if not at_end or (not n_volumes and scan.complete and scan.lines["last"].any()):
            raise RawSnrError(
                f"{scan.name}: lines are missing ({lack}), or the sampling is irregular. Filling "
                "them with zeros would give a wrong SNR; export the file again."
            )
        if not n_volumes:
            raise no_whole_volume(scan, f"lines are missing ({lack})")
        warnings.append(
            f"{scan.name}: the last volume is incomplete ({lack}) and is dropped; {n_volumes} "
            "whole volumes are kept."
        )
    elif scan.header.n_repetitions and n_volumes < scan.header.n_repetitions:
        warnings.append(
            f"{scan.name} holds {n_volumes} whole volumes of the {scan.header.n_repetitions} in "
            "its protocol; the run may have been aborted."
        )
    reach = int(highest.max()) + factor - 1, last_partition, len(samplings)
    _compare_with_protocol(scan, reach, len(complete) > 1, warnings)
    return n_volumes, int(lowest.min()), int(highest.max())


def _compare_with_protocol(
    scan: Scan, reach: tuple[int, int, int], repeated: bool, warnings: list[str]
) -> None:
    """A lone volume that was cut short looks like partial Fourier, or like a thinner stack."""
    header = scan.header
    planned = header.last_line, header.last_partition if reach[1] else None, header.n_slices
    finished = repeated or bool(scan.lines["last"].any())
    for axis, name in enumerate(("lines", "partitions", "slices")):
        expected = planned[axis]
        if expected is None or reach[axis] >= expected:
            continue
        found, expected = reach[axis] + (axis < 2), expected + (axis < 2)
        usual = axis == 2 or np.abs(_PARTIAL_FOURIER * expected - found).min() <= 1
        if not finished and not (scan.complete and usual):
            raise no_whole_volume(scan, f"{name} are missing (it reaches {found} of {expected})")
        warnings.append(
            f"{scan.name} reaches {found} of the {expected} {name} in its protocol; the rest are "
            f"missing{'' if axis == 2 else ', and filled with zeros as in partial Fourier'}."
        )
    unconfirmed = planned[0] is None or reach[1] or (planned[2] is None and reach[2] > 1)
    if not finished and not scan.complete and unconfirmed:
        raise no_whole_volume(scan, "nothing confirms that its only volume is finished")
