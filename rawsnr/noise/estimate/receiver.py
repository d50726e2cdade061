"""The receiver's filter, as the quiet cells show it.

Air is mostly found toward the ends of the readout, where a filter lowers the noise. Those cells
give the level only if something is known of the filter. So no filter is tried first, then Siemens',
then others of the same bandwidth, and last one of which only its flat pass band is known.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize

from rawsnr.noise.estimate.cells import Cells
from rawsnr.noise.estimate.quiet import Power, Quiet, find_quiet
from rawsnr.scan.header import SIEMENS_BANDWIDTH, Header

# Power from 7/32 to 16/32 cycles per sample in a real no-RF scan. Scanners from VB19 to XA61 agree.
_SIEMENS_POWER = (1.0, 0.997, 0.97, 0.911, 0.771, 0.6, 0.424, 0.265, 0.161, 0.125)
_FINE = np.fft.fftfreq(1024)
_SHAPE_TOLERANCE = 0.03  # in power
_DECISIVE = 4.0  # log likelihood: odds of 50 to 1
_TELLING_ERROR = 0.15  # a filter changes by a third from zone to zone
_ZONES = (0.31, 0.36, 0.41, 0.46)  # borders in |frequency|, between which a filter is compared
_FLAT_PART = 0.93  # so little of an unknown filter can be corrected for
_KNOWN_PART = 0.25  # below it, filters of one bandwidth differ too much
_LEAST_COLUMN_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Receiver:
    quiet: Quiet
    origin: str  # of the filter's shape, in words
    shape_error: float  # relative, in power: what the filter's shape leaves open of the level


def find_receiver(cells: Cells, power: Power, header: Header) -> Receiver | None:
    """The filter with its quiet cells; None if what looks like a filter can only be signal."""
    shapes = _usual_filters(cells)
    even, everywhere = np.ones(len(shapes)), np.ones(len(shapes), bool)

    def lead(shape: np.ndarray, quiet: Quiet) -> float:
        """The log likelihood by which a shape fits the quiet cells better than any usual one."""
        misfits = _misfits(np.column_stack([shape, shapes]), power, quiet.chosen)
        return float((misfits[1:].min() - misfits[0]) * quiet.chosen.sum() / power.error_of_one**2)

    quiet = find_quiet(cells, power, even, everywhere)
    if _zones_that_agree(cells, power, quiet) >= 2 and lead(even, quiet) > _DECISIVE:
        return Receiver(quiet, "measured: the noise in the image lines is white", 0.0)

    siemens = shapes[:, 0]
    quiet = find_quiet(cells, power, siemens, everywhere)
    if _zones_that_agree(cells, power, quiet) >= 3 and lead(siemens, quiet) > -_DECISIVE:
        return _with_usual_filter(quiet, "Siemens' filter")

    def best_fit(chosen: np.ndarray) -> np.ndarray:
        return np.asarray(shapes[:, _misfits(shapes, power, chosen).argmin()])

    start = best_fit(_lowest_at_the_ends(cells, power))
    quiet = find_quiet(
        cells, power, start, start >= _KNOWN_PART, lambda so_far: best_fit(so_far.chosen)
    )
    if _zones_that_agree(cells, power, quiet) >= 3:
        return _with_usual_filter(quiet, "a filter of the usual width")

    # Receivers differ by about half of what this one takes away at the end of the pass band.
    middling = shapes.mean(axis=1)
    refit = partial(_fit_freely, cells, power)
    quiet = find_quiet(cells, power, middling, middling >= _FLAT_PART * middling.max(), refit)
    is_expected = header.receiver_band or header.oversampling[0] > 1
    if not is_expected and not _is_like_a_filter(cells, quiet):
        return None
    error = _mean_over_chosen(1 - middling, quiet) / 2
    return Receiver(quiet, "measured on the image lines", error)


def _with_usual_filter(quiet: Quiet, name: str) -> Receiver:
    error = _SHAPE_TOLERANCE * _mean_over_chosen(quiet.roll_off < _FLAT_PART, quiet)
    return Receiver(quiet, f"measured: the noise in the image lines shows {name}", error)


def _usual_filters(cells: Cells) -> np.ndarray:
    """(x, filter): first Siemens' filter, then steeper ones with the same bandwidth."""
    gentle = cells.blurred(np.interp(np.abs(_FINE), np.arange(7, 17) / 32, _SIEMENS_POWER))
    shares, shapes = np.linspace(0, 1, 6), []
    for order in (12, 16, 24):
        half_power_at = SIEMENS_BANDWIDTH / 2 * np.sinc(1 / order)
        steep = cells.blurred(1 / (1 + (_FINE / half_power_at) ** order))
        shapes.append(np.outer(gentle, 1 - shares) + np.outer(steep, shares))
    return np.hstack(shapes)


