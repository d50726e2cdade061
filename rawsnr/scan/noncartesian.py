"""Where the samples of spokes and spirals lie in k-space."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rawsnr.scan.lines import COUNTERS, combined, ranks

# What a reader says of a scan that cannot be gridded: what it holds, and the way forward.
NO_TRAJECTORY = (
    "Spokes and spirals need their trajectory, and this file has none. Give its Pulseq sequence "
    "with --seq, or convert it to ISMRMRD with `traj` in each acquisition, or give the samples and "
    "k to `Scan.from_arrays`."
)
THREE_D = (
    "3D radial or other 3D non-Cartesian",
    "Its readouts do not share a plane. Acquire 2D slices, or a stack of stars or spirals; or "
    "reconstruct it elsewhere and give the images to `rawsnr kappa` or `rawsnr stability`.",
)


class CourseStore(Protocol):
    """The distinct courses of a scan's readouts. It is picklable and holds no open file."""

    def load(self, numbers: np.ndarray) -> np.ndarray:
        """(course, sample, 2 or 3): k along read and phase, then density weights if it has any."""


@dataclass(frozen=True, eq=False)
class HeldCourses:
    """Courses in memory."""

    values: np.ndarray  # (course, sample, 2 or 3)

    def load(self, numbers: np.ndarray) -> np.ndarray:
        return np.asarray(self.values[numbers])


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The in-plane k of each image line of a radial or spiral scan, or of a stack of them.

    In such a scan the `line` counter numbers the readouts of a frame from 0, no line is
    `reversed`, and `partition` counts Cartesian steps of kz. The header's `matrix` and `fov_mm`
    describe the image. Samples that `discard_pre` and `discard_post` name have a k that is finite
    but means nothing.
    """

    kind: str  # "radial" or "spiral", which stands for any curved readout
    store: CourseStore
    courses: np.ndarray  # per row of the scan's lines; rows with one number have the same k
    scale: tuple[float, float] = (1.0, 1.0)  # from the store's unit to cycles per field of view

    def of(self, line_indices: Sequence[int] | np.ndarray) -> np.ndarray:
        """k of equally long image lines as (line, sample, 2), in the order of `Scan.read`.

        It is in cycles per field of view along read and phase. A point r fields of view from the
        voxel at `matrix // 2` gives the signal exp(-2πi k·r), or exp(+2πi k·r) if the header
        says `siemens`.
        """
        return np.asarray(self._load(line_indices)[..., :2] * np.array(self.scale))

    def weights(self, line_indices: Sequence[int] | np.ndarray) -> np.ndarray | None:
        """The file's own density weights as (line, sample), in any unit; None if it has none."""
        values = self._load(line_indices)
        return values[..., 2].astype(float) if values.shape[2] > 2 else None

    def _load(self, line_indices: Sequence[int] | np.ndarray) -> np.ndarray:
        numbers, order = np.unique(self.courses[np.atleast_1d(line_indices)], return_inverse=True)
        return np.asarray(self.store.load(numbers)[order])


def kind_of(k: np.ndarray) -> str:
    """The name for readouts (line, sample, 2): radial if they are straight, else spiral."""
    spread = np.linalg.svd(k - k.mean(axis=1, keepdims=True), compute_uv=False)
    return "radial" if np.all(spread[:, -1] <= 0.05 * spread[:, 0]) else "spiral"


def other_pattern(k: np.ndarray) -> str | None:
    """What readouts (line, sample, 2) are, if they are neither spokes nor spirals."""
    steps = np.diff(k, axis=1).reshape(-1, 2)
    across, along = np.linalg.eigvalsh(steps.T @ steps)
    if across < 0.05 * along:
        return "non-Cartesian (its trajectory runs one way, but is rotated, zigzag or wave encoded)"
    radius = np.linalg.norm(k, axis=2)
    if kind_of(k) == "radial" and np.median(radius.min(axis=1)) > 0.25 * radius.max():
        return "non-Cartesian (its straight readouts miss the centre, as in PROPELLER)"
    return None


def readout_oversampling(k: np.ndarray) -> float:
    """Samples per step of k where readouts (line, sample, 2) are fastest; 1 to 16."""
    widest = np.percentile(np.linalg.norm(np.diff(k, axis=1), axis=2), 99)
    return float(np.clip(round(1 / max(widest, 1e-3), 1), 1, 16))


def readout_numbers(lines: np.ndarray, courses: np.ndarray) -> np.ndarray:
    """Each line's number in its frame. Lines share one only if their counter and course agree."""
    frame = ranks(combined(*(lines[name] for name in COUNTERS if name != "line")))
    numbers = ranks(combined(frame, lines["line"], courses))
    first = np.full(frame.max() + 1, len(lines))
    np.minimum.at(first, frame, numbers)
    return np.asarray(numbers - first[frame])


def spread_over(values: np.ndarray, most: int = 256) -> np.ndarray:
    """At most so many of the values, in order. Random, since a stride could meet a period."""
    chosen = np.random.default_rng(0).choice(len(values), min(most, len(values)), replace=False)
    return np.asarray(values[np.sort(chosen)])
