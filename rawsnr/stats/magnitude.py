"""Statistics of one slice of a combined series, raw or NIfTI."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from rawsnr.stats.design import Design
from rawsnr.stats.temporal import TemporalMoments

_HEAD_RADIUS_MM = 50.0
_VISIBLE_MM = 0.3
_MOST_FROM_GAINS = 0.6  # the share of an apparent motion that gains may explain
_OUT_OF_ROUND = 0.2  # of a head: the share of its radius
_SD_PER_MAD = 1.4826
_SAMPLED_VALUES = 2**14  # per slice


@dataclass(frozen=True, eq=False)
class MotionTrace:
    """Projections of each volume on: 1, the first volume, and its change with x, y and a turn."""

    projections: np.ndarray  # (volume, 5)
    gram: np.ndarray
    samples: np.ndarray  # (volume, voxel): a few of the slice's bright voxels


class MagnitudeStatistics:
    def __init__(self, design: Design, first: np.ndarray, with_squares: bool) -> None:
        """`first` is the first kept volume, (read, phase)."""
        values = first.ravel()
        self._moments = TemporalMoments(design, values)
        self._squares = TemporalMoments(design, values.astype(float) ** 2) if with_squares else None
        self._templates = _motion_templates(first)
        self._projections = np.zeros((design.n_volumes, len(self._templates)))
        bright = np.flatnonzero(values > 0.3 * np.percentile(np.nan_to_num(values), 98))
        most = np.clip(_SAMPLED_VALUES // design.n_volumes, 8, 128)
        self._sampled = bright[:: len(bright) // most + 1].copy()
        self._samples = np.zeros((design.n_volumes, len(self._sampled)), np.float32)

    def add(self, row: int, values: np.ndarray) -> None:
        self._moments.add(row, values)
        if self._squares is not None:
            self._squares.add(row, values.astype(float) ** 2)
        self._projections[row] = self._templates @ values
        self._samples[row] = values[self._sampled]

    def maps(self) -> dict[str, np.ndarray]:
        moments = self._moments
        maps = {
            "mean": moments.mean,
            "variance": moments.variance,
            "mean_square": moments.mean_square,
        }
        return maps if self._squares is None else maps | {"square_variance": self._squares.variance}

    def trace(self) -> MotionTrace:
        templates = self._templates.astype(float)
        return MotionTrace(self._projections, templates @ templates.T, self._samples)


class SingleImageStatistics:
    """What `MagnitudeStatistics` gives for one volume, which has no variance and no motion."""

    def __init__(self, with_squares: bool) -> None:
        self._undefined = ["variance", "square_variance"] if with_squares else ["variance"]

    def add(self, row: int, values: np.ndarray) -> None:
        self._mean = values.astype(float)

    def maps(self) -> dict[str, np.ndarray]:
        undefined = dict.fromkeys(self._undefined, np.broadcast_to(np.nan, self._mean.shape))
        return {"mean": self._mean, "mean_square": self._mean**2} | undefined

    def trace(self) -> MotionTrace:
        return MotionTrace(np.zeros((1, 5)), np.zeros((5, 5)), np.zeros((1, 0), np.float32))


def _motion_templates(image: np.ndarray) -> np.ndarray:
    smooth = np.nan_to_num(image)
    for axis in (0, 1):
        smooth = (np.roll(smooth, 1, axis) + 2 * smooth + np.roll(smooth, -1, axis)) / 4
    along_x, along_y = ((np.roll(smooth, -1, a) - np.roll(smooth, 1, a)) / 2 for a in (0, 1))
    x, y = np.indices(image.shape) - np.array(image.shape)[:, None, None] // 2
    parts = [np.ones_like(smooth), smooth, along_x, along_y, x * along_y - y * along_x]
    return np.array(parts, np.float32).reshape(len(parts), -1)


def _finite(traces: list[MotionTrace]) -> list[MotionTrace]:
    return [trace for trace in traces if np.isfinite(trace.projections).all()]


def _fit_templates(traces: list[MotionTrace]) -> tuple[np.ndarray, np.ndarray]:
    """Each volume's gain, two shifts and turn; and the inverse of the normal matrix."""
    gram = sum(trace.gram for trace in traces)[1:, 1:]  # type: ignore[index]
    norms = np.sqrt(gram.diagonal()).clip(1e-60)
    inverse = np.linalg.pinv(gram / np.outer(norms, norms), rtol=1e-4) / np.outer(norms, norms)
    return np.sum([trace.projections[:, 1:] for trace in traces], axis=0) @ inverse, inverse


def rough_shifts_mm(traces: list[MotionTrace], voxel_mm: np.ndarray) -> np.ndarray | None:
    """(volume, 2) along the first two axes, from the first volume. Linear, so for small shifts."""
    if not (traces := _finite(traces)):
        return None
    shifts = _fit_templates(traces)[0][:, 1:3] * voxel_mm[:2]
    return shifts[0] - shifts


