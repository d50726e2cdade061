"""Sort a sequence's image lines into echoes, sets and repetitions.

A shot is an excitation with its lines. A pass is the shots that cover k-space once. Passes that
are played alike are the volumes of one series.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rawsnr.io.pulseq.playback import Playback
from rawsnr.io.pulseq.pulses import PREPARES
from rawsnr.io.pulseq.roles import TRAIN
from rawsnr.scan.header import Header
from rawsnr.scan.lines import Kind, combined, occurrences, ranks

# Blocks last whole raster steps of 10 µs, so times either agree or differ by far more than this.
_SAME_TIME_S = 3e-6
_SAME_FLIP = 0.05  # degrees
_SAME_EFFORT = 50.0  # 1/m: more than rows add to a shot's gradients, and less than any weighting
LABELS = {"ECO": "echo", "SET": "set", "PHS": "phase", "REP": "repetition", "AVG": "average"}
_SERIES = ("echo", "set", "phase")


@dataclass(frozen=True, eq=False)
class ImageLines:
    """What the sequence says of each image line."""

    adc: np.ndarray
    echo_s: np.ndarray  # from its excitation to its middle of k-space
    row: np.ndarray  # steps from the centre, as is the next
    partition: np.ndarray
    readout: np.ndarray  # lines with different numbers are never part of one image

    def __getitem__(self, chosen: np.ndarray) -> "ImageLines":
        return ImageLines(*(values[chosen] for values in vars(self).values()))

    @property
    def distance(self) -> np.ndarray:
        return np.abs(self.row) + np.abs(self.partition)


def alike(values: np.ndarray, tolerance: float) -> np.ndarray:
    """One number for values that no gap wider than `tolerance` parts, in ascending order.

    Rounding would part equal values that happen to lie on its boundary.
    """
    distinct, inverse = np.unique(values, return_inverse=True)
    return np.r_[0, np.cumsum(np.diff(distinct) > tolerance)][inverse]


def members(numbers: np.ndarray) -> list[np.ndarray]:
    """The places of each distinct number, in ascending order."""
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def least(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The place of each group's least value."""
    order = np.lexsort((values, groups))
    return order[np.flatnonzero(np.diff(groups[order].astype(int), prepend=-1))]


def series_numbers(lines: np.ndarray) -> np.ndarray:
    return ranks(combined(*(lines[name] for name in _SERIES)))


def with_series_facts(
    header: Header, facts: dict[tuple[int, int, int], dict[str, Any]], longest_set: int
) -> Header:
    """The header with the longest set's facts, and those in which other series differ."""
    usual = next(values for key, values in facts.items() if key[1] == longest_set)
    differences = {
        key: {name: value for name, value in values.items() if value != usual[name]}
        for key, values in facts.items()
    }
    return replace(header, **usual, by_series=differences)


def count_images(
    lines: np.ndarray,
    images: ImageLines,
    playback: Playback,
    was_stopped: bool,
    has_reference: bool,
) -> None:
    """Fill in the counters that no label sets, and mark the lines that make no image.

    `lines` have their rows, partitions, slices and labels.
    """
    excitation = playback.excitation[images.adc]
    if not lines["echo"].any():
        lines["echo"] = occurrences(combined(excitation, *_place(lines)))
    kinds, contrasts = _kinds_of_shot(images, playback), np.zeros(len(lines), int)
    for chosen in members(kinds):
        part = lines[chosen]
        contrasts[chosen] = _count_passes(part, images[chosen], playback, was_stopped)
        lines[chosen] = part
    if not has_reference:
        _mark_reference(lines, images, kinds)
    kept = np.flatnonzero(lines["kind"] <= Kind.IMAGE_AND_REFERENCE)
    unlabelled = _in_order(combined(kinds, contrasts)[kept])
    if unlabelled.any():
        lines["set"][kept] = ranks(combined(lines["set"][kept], unlabelled))
    if np.ptp(lines["set"][kept]):  # a label may count on through all the sets
        for chosen in members(lines["set"][kept]):
            lines["repetition"][kept[chosen]] = ranks(lines["repetition"][kept[chosen]])
    lines["echo"] = ranks(lines["echo"])


def _place(lines: np.ndarray) -> list[np.ndarray]:
    return [lines[name] for name in ("slice", "partition", "line")]


