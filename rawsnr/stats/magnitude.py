"""Statistics of one slice of a combined series, raw or NIfTI."""

from dataclasses import dataclass

import numpy as np

from rawsnr.stats.design import Design
from rawsnr.stats.temporal import TemporalMoments

_HEAD_RADIUS_MM = 50.0
_VISIBLE_MM = 0.3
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
    """A rough range of motion, if it is both larger than noise explains and worth a warning."""
    if not (traces := _finite(traces)):
        return None
    fits, inverse = _fit_templates(traces)
    to_mm = np.array([voxel_mm[0], voxel_mm[1], _HEAD_RADIUS_MM])
    ranges = np.ptp(fits[:, 1:], axis=0) * to_mm
    errors = np.sqrt(inverse.diagonal()[1:].clip(0) * typical_variance) * to_mm
    sums = np.array([trace.projections[:, 0] for trace in traces])
    if len(traces) > 2 and sums.sum(axis=0).min() > 0:
        depth = voxel_mm[2] * (np.arange(len(traces)) - (len(traces) - 1) / 2)
        ranges = np.append(ranges, np.ptp(depth @ sums / sums.sum(axis=0)))
        noise = np.sqrt(typical_variance * traces[0].gram[0, 0] * np.sum(depth**2))
        errors = np.append(errors, noise / sums.sum(axis=0).mean())
    visible = (ranges > _VISIBLE_MM) & (ranges > 10 * errors)
    return float(ranges[visible].max()) if visible.any() else None
