"""Find the Cartesian grid that lines of k-space lie on."""

from dataclasses import dataclass

import numpy as np

from rawsnr.io.pulseq.readouts import NotCartesianError
from rawsnr.scan.header import MAX_MATRIX
from rawsnr.scan.trajectory import OFF_LATTICE, is_even, lattice_steps


@dataclass(frozen=True, eq=False)
class Encoding:
    """One phase-encoded axis."""

    steps: np.ndarray  # of each line, from the centre
    step: float  # 1/m; 0 if the axis is not encoded
    stated_fov_mm: float

    def extent(self, steps: np.ndarray) -> tuple[int, float, float]:
        """The matrix, field of view and oversampling of an image with these steps."""
        if not self.step or not np.ptp(steps):
            return 1, self.stated_fov_mm, 1.0
        stride = int(np.median(np.diff(np.unique(steps))[[0, -1]]))
        count, reach = int(np.ptp(steps)) + stride, int(np.abs(steps).max())
        size = count if reach <= count / 2 + stride else 2 * reach
        ratio = self.step * self.stated_fov_mm / 1000
        shown = max(1, round(size * ratio)) if 1 / 16 < ratio < 0.99 else size
        return shown, 1000 / self.step * shown / size, size / shown


def phase_encoding(k: np.ndarray, fov_mm: float, finest: float) -> Encoding:
    """The stated field of view holds where k fits it. Values closer than `finest` are one."""
    values = np.unique(k)
    gaps = np.diff(values)
    gaps = gaps[gaps > finest]
    if not len(gaps):
        return Encoding(np.zeros(len(k), int), 0.0, fov_mm)
    # Navigators at the centre may lie off a lattice that straddles it.
    gap = float(np.median(gaps[gaps < 1.25 * np.sort(gaps)[min(2, len(gaps) - 1)]]))
    gap = float(np.ptp(values)) / round(np.ptp(values) / gap)
    ratio = gap * fov_mm / 1000
    factor = round(ratio) if ratio > 0.5 and abs(ratio - round(ratio)) < 0.01 * ratio else 1
    step, encoded = gap / factor, np.abs(k) > finest
    found = lattice_steps(k[encoded], step)
    if found is None:
        raise NotCartesianError("non-Cartesian (its trajectory has uneven phase encoding)")
    steps = np.zeros(len(k), int)
    steps[encoded] = found
    if np.ptp(steps) >= MAX_MATRIX:
        raise NotCartesianError("non-Cartesian (its trajectory has uneven phase encoding)")
    return Encoding(steps, step, fov_mm)


def readout_grid(path: np.ndarray, fov_mm: float, voxel_mm: float) -> tuple[int, float, float]:
    """Matrix, field of view and oversampling, from k in 1/m and the phase axis' voxel size."""
    steps = np.abs(np.diff(path))
    widest = 1000 / steps.max()
    fov_mm = fov_mm if widest / 16 < fov_mm < 1.01 * widest else widest
    extent = np.ptp(path) + (steps[0] + steps[-1]) / 2
    if abs(path[0] + path[-1]) > max(3 * steps.max(), 0.02 * extent):  # an asymmetric echo
        extent = 2 * np.abs(path).max()
    size, square = extent * fov_mm / 1000, fov_mm / voxel_mm
    # Ramps end wherever the sampling does, a little short of the matrix or beyond it.
    size = square if not is_even(path) and abs(size / square - 1) < 0.06 else size
    return max(1, round(size)), fov_mm, max(round(widest / fov_mm, 3), 1.0)


def off_lattice(k: np.ndarray, steps: list[float]) -> tuple[int, int]:
    """How many samples at each end lie off their line, as under a blip. `k` is (sample, 2)."""
    apart = np.abs(k - k[len(k) // 2]) > OFF_LATTICE * np.where(steps, steps, np.inf)
    kept = np.flatnonzero(~apart.any(axis=1))
    if len(kept) < 0.6 * len(k) or np.ptp(kept) >= len(kept):
        raise NotCartesianError("non-Cartesian (its trajectory is zigzag or wave encoded)")
    return int(kept[0]), len(k) - 1 - int(kept[-1])
