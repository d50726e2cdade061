"""Recognise radial spokes. Here k is complex: its real part is along read, the other phase."""

from dataclasses import dataclass

import numpy as np

_STRAIGHT = 0.02  # cycles per field of view that a sample may lie off its place on a spoke
_LEAST_REACH = 2  # cycles per field of view on each side of the centre
_SYMMETRIC = 3  # samples by which one end may reach further than the other
_SAME_ANGLE = 1e-4  # radians


@dataclass(frozen=True, eq=False)
class Spokes:
    """Straight, evenly sampled readouts that cross the centre of k-space."""

    directions: np.ndarray  # (line,): unit complex numbers, in the order of the samples
    positions: np.ndarray  # (line, sample): signed distances from the centre
    step: float  # from one sample to the next

    @property
    def are_whole(self) -> bool:
        """Whether they reach as far on both sides, unlike asymmetric echoes."""
        excess = np.abs(self.positions[:, 0] + self.positions[:, -1]).max()
        return bool(excess <= _SYMMETRIC * self.step)

    def angular_widths(self) -> tuple[np.ndarray, np.ndarray]:
        """The angle that is nearest to each distinct diameter, and each spoke's diameter.

        Spokes that repeat or oppose each other lie on one diameter.
        """
        angles = np.angle(self.directions) % np.pi
        order = np.argsort(angles)
        gaps = np.diff(angles[order], append=angles[order[0]] + np.pi)
        is_last = gaps > _SAME_ANGLE
        diameter = np.empty(len(angles), int)
        diameter[order] = (np.cumsum(is_last) - is_last) % is_last.sum()
        return np.bincount(diameter[order], (gaps + np.roll(gaps, 1)) / 2), diameter


def as_spokes(k: np.ndarray) -> Spokes | None:
    """The (line, sample) positions `k` as spokes, or None if they are anything else."""
    lengths = np.abs(k[:, -1] - k[:, 0])
    if lengths.min() < 2 * _LEAST_REACH or np.ptp(lengths) > 2 * _STRAIGHT:
        return None
    directions = (k[:, -1] - k[:, 0]) / lengths
    step = float(lengths.mean()) / (k.shape[1] - 1)
    starts = (k[:, 0] / directions).real
    positions = starts[:, None] + step * np.arange(k.shape[1], dtype=starts.dtype)
    reach = min(-starts.max(), positions[:, -1].min())
    if reach < _LEAST_REACH or np.abs(k - positions * directions[:, None]).max() > _STRAIGHT:
        return None
    return Spokes(directions, positions, step)