def _in_order(keys: np.ndarray) -> np.ndarray:
    """Distinct keys, numbered as they first appear."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def _kinds_of_shot(images: ImageLines, playback: Playback) -> np.ndarray:
    """Shots that differ make images of their own, if each kind crosses the centre by itself.

    Otherwise they share an image, as when the flip angle rises from shot to shot.
    """
    excitation = playback.excitation[images.adc]
    flips = playback.pulses["flip"][excitation]
    # A volume without RF belongs to the series that it interrupts.
    flips = flips[np.maximum.accumulate(np.where(flips > 0, np.arange(len(flips)), 0))]
    shot = ranks(excitation)
    rises, falls = (
        np.bincount(shot[1:], (np.diff(shot) == 0) & (sign * np.diff(images.row) > 0), shot[-1] + 1)
        for sign in (1, -1)
    )
    descends = ((falls >= TRAIN - 1) & (falls > 2 * rises))[shot].astype(int)
    kinds = ranks(images.readout)
    for feature, may_miss_centre in ((descends, True), (alike(flips, _SAME_FLIP), False)):
        for chosen in members(kinds):
            parts = [images[chosen[part]] for part in members(feature[chosen])]
            nearest = images[chosen].distance.min()
            if not all(
                part.row.min() < 0 < part.row.max()
                and (
                    part.distance.min() == nearest or (may_miss_centre and not part.partition.any())
                )
                for part in parts
            ):
                feature[chosen] = 0
        kinds = ranks(combined(kinds, feature))
    return kinds


def _count_passes(
    lines: np.ndarray, images: ImageLines, playback: Playback, was_stopped: bool
) -> np.ndarray:
    """Set the echoes, averages and repetitions of one kind of shot; return each line's contrast."""
    excitation = playback.excitation[images.adc]
    labelled = [lines[name] for name in (*_SERIES, "repetition", "average")]
    passes = ranks(combined(*labelled, occurrences(combined(*labelled, *_place(lines)))))
    sizes, series = np.bincount(passes), series_numbers(lines)
    central = least(passes, images.distance * 2**16 + lines["slice"])
    fullest = np.zeros(series.max() + 1, int)
    np.maximum.at(fullest, series[central], sizes)
    is_short = sizes < fullest[series[central]]
    # Lines that come more often than the rest are no pass, and have no contrast of their own.
    is_whole = sizes > fullest[series[central]] / 2
    is_whole &= ~(is_short & was_stopped)
    first_whole = least(series[central], ~is_whole)[series[central]]
    central = np.where(is_whole, central, central[first_whole])
    timing = _within(lines["echo"][central], alike(images.echo_s[central], _SAME_TIME_S))
    signature = _preparations(playback, excitation, excitation[central])
    signature.append(alike(_nonzero(playback.pulses["flip"][excitation[central]]), _SAME_FLIP))
    if timing.any():
        lines["echo"] = alike(images.echo_s[central], _SAME_TIME_S)[passes]
        series = series_numbers(lines)
    signature += [alike(each, _SAME_EFFORT) for each in playback.effort[images.adc[central]].T]
    order = np.argsort(central, kind="stable")
    contrast = np.zeros(len(central), int)
    contrast[order] = _within(series[central][order], combined(*signature)[order])
    contrasts = contrast[passes] * (not lines["set"].any())
    again = occurrences(key := combined(contrasts, *labelled, *_place(lines)))
    if again.any():
        order = np.argsort(key, kind="stable")
        between = np.diff(excitation[order])[again[order][1:] > 0]
        rows_per_shot = len(lines) / len(np.unique(combined(excitation, lines["echo"])))
        # A row that comes again before the next row does is being averaged.
        at_once = rows_per_shot < TRAIN and np.median(between) <= 2 * len(np.unique(lines["slice"]))
        counter = "average" if at_once and not lines["average"].any() else "repetition"
        lines[counter] = ranks(combined(lines[counter], again))
    return contrasts


def _nonzero(flips: np.ndarray) -> np.ndarray:
    return np.where(flips > 0, flips, flips.max())


def _within(groups: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Each group's distinct keys, numbered as they first appear."""
    numbers = np.zeros(len(keys), int)
    for chosen in members(groups):
        numbers[chosen] = _in_order(keys[chosen])
    return numbers


def _preparations(playback: Playback, shots: np.ndarray, central: np.ndarray) -> list[np.ndarray]:
    """For each preparing pulse, a number for how long before each central shot it was played.

    `shots` and `central` count among the pulses.
    """
    pulses, kinds = playback.pulses, alike(playback.pulses["flip"], _SAME_FLIP)
    read = np.unique(playback.excitation[playback.excitation >= 0])
    before_adcs = np.searchsorted(pulses["time"], playback.time[playback.excitation >= 0]) - 1
    # Dummy shots repeat the pulses of the others, or lead up to them.
    prepares = ~np.isin(kinds, kinds[np.r_[read, before_adcs]])
    prepares &= pulses["flip"] > pulses["flip"][shots].max()
    prepares |= pulses["use"] == PREPARES
    prepares[shots.max() :] = False
    prepares[: np.append(-1, read[read < shots.min()])[-1] + 1] = False
    centres, delays = pulses["time"][central], []
    for kind in np.unique(kinds[prepares]):
        times = pulses["time"][prepares & (kinds == kind)]
        if len(times) == 1 and times[0] < centres.min():  # it only opens the run
            continue
        delay = centres - np.append(times, -np.inf)[np.searchsorted(times, centres) - 1]
        # After its usual period has passed, a preparation has been left out.
        period = np.diff(times).max() if len(times) > 1 else delay.min() + _SAME_TIME_S
        delays.append(alike(np.where(delay <= period, delay, -1), _SAME_TIME_S))
    return delays


def _mark_reference(lines: np.ndarray, images: ImageLines, kinds: np.ndarray) -> None:
    """Without labels, a lone fully sampled pass is the reference of an accelerated series."""
    full, is_accelerated = [], False
    for chosen in members(kinds):
        part = lines[chosen]
        cells = len(np.unique(combined(part["partition"], part["line"])))
        box = (np.ptp(images.row[chosen]) + 1) * (np.ptp(images.partition[chosen]) + 1)
        if box > 1.5 * cells:  # an ellipse leaves out less
            is_accelerated = True
        elif not np.ptp(lines["repetition"][chosen]):
            full.append(chosen)
    if is_accelerated and full and not lines["single_band"].any():
        lines["kind"][full[0]] = Kind.REFERENCE
