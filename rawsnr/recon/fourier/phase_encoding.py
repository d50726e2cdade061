"""The transform along the phase axis, arranged so that its symmetries save most of the work."""

from typing import NamedTuple

import numpy as np

from rawsnr.sampling.axes import Axis


class PhaseEncoding(NamedTuple):
    """Lines at ±k share their cosine and sine terms, and so do the positions ±y.

    Some distance further along y, each line's wave has repeated itself or changed its sign. If
    that distance is a whole number of voxels, only the positions within one are computed.
    """

    pairs: np.ndarray  # (pair, 2): the lines at +k and -k, or -1 for one that is not there
    n_periodic: int  # these pairs come first, and the others change their sign
    waves: np.ndarray  # (cosine and sine, position ≥ 0, pair)
    places: np.ndarray  # (y, 3): its position, the side of zero, and the sign of the other pairs


def phase_encodings(
    axis: Axis, sign: int, lines: np.ndarray, split: bool, offset: float = 0
) -> list[PhaseEncoding]:
    """The transform of one frame's `lines` (its entries), or of each polarity's if `split`.

    `sign` is that of the exponent. The voxel y gets what the lines encode at y − `offset`.
    """
    polarities = lines["sweep"] % 2 * split
    encodings = []
    for polarity in range(1 + split):
        indices = np.flatnonzero(polarities == polarity)
        encodings.append(_encoding(axis, sign, lines["row"][indices], indices, offset))
    return encodings


def _encoding(
    axis: Axis, sign: int, rows: np.ndarray, line_indices: np.ndarray, offset: float
) -> PhaseEncoding:
    """The transform of lines in the given `rows` of k-space, at `line_indices` in their frame."""
    distances = np.unique(np.abs(rows)) if len(rows) else np.zeros(1, int)
    step = int(np.gcd.reduce(distances)) or 1
    half_period = axis.period / (2 * step)
    if half_period < 1 or abs(half_period - round(half_period)) > 1e-9:
        half_period = 4 * (axis.size + abs(offset))
    y = np.arange(axis.size) - axis.size // 2 - offset
    repeats = np.round(y / round(half_period)).astype(int)
    positions, changes_sign = y - repeats * round(half_period), distances // step % 2
    order = np.argsort(changes_sign, kind="stable")
    pairs = np.full((len(distances), 2), -1)
    pairs[np.searchsorted(distances, np.abs(rows)), (rows < 0).astype(int)] = line_indices
    distinct_positions, place = np.unique(np.abs(positions).round(9), return_inverse=True)
    angles = sign * 2 * np.pi * np.outer(distinct_positions, distances[order]) / axis.period
    waves = np.array([np.cos(angles), np.sin(angles)]) / np.sqrt(axis.period)
    places = np.column_stack([place, np.sign(positions).astype(int), 1 - 2 * (repeats % 2)])
    return PhaseEncoding(
        pairs[order], int(np.sum(changes_sign == 0)), waves.astype(np.float32), places
    )
