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
    """For a frame's entries, or for each polarity's if `split`.

    The voxel y gets what the lines encode at y − `offset`.
    """
    sides = lines["sweep"] % 2 * split
    return [
        _encoding(axis, sign, lines["row"][own], own, offset)
        for own in (np.flatnonzero(sides == side) for side in range(1 + split))
    ]


def _encoding(
    axis: Axis, sign: int, rows: np.ndarray, lines: np.ndarray, offset: float
) -> PhaseEncoding:
    distances = np.unique(np.abs(rows)) if len(rows) else np.zeros(1, int)
    step = int(np.gcd.reduce(distances)) or 1
    reach = axis.period / (2 * step)
    if reach < 1 or abs(reach - round(reach)) > 1e-9:
        reach = 4 * (axis.size + abs(offset))
    y = np.arange(axis.size) - axis.size // 2 - offset
    repeats = np.round(y / round(reach)).astype(int)
    positions, changes = y - repeats * round(reach), distances // step % 2
    order = np.argsort(changes, kind="stable")
    pairs = np.full((len(distances), 2), -1)
    pairs[np.searchsorted(distances, np.abs(rows)), (rows < 0).astype(int)] = lines
    computed, place = np.unique(np.abs(positions).round(9), return_inverse=True)
    angles = sign * 2 * np.pi * np.outer(computed, distances[order]) / axis.period
    waves = np.array([np.cos(angles), np.sin(angles)]) / np.sqrt(axis.period)
    places = np.column_stack([place, np.sign(positions).astype(int), 1 - 2 * (repeats % 2)])
    return PhaseEncoding(pairs[order], int(np.sum(changes == 0)), waves.astype(np.float32), places)
