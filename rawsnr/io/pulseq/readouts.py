"""Cut a sequence's ADCs into lines of k-space, and find the grid that they lie on."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rawsnr.io.pulseq.playback import Playback, Window
from rawsnr.scan.trajectory import OFF_LATTICE, is_even, lattice_steps

_STILL = 1e-3  # 1/m: less is rounding in the file


class NotCartesianError(Exception):
    """Its text says what the sequence is instead."""


@dataclass(frozen=True, eq=False)
class Readouts:
    """One entry for each line. An ADC without gradients is one line."""

    adc: np.ndarray
    piece: np.ndarray  # among `pieces`
    pieces: list[tuple[Window, slice]]

    def of_piece(self, values: list) -> np.ndarray:
        return np.array(values)[self.piece]


def moves(window: Window) -> bool:
    return bool(np.ptp(window.k, axis=0).max() > _STILL)


def readout_axis(playback: Playback, excited: np.ndarray) -> int:
    """The gradient axis that every readout runs along."""
    used = [playback.windows[number] for number in np.unique(playback.window[excited])]
    travel = np.array([np.abs(np.diff(each.k, axis=0)).sum(axis=0) for each in used if moves(each)])
    if not len(travel):
        raise NotCartesianError("spectroscopy or FID (no gradient is on while it samples)")
    axis = int(travel.sum(axis=0).argmax())
    if np.any(np.delete(travel, axis, 1).max(axis=1) > 0.2 * travel[:, axis]):
        ends = np.array([np.abs(each.k[-1] - each.k[0]) for each in used if moves(each)])
        straight = np.allclose(ends, travel, atol=0.02 * travel.max())
        kind = "radial or rotated" if straight else "spiral or otherwise curved"
        raise NotCartesianError(f"non-Cartesian (its trajectory is {kind})")
    return axis


def _pieces(window: Window, axis: int) -> list[slice]:
    """Equally long stretches in which k runs one way."""
    steps = np.diff(window.k[:, axis])
    running = np.flatnonzero(np.abs(steps) > 0.02 * np.abs(steps).max(initial=0))
    turns = np.flatnonzero(np.diff(np.sign(steps[running])))
    if not moves(window) or not len(turns):
        return [slice(0, len(window.k))]
    cuts = [0, *((running[turns] + running[turns + 1]) // 2 + 1).tolist(), len(window.k)]
    reaches = np.array([np.ptp(window.k[a:b, axis]) for a, b in pairwise(cuts)])
    # Short stretches are prephasers; between lines of one direction lie the flybacks.
    lines = [
        cut
        for cut, reach in zip(pairwise(cuts), reaches, strict=True)
        if reach > 0.6 * reaches.max()
    ]
    longest = max(b - a for a, b in lines)
    lines = [(a, b) for a, b in lines if b - a > 0.7 * longest]
    length = min(b - a for a, b in lines)
    return [slice((a + b - length) // 2, (a + b - length) // 2 + length) for a, b in lines]


def cut_lines(playback: Playback, axis: int | None, n_adcs: int) -> Readouts:
    """The lines of the first ADCs. Without a readout axis, none is cut."""
    cuts = [[slice(0, len(w.k))] if axis is None else _pieces(w, axis) for w in playback.windows]
    counts = np.array([len(each) for each in cuts], int)
    own = playback.window[:n_adcs]
    adc = np.repeat(np.arange(n_adcs), counts[own])
    within = np.arange(len(adc)) - (np.cumsum(counts[own]) - counts[own])[adc]
    pieces = [(w, cut) for w, each in zip(playback.windows, cuts, strict=True) for cut in each]
    return Readouts(adc, (np.cumsum(counts) - counts)[own][adc] + within, pieces)


@dataclass(frozen=True, eq=False)
class Encoding:
    """One phase-encoded axis."""

    steps: np.ndarray  # of each line, from the centre
    step: float  # 1/m; 0 if the axis is not encoded
    size: int
    fov_mm: float
    oversampling: float = 1.0


def phase_encoding(k: np.ndarray, fov_mm: float, finest: float) -> Encoding:
    """The stated field of view holds where k fits it. Values closer than `finest` are one."""
    values = np.unique(k)
    gaps = np.diff(values)
    gaps = gaps[gaps > finest]
    if not len(gaps):
        return Encoding(np.zeros(len(k), int), 0.0, 1, fov_mm)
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
    stride = int(np.median(np.diff(np.unique(steps))[[0, -1]]))
    count, reach = int(np.ptp(steps)) + stride, int(np.abs(steps).max())
    size = count if reach <= count / 2 + stride else 2 * reach
    if 1 / 16 < ratio < 0.99:
        shown = max(1, round(size * ratio))
        return Encoding(steps, step, shown, 1000 / step * shown / size, size / shown)
    return Encoding(steps, step, size, 1000 / step)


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
