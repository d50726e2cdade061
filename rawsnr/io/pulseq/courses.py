"""The distinct spokes or spiral arms of a sequence, each as a written shape and a turn."""

from dataclasses import dataclass

import numpy as np

from rawsnr.io.pulseq.playback import Window
from rawsnr.io.pulseq.series import members

# In cycles per field of view, apart from the time and the angle.
FACTS = np.dtype(
    [
        ("nearest", float),  # to the centre of k-space
        ("echo_s", float),  # when it is there, from the start of its block
        ("end", float, 2),  # its furthest point
        ("reach", float),  # how far that is
        ("angle", float),  # of its last sample from its first
        ("length", float),
    ]
)
_SAMPLES_AT_ONCE = 2**18
_SAME_ANGLE = 2e-3  # radians; files keep six digits
_SPARSEST_VOLUME, _SPARSEST_SHOT = 4.0, 1.5  # mean undersampling


@dataclass(frozen=True, eq=False)
class PlayedCourses:
    """Arrays have one entry for each course."""

    shapes: list[tuple[np.ndarray, np.ndarray]]  # times, and k as written (sample, 3)
    shape: np.ndarray
    transform: np.ndarray  # (course, 3, 2): from k as written to cycles per field of view
    start: np.ndarray  # (course, 2): k at the start of its block

    @classmethod
    def of(
        cls, pieces: list[tuple[Window, slice]], to_cycles: np.ndarray, starts: np.ndarray
    ) -> "PlayedCourses":
        """`to_cycles` (2, 3) takes k as played to cycles per field of view."""
        shapes: list[tuple[np.ndarray, np.ndarray]] = []
        numbers, shape = dict[tuple[int, int], int](), []
        for window, cut in pieces:
            if (key := (id(window.k_as_written), cut.start)) not in numbers:
                numbers[key] = len(shapes)
                shapes.append((window.times[cut], window.k_as_written[cut].astype(np.float32)))
            shape.append(numbers[key])
        played = [np.eye(3) if w.transform is None else w.transform for w, _ in pieces]
        return cls(shapes, np.array(shape), (to_cycles @ np.array(played)).swapaxes(1, 2), starts)

    def load(self, numbers: np.ndarray) -> np.ndarray:
        written = np.stack([self.shapes[shape][1] for shape in self.shape[numbers]])
        return np.asarray(written @ self.transform[numbers] + self.start[numbers, None])

    def facts(self) -> np.ndarray:
        """The `FACTS` of each course."""
        facts = np.zeros(len(self.shape), FACTS)
        lengths = np.array([len(times) for times, _ in self.shapes])[self.shape]
        for alike in members(lengths):
            n_parts = -(-int(lengths[alike].sum()) // _SAMPLES_AT_ONCE)
            for numbers in np.array_split(alike, n_parts):
                k = self.load(numbers) @ np.array([1, 1j])
                times = np.stack([self.shapes[shape][0] for shape in self.shape[numbers]])
                facts["nearest"][numbers], facts["echo_s"][numbers] = _closest_approach(k, times)
                end = k[np.arange(len(k)), np.abs(k).argmax(axis=1)]
                facts["end"][numbers], facts["reach"][numbers] = np.c_[end.real, end.imag], abs(end)
                facts["angle"][numbers] = np.angle(k[:, -1] - k[:, 0])
                facts["length"][numbers] = np.abs(np.diff(k)).sum(axis=1)
        return facts


def _closest_approach(k: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How near each complex (course, sample) comes to the centre between samples, and when."""
    steps = np.diff(k)
    share = (-(k[:, :-1] * steps.conj()).real / (np.abs(steps) ** 2).clip(1e-12)).clip(0, 1)
    distance = np.abs(k[:, :-1] + share * steps)
    # A readout may rest at the centre or return to it. Rounding must not choose among such samples.
    is_nearest = distance < distance.min(axis=1, keepdims=True) + 1e-3
    at = np.arange(len(k)), is_nearest.argmax(axis=1)
    return distance[at], times[at] + share[at] * np.diff(times)[at]


def turning_volumes(angles: np.ndarray, lengths: np.ndarray, reach: float) -> np.ndarray:
    """Each shot's volume, if the shots come in evenly spaced sets that each cover k-space; else 0.

    The shots' `lengths` and the radius of k-space, `reach`, are in cycles per field of view.
    """
    shots = np.arange(len(angles))
    undersampling = np.pi * reach**2 / lengths.mean()  # of one shot alone
    if undersampling < _SPARSEST_SHOT:
        return shots
    steps = np.diff(angles)
    is_break = np.abs(np.exp(1j * steps) - np.exp(1j * steps[:1])) > _SAME_ANGLE
    if not is_break.any():
        return 0 * shots
    size = int(is_break.argmax()) + 1
    is_periodic = not np.any((np.flatnonzero(is_break) + 1) % size)
    is_closed = abs(np.sin(size * steps[0])) < size * _SAME_ANGLE
    is_volume = is_periodic and is_closed and undersampling / size <= _SPARSEST_VOLUME
    return shots // size * is_volume