def visible_motion_mm(
    traces: list[MotionTrace], voxel_mm: np.ndarray, typical_variance: float
) -> float | None:
    """A rough range of motion, if it is worth a warning and neither noise nor gains explain it.

    A gain that differs from place to place moves the image's brightness too. But it changes all
    bright voxels to do so, while motion changes mainly those at edges.
    """
    traces = _finite(traces)
    if not any(trace.samples.any() for trace in traces):
        return None
    least_error = 10 * np.sqrt(typical_variance)
    visible_mm = [
        float(np.ptp(course.mm))
        for course in (*_in_plane(traces, voxel_mm), *_through_plane(traces, voxel_mm[2]))
        if np.ptp(course.mm) > max(_VISIBLE_MM, least_error * course.mm_per_noise)
        and course.share_of_gains() < _MOST_FROM_GAINS
    ]
    return max(visible_mm, default=None)


class _Course(NamedTuple):
    """The apparent motion along or about one axis, and what else can give it."""

    mm: np.ndarray  # (volume,)
    mm_per_noise: float  # its SD, for voxel noise of unit SD
    share_of_gains: Callable[[], float]  # how much of it changes of gain can explain


def _in_plane(traces: list[MotionTrace], voxel_mm: np.ndarray) -> Iterator[_Course]:
    """The two shifts and the turn."""
    fits, inverse = _fit_templates(traces)
    powers = np.array([trace.gram[1, 1] for trace in traces])
    area = sum(trace.projections[0, 0] ** 2 for trace in traces) / powers.sum()
    # A gain g projects on an image's gradient as Σ g I ∇I = −½ Σ I² ∇g. With unit SD over a disc,
    # its slope is 2 / radius. It turns an object only as far as that differs from a disc.
    slopes = 2 / np.sqrt(area / np.pi), 2 / np.sqrt(area / np.pi), 2 * _OUT_OF_ROUND

    def share_of_gains(course_mm: np.ndarray, mm_per_gain_sd: float) -> float:
        _, spreads = _gains_along(traces, course_mm)
        return float(np.sqrt(max(np.average(spreads, weights=powers), 0))) * mm_per_gain_sd

    for axis, to_mm in enumerate((voxel_mm[0], voxel_mm[1], _HEAD_RADIUS_MM)):
        course_mm, variance = fits[:, axis + 1] * to_mm, max(inverse[axis + 1, axis + 1], 0)
        mm_per_gain_sd = powers.sum() * slopes[axis] / 2 * variance * to_mm
        share = partial(share_of_gains, course_mm, mm_per_gain_sd)
        yield _Course(course_mm, np.sqrt(variance) * to_mm, share)


def _through_plane(traces: list[MotionTrace], slice_mm: float) -> Iterator[_Course]:
    """The shift of the centroid across the slices, if there are enough of them."""
    sums = np.array([trace.projections[:, 0] for trace in traces])
    totals = sums.sum(axis=0)
    if len(traces) <= 2 or totals.min() <= 0:
        return
    depth = slice_mm * (np.arange(len(traces)) - (len(traces) - 1) / 2)
    centroid = depth @ sums / totals

    def share_of_gains() -> float:
        profile, gains = (sums / totals).mean(axis=1), _gains_along(traces, centroid)[0]
        # Slices that graze the object are all edge, so the bulk of it must show the gain.
        median = partial(np.quantile, q=0.5, weights=profile.clip(0), method="inverted_cdf")
        gain_sd = _SD_PER_MAD * median(np.abs(gains - median(gains)))
        depth_sd = np.sqrt(profile.clip(0) @ (depth - centroid.mean()) ** 2)
        # That passes over the gain of a few slices, which does not shift the profile as a whole.
        change, slope = sums / totals @ (centroid - centroid.mean()), np.gradient(profile)
        shifted = (change @ slope) ** 2 / ((change @ change) * (slope @ slope) or np.inf)
        return float(max(gain_sd * depth_sd, 1 - shifted))

    noise = np.sqrt(traces[0].gram[0, 0] * np.sum(depth**2)) / totals.mean()
    yield _Course(centroid, noise, share_of_gains)


def _gains_along(traces: list[MotionTrace], course_mm: np.ndarray) -> np.ndarray:
    """(2, slice): the gain that goes with each mm of a (volume,) course, and its variance in space.

    Both are medians over a slice's bright voxels, which pass over the edges. The variance is
    without the part that noise adds.
    """
    course = course_mm - course_mm.mean()
    levels = np.sum([trace.projections[:, 1] for trace in traces], axis=0)
    levels = levels / levels.mean()  # the gain that all voxels share
    by_slice = np.zeros((2, len(traces)))
    for index, trace in enumerate(traces):
        means = trace.samples.mean(axis=0)
        if not (means > 0).any():
            continue
        changes = trace.samples[:, means > 0] / means[means > 0] - levels[:, None]
        gains = course @ changes / (course @ course)
        residual_power = np.median(np.sum((changes - np.outer(course, gains)) ** 2, axis=0))
        error_variance = residual_power / max(len(course) - 2, 1) / (course @ course)
        spread = _SD_PER_MAD * np.median(np.abs(gains - np.median(gains)))
        by_slice[:, index] = np.median(gains), spread**2 - error_variance
    return by_slice
