"""The phase between forward and reversed lines, found from the image that they make.

Ghosts spread signal into voxels that would be empty. The sum of the logarithms of the voxels'
power measures that, and is sharpest where it matters: at the voxels that should hold nothing.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_MOST_SHIFT = 8  # k-space steps between the polarities
_ANGLES = 48
_SETTLED = 1e-5  # rad
_FLOOR = 4e-4  # in power: a ghost under 2% is found by the refinement, not the search
# Hardware gives less than this at the centre, so more may be the half-field twin of the answer.
_USUAL_OFFSET = np.pi / 3


class OddEven(NamedTuple):
    phase: np.ndarray  # of reversed over forward lines, along x
    blur: float  # the mean logarithm of the power once it is removed
    gain: float  # by how much that lowers the blur


def fit_odd_even(forward: np.ndarray, backward: np.ndarray) -> OddEven:
    """The linear phase, from the (x, y, channel) images of each polarity's lines alone."""
    power = (np.vecdot(forward, forward) + np.vecdot(backward, backward)).real.astype(float)
    x = np.arange(len(power)) - len(power) // 2
    scale = np.percentile(power, 99)
    if not 0 < scale < np.inf:
        return OddEven(0.0 * x, 0.0, 0.0)
    cross = (2 * np.vecdot(forward, backward).astype(complex) / scale).astype(np.complex64)
    power = (power / scale + _FLOOR).astype(np.float32)

    def corrected(phase: np.ndarray) -> np.ndarray:
        turn = np.exp(-1j * phase).astype(np.complex64)
        return np.maximum(power + (cross * turn[:, None]).real, _FLOOR / 2)

    def blur(phase: np.ndarray) -> float:
        return float(np.log(corrected(phase)).mean(dtype=float))

    angles = 2 * np.pi * np.arange(_ANGLES) / _ANGLES
    table = np.array([np.log(corrected(angle + 0 * x)).sum(axis=1) for angle in angles])
    slopes = np.linspace(-1, 1, 24 * _MOST_SHIFT + 1) * 2 * np.pi * _MOST_SHIFT / len(x)
    turns = np.round(np.outer(slopes, x) * _ANGLES / (2 * np.pi)).astype(int)
    # (x, turn, angle): the table at each angle plus each turn.
    rolled = sliding_window_view(np.tile(table.T.astype(float), 2), _ANGLES, axis=1)
    costs = rolled[x - x[0], turns % _ANGLES].sum(axis=1).T
    best, steepness = np.unravel_index(costs.argmin(), costs.shape)
    line = np.array([angles[best], slopes[steepness]])
    basis = np.array([x**0, x])
    for _ in range(30):
        pull = -(cross * (1 / corrected(line @ basis))).sum(axis=1) * np.exp(-1j * line @ basis)
        step = np.linalg.pinv((basis * np.abs(pull)) @ basis.T) @ (basis @ pull.imag)
        line += step
        if np.abs(step @ basis).max() < _SETTLED:
            break
    offset = np.angle(np.exp(1j * line[0]))
    phase, twin = (each + line[1] * x for each in (offset, offset - np.copysign(np.pi, offset)))
    if abs(blur(twin) - blur(phase)) < 0.02:
        if abs(offset) > np.pi / 2:
            phase, twin = twin, phase
        rims = [corrected(each)[:, [0, -1]].sum() for each in (phase, twin)]
        if abs(phase[len(x) // 2]) > _USUAL_OFFSET and rims[1] < rims[0] / 2:
            phase = twin
    return OddEven(phase, blur(phase), blur(0.0 * x) - blur(phase))
