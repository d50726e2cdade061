"""What an RF pulse does to spins at rest: its flip angle, and the bands that it selects."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rawsnr.io.pulseq.gradients import areas_until

_STEP_S = 1e-6
_MOST_STEPS = 2**16
_REACH_M = 0.3  # no scanner images farther from its centre
_K_BIN = 0.5  # 1/m; the profile then repeats every 2 m
# A band rises above the side lobes of a hard pulse (0.22), and a ripple within it stays high.
_BAND, _GAP = 0.4, 0.1


@dataclass(frozen=True, eq=False)
class Profile:
    flip: float  # degrees, in the middle of a band
    normal: np.ndarray  # the unit vector along which it selects; zero if it does not
    centres_m: np.ndarray  # of its bands, ascending along the normal
    width_m: float  # of a band, at half its height


def sampled(block: Any, raster_s: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A block's RF in short steps: the times from its centre, the nutation in turns, and the
    gradient area since its centre as (step, 3). The pulse's constant phase is left out.
    """
    rf = block.rf
    # A shape on the RF raster holds each value for a whole step; any other runs between corners.
    margin = rf.t[0] if np.isclose(rf.t[0] + rf.t[-1], rf.shape_dur, atol=1e-9) else 0
    start, end = rf.t[0] - margin, rf.t[-1] + margin
    count = int(np.clip(round((end - start) / _STEP_S), 1, _MOST_STEPS))
    step = (end - start) / count
    times = start + (np.arange(count) + 0.5) * step
    turns = np.interp(times, rf.t, rf.signal) * step * np.exp(2j * np.pi * rf.freq_offset * times)
    areas = areas_until(block, rf.delay + np.r_[rf.center, times], raster_s)
    return times - rf.center, turns, areas[1:] - areas[0]


def simulate(times_s: np.ndarray, turns: np.ndarray, k: np.ndarray, offset_hz: float) -> Profile:
    """The profile of RF steps as `sampled` gives them. `offset_hz` is the pulse's frequency."""
    weights = np.abs(turns)
    if not weights.any():
        weights = np.ones(len(turns))
    spread = k - np.average(k, axis=0, weights=weights)
    variances, axes = np.linalg.eigh((spread.T * weights) @ spread / weights.sum())
    if np.sqrt(abs(variances[-1])) * _REACH_M < 0.1:  # it reaches all spins of its own frequency
        flip = _flip(turns * np.exp(-2j * np.pi * offset_hz * times_s))
        return Profile(flip, np.zeros(3), np.zeros(1), 0.0)
    normal = axes[:, -1] * np.sign(axes[np.abs(axes[:, -1]).argmax(), -1])
    along = k @ normal
    middle = np.abs(times_s).argmin()
    slope = np.gradient(along, times_s)[middle]
    nominal = offset_hz / slope if slope else 0.0
    centres, width = _bands(turns, along) if turns.any() else (np.array([nominal]), 0.0)
    if abs(centres.mean() - nominal) < 0.02 * width:  # the same place, without the grid's error
        centres += nominal - centres.mean()
    flips = [_flip(turns * np.exp(-2j * np.pi * along * centre)) for centre in centres[:16]]
    return Profile(round(float(np.median(flips)), 3), normal, centres, width)


def _bands(turns: np.ndarray, k: np.ndarray) -> tuple[np.ndarray, float]:
    """The centres and width of the bands. At small tips, the profile is the Fourier transform
    of the RF as the gradient lays it out along k.
    """
    bins = (k - k.min()) / _K_BIN
    if bins.max() > 2**20:
        raise ValueError("a pulse's gradient is too strong")
    size = 2 ** int(np.clip(np.ceil(np.log2(16 * bins.max() + 1)), 14, 21))
    lower, laid_out = bins.astype(int), np.zeros(size, complex)
    np.add.at(laid_out, lower, turns * (1 - bins + lower))
    np.add.at(laid_out, lower + 1, turns * (bins - lower))
    places = np.fft.fftshift(np.fft.fftfreq(size, _K_BIN))
    within = np.abs(places) <= _REACH_M
    places, height = places[within], np.abs(np.fft.fftshift(np.fft.fft(laid_out)))[within]
    gaps = np.cumsum(height < _GAP * height.max())
    edges = []
    for number in np.unique(gaps[height >= _BAND * height.max()]):
        band = np.flatnonzero(gaps == number)
        half = height[band].max() / 2
        first, last = band[height[band] >= half][[0, -1]]
        rising, falling = [max(first - 1, 0), first], [min(last + 1, len(places) - 1), last]
        edges.append([np.interp(half, height[side], places[side]) for side in (rising, falling)])
    return np.mean(edges, axis=1), float(np.median(np.diff(edges)))


def _flip(turns: np.ndarray) -> float:
    """The angle in degrees by which these steps tip a spin, by Bloch's equation."""
    # Each step is a rotation with the Cayley-Klein parameters a and b. Multiply them in pairs.
    half = np.pi * np.abs(turns)
    a, b = np.cos(half) + 0j, 1j * np.sin(half) * np.exp(1j * np.angle(turns))
    while len(a) > 1:
        if len(a) % 2:
            a, b = np.append(a, 1), np.append(b, 0)
        a, b = (
            a[1::2] * a[::2] - b[1::2].conj() * b[::2],
            b[1::2] * a[::2] + a[1::2].conj() * b[::2],
        )
    tipped = float(np.degrees(2 * np.arctan2(abs(b[0]), abs(a[0]))))
    # A rotation about one axis may go on past 180°.
    nutation = 360 * float(abs(turns.sum()))
    return round(nutation if abs(360 - nutation - tipped) < 0.1 else tipped, 3)
