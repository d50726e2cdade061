"""Which rows of k-space were acquired, and whether any are missing."""

from dataclasses import dataclass

import numpy as np

from rawsnr.errors import RawSnrError
from rawsnr.sampling.counters import no_whole_volume
from rawsnr.scan.lines import Kind, most_common
from rawsnr.scan.model import Scan
from rawsnr.warning import WarningKind, WarningLog

_PARTIAL_FOURIER = np.array([5, 6, 7]) / 8


@dataclass(frozen=True, eq=False)
class Sampling:
    """One slice's image lines, sorted by volume, average, partition and row.

    A line's average counts the earlier lines of its row, so the first average has every row.
    """

    indices: np.ndarray
    weights: np.ndarray
    counts: np.ndarray  # (volume, average, partition)
    first: np.ndarray  # (volume, partition), as are the next two
    last: np.ndarray
    regular: np.ndarray
    acceleration: int
    reference: np.ndarray  # indices of calibration lines, sorted by row


def sample_slice(
    lines: np.ndarray,
    indices: np.ndarray,
    cells: np.ndarray,
    shape: tuple[int, int],
    neighbours: np.ndarray,
    example: int,
    step: int | None = None,
) -> Sampling:
    """`cells` numbers each line's (volume, partition); `neighbours` are all lines of the slice.

    Reference lines among the image lines are taken from the volume `example`. For a slab, the
    `step` between rows is known, and its lines are all on the lattice.
    """
    order = np.lexsort((lines["line"][indices], cells))
    indices, cells = indices[order], cells[order]
    rows = lines["line"][indices].astype(np.int32)
    is_new = (np.diff(rows, prepend=-1) != 0) | (np.diff(cells, prepend=-1) != 0)
    steps = np.diff(rows[is_new & (cells == most_common(cells[is_new]))])
    factor = step or (_acceleration(steps) if len(steps) else 1)
    reference = indices[:0]
    if factor > 1 and not step:
        opening = cells == cells[np.argmax(cells >= example * shape[1])]
        reference = _reference_lines(lines, indices[opening & is_new], neighbours)
        # Lines between the lattice serve the calibration only: they would change the noise.
        residues = np.zeros((np.prod(shape), factor), int)
        np.add.at(residues, (cells[is_new], rows[is_new] % factor), 1)
        on_lattice = rows % factor == residues.argmax(axis=1)[cells]
        indices, cells, rows, is_new = (each[on_lattice] for each in (indices, cells, rows, is_new))
    starts = np.flatnonzero(np.diff(cells, prepend=-1))
    n_rows = np.bincount(cells[is_new], minlength=np.prod(shape))
    first, last = np.full(len(n_rows), 2**20), np.full(len(n_rows), -(2**20))
    first[cells[starts]], last[cells[starts]] = rows[starts], np.maximum.reduceat(rows, starts)
    regular = (n_rows > 0) & (last - first == factor * (n_rows - 1))
    counts, weights = n_rows.reshape(shape[0], 1, shape[1]), np.ones(len(rows), np.float32)
    if not is_new.all():
        group = np.cumsum(is_new) - 1
        average = np.arange(len(rows)) - np.flatnonzero(is_new)[group]
        sizes = shape[0], int(average.max()) + 1, shape[1]
        frame = np.ravel_multi_index((cells // shape[1], average, cells % shape[1]), sizes)
        order = np.argsort(frame, kind="stable")
        indices, weights = indices[order], (weights / np.bincount(group)[group])[order]
        counts = np.bincount(frame, minlength=np.prod(sizes)).reshape(sizes)
        # A volume with fewer averages than the others would have more noise.
        repeats = counts[:, 1:].sum(axis=1)
        regular &= (repeats >= repeats.max(axis=0) - (factor > 1) * (sizes[1] - 1)).ravel()
    return Sampling(
        indices,
        weights,
        counts,
        first.reshape(shape),
        last.reshape(shape),
        regular.reshape(shape),
        factor,
        reference,
    )


def _acceleration(steps: np.ndarray) -> int:
    """A fully sampled centre may hold most of the steps, but the edges tell the lattice."""
    edges = np.r_[steps[:2], steps[-2:]]
    return max(most_common(steps), int(np.sort(edges)[len(edges) // 2]) if len(steps) > 4 else 1)


def _reference_lines(lines: np.ndarray, opening: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """The longest run of consecutive rows that the first reference scan offers."""
    flagged = neighbours[lines["kind"][neighbours] == Kind.REFERENCE]
    example = lines[opening[0]]
    for counter in ("echo", "set", "phase", "repetition"):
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
    warnings: WarningLog,
) -> tuple[int, int, int]:
    """How many volumes are whole in every slice, and the first and last row of k-space."""
    first, last, regular = (
        np.array([getattr(sampling, name) for sampling in samplings.values()])
        for name in ("first", "last", "regular")
    )
    # Extents are per partition, since elliptical scanning leaves out the corners.
    lowest, highest = first.min(axis=(0, 1)), last.max(axis=(0, 1))
    whole = regular & (first - lowest < factor) & (highest - last < factor)
    whole &= np.array([s.acceleration == factor for s in samplings.values()])[:, None, None]
    complete = whole.all(axis=(0, 2))
    n_volumes = len(complete) if complete.all() else int(complete.argmin())
    if n_volumes < len(complete):
        place, partition = np.argwhere(~whole[:, n_volumes])[0]
        counter = list(samplings)[place]
        totals = samplings[counter].counts[..., partition].sum(axis=1)
        found, n_rows = totals[n_volumes], (highest[partition] - lowest[partition]) // factor + 1
        expected = max(n_rows, totals.max(), found + 1)
        lack = f"volume {n_volumes + 1} of slice {counter} has {found} of {expected} lines"
        at_end = n_volumes == len(complete) - 1
        if not at_end or (not n_volumes and scan.complete and scan.lines["last"].any()):
            raise RawSnrError(
                f"{scan.name}: lines are missing ({lack}), or the sampling is irregular. Filling "
                "them with zeros would give a wrong SNR; export the file again."
            )
        if not n_volumes:
            raise no_whole_volume(scan, f"lines are missing ({lack})")
        warnings.add(
            WarningKind.INCOMPLETE_FILE,
            f"{scan.name}: the last volume is incomplete ({lack}) and is dropped; {n_volumes} "
            "whole volumes are kept.",
        )
    elif n_volumes + _slack(scan) < (scan.header.n_repetitions or 0):
        warnings.add(
            WarningKind.INCOMPLETE_FILE,
            f"{scan.name} holds {n_volumes} whole volumes of the {scan.header.n_repetitions} in "
            "its protocol; the run may have been aborted.",
        )
    reach = int(highest.max()) + factor - 1, last_partition, len(samplings)
    _compare_with_protocol(scan, reach, len(complete) > 1, warnings)
    return n_volumes, int(lowest.min()), int(highest.max())


def _slack(scan: Scan) -> int:
    """Converters other than Siemens' may state a count where the highest index is meant."""
    return int(scan.complete and not scan.header.siemens)


def _compare_with_protocol(
    scan: Scan, reach: tuple[int, int, int], repeated: bool, warnings: WarningLog
) -> None:
    """A lone volume that was cut short looks like partial Fourier, or like a thinner stack."""
    header = scan.header
    planned = header.last_line, header.last_partition if reach[1] else None, header.n_slices
    finished = repeated or bool(scan.lines["last"].any())
    for axis, name in enumerate(("lines", "partitions", "slices")):
        expected = planned[axis]
        if expected is None or reach[axis] + _slack(scan) >= expected:
            continue
        found, expected = reach[axis] + (axis < 2), expected + (axis < 2)
        usual = axis == 2 or np.abs(_PARTIAL_FOURIER * expected - found).min() <= 1
        if not finished and not (scan.complete and usual):
            raise no_whole_volume(scan, f"{name} are missing (it reaches {found} of {expected})")
        warnings.add(
            WarningKind.INCOMPLETE_FILE,
            f"{scan.name} reaches {found} of the {expected} {name} in its protocol; the rest are "
            f"missing{'' if axis == 2 else ', and filled with zeros as in partial Fourier'}.",
        )
    unconfirmed = planned[0] is None or reach[1] or (planned[2] is None and reach[2] > 1)
    if not finished and not scan.complete and unconfirmed:
        raise no_whole_volume(scan, "nothing confirms that its only volume is finished")