def _lowest_at_the_ends(cells: Cells, power: Power) -> np.ndarray:
    """(tile, y, x): the outer columns of the darker tiles, for a first guess."""
    ends = np.abs(cells.frequencies) >= 0.37
    by_row = power.values[..., ends].mean(axis=2)
    return (by_row <= 2 * np.percentile(by_row, 25))[..., None] & ends


def _misfits(shapes: np.ndarray, power: Power, chosen: np.ndarray) -> np.ndarray:
    """The negative log likelihood, per chosen cell, of (x, filter) shapes at their best levels."""
    counts = chosen.sum(axis=(0, 1))
    seen = counts > 0
    means = np.sum(power.values, axis=(0, 1), where=chosen)[seen] / counts[seen]
    levels = np.average(means[:, None] / shapes[seen], axis=0, weights=counts[seen])
    return np.log(levels) + np.average(np.log(shapes[seen]), axis=0, weights=counts[seen])


def _fit_freely(cells: Cells, power: Power, quiet: Quiet) -> np.ndarray:
    """(x,): the filter beyond the pass band, which is symmetric and only falls."""
    frequencies = cells.frequencies
    relative = power.values / (quiet.level * quiet.spectrum(frequencies) / quiet.roll_off)
    least = np.quantile(quiet.score, _LEAST_COLUMN_SHARE, axis=(0, 1))
    usable = quiet.chosen | (quiet.score <= least)
    outer = ~quiet.pass_band
    _, distance = np.unique(np.abs(frequencies[outer]).round(9), return_inverse=True)
    counts, totals = (
        np.bincount(distance, values.sum(axis=(0, 1))[outer])
        for values in (usable, usable * relative)
    )
    falling = optimize.isotonic_regression(totals / counts, weights=counts, increasing=False).x
    roll_off = quiet.roll_off.copy()
    roll_off[outer] = falling[distance].clip(1e-3, 1)
    return roll_off


def _mean_over_chosen(by_column: np.ndarray, quiet: Quiet) -> float:
    counts = quiet.chosen.sum(axis=(0, 1)) * quiet.pass_band
    return float(np.average(by_column, weights=counts))


def _zones_that_agree(cells: Cells, power: Power, quiet: Quiet) -> int:
    """How many zones of the band have the expected power; 0 if any of them contradicts it."""
    relative = power.values / (quiet.level * quiet.spectrum(cells.frequencies))
    zone = np.digitize(np.abs(cells.frequencies), _ZONES)
    counts, totals, passed = (
        np.bincount(zone, values.sum(axis=(0, 1)))
        for values in (quiet.chosen, quiet.chosen * relative, quiet.chosen * quiet.roll_off)
    )
    seen = counts > 0
    misfits = np.abs(np.log(totals[seen] / counts[seen]))
    errors = power.error_of_one / np.sqrt(counts[seen])
    agrees = np.all(misfits < _SHAPE_TOLERANCE * counts[seen] / passed[seen] + 3 * errors)
    return int(np.sum(errors < _TELLING_ERROR)) if agrees else 0


def _is_like_a_filter(cells: Cells, quiet: Quiet) -> bool:
    """An object that leaves only the ends of the readout free also makes the power fall there."""
    distance = np.abs(cells.frequencies)
    shoulder = quiet.roll_off[np.abs(distance - 0.34).argmin()]
    return bool(shoulder > 0.5 and quiet.roll_off[distance.argmax()] < 0.35)
