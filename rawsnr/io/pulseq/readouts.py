"""Cut a sequence's ADCs into lines of k-space."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rawsnr.io.pulseq.playback import Playback, Window
from rawsnr.scan.header import MAX_SAMPLES

_STILL = 1e-3  # 1/m: less is rounding in the file


class NotCartesianError(Exception):
    """Its arguments say what the sequence is instead, and perhaps the way forward."""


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


def readout_axis(playback: Playback, excited: np.ndarray) -> int | None:
    """The gradient axis that every readout runs along; None if they turn, as spokes do."""
    used = [playback.windows[number] for number in np.unique(playback.window[excited])]
    travel = np.array([np.abs(np.diff(each.k, axis=0)).sum(axis=0) for each in used if moves(each)])
    if not len(travel):
        raise NotCartesianError("spectroscopy or FID (no gradient is on while it samples)")
    axis = int(travel.sum(axis=0).argmax())
    if np.any(np.delete(travel, axis, 1).max(axis=1) > 0.2 * travel[:, axis]):
        return None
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


def _whole(window: Window) -> list[slice]:
    """The ADC as one line, or as few equal ones as the limit on a line's samples allows."""
    count = -(-len(window.times) // MAX_SAMPLES) if moves(window) else 1
    length = len(window.times) // count
    return [slice(part * length, (part + 1) * length) for part in range(count)]


def cut_lines(playback: Playback, axis: int | None, n_adcs: int) -> Readouts:
    """The lines of the first ADCs. Without a readout axis, they are not cut at turns."""
    cuts = [_whole(w) if axis is None else _pieces(w, axis) for w in playback.windows]
    counts = np.array([len(each) for each in cuts], int)
    own = playback.window[:n_adcs]
    adc = np.repeat(np.arange(n_adcs), counts[own])
    within = np.arange(len(adc)) - (np.cumsum(counts[own]) - counts[own])[adc]
    pieces = [(w, cut) for w, each in zip(playback.windows, cuts, strict=True) for cut in each]
    return Readouts(adc, (np.cumsum(counts) - counts)[own][adc] + within, pieces)
