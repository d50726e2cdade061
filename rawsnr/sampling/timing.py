"""When volumes, slices and echoes were read, from the header's times and the time stamps.

Neither source is enough alone. A header's TR may be that of one excitation, and only TWIX fixes
the length of a stamp's tick.
"""

from dataclasses import dataclass

import numpy as np

from rawsnr.sampling.frames import Frames
from rawsnr.sampling.lattice import Sampling
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.header import SIEMENS_TICK_S, Header
from rawsnr.scan.model import Scan
from rawsnr.warning import WarningKind, WarningLog

VOLUME_TIME = "time per volume (s)"
USUAL_TICKS_S = np.array([SIEMENS_TICK_S, 1e-3, 1e-6, 1e-4])  # what converters use
_CLOSEST_TICKS = 2.5  # the smallest ratio of two of them
# Without time stamps, a TR this long is not taken for that of one line or one partition.
_LONGEST_SHOT_TR_S = 0.5
_TIMED_LINES = 2**14
_TR_MATCH = 0.02  # close enough to show which interval the header's TR means, and in which unit
_SPACING_ROUNDING = 1.01  # headers give echo spacings to 10 µs
_CLOCK_ERROR = 2e-4
_LEAST_UNEVENNESS_S = 0.01  # a smaller error in a volume's time does not matter to its analysis
_DAY_S = 86400


@dataclass(frozen=True)
class Timing:
    """The times of one series, in s. None is unknown."""

    tr_s: float | None  # the usual time from one volume to the next
    tick_s: float | None
    echo_spacing_s: float | None
    note: Assumption | None


def series_timing(scan: Scan, sampling: Sampling, frames: Frames, warnings: WarningLog) -> Timing:
    """The times that one slice's lines show."""
    header, ticks = scan.header, scan.lines["ticks"]
    tr_s = header.tr_ms / 1000 if header.tr_ms else None
    trains = _train_stamps(scan, sampling) if frames.is_epi or header.echo_trains else None
    first = np.sort(sampling.indices[frames.volume(0)])
    n_shots = len(_train_starts(scan.lines["line"][first])) if frames.is_epi else len(first)
    step, step_error = _usual_step(ticks[sampling.indices[frames.spans[:, 0, 0, 0]]])
    # What the header's TR may mean, in ticks: a volume, an even share of it, or shot to shot.
    # Contrasts and sets that take turns may each have a TR of their own.
    turn, n_sets = step / header.contrasts_in_turn, int(scan.lines["set"].max()) + 1
    intervals = [turn, turn / n_shots, _shot_interval(ticks[first]), step, turn / n_sets]
    tick_s = _tick_length(scan, first[0], intervals, trains)
    guessed_tick_s = None
    if tr_s and not (tick_s or scan.facts.tr):
        tick_s = guessed_tick_s = _nearest_tick(intervals[:2], tr_s)
    spacing_s = None if trains is None else _echo_spacing(header, trains, tick_s)

    def timing(value: float | None, origin: str, confirmed: bool | None = None) -> Timing:
        return Timing(value, tick_s, spacing_s, Assumption(VOLUME_TIME, value, origin, confirmed))

    def doubtful(value: float, origin: str, cause: str) -> Timing:
        warning = (
            f"{scan.name}: {cause}. A volume is taken to last {value:.4g} s. If that is wrong, "
            "give --assume tr=SECONDS."
        )
        if warning not in warnings.texts and not scan.facts.tr:
            warnings.add(WarningKind.ASSUMED, warning)
        return timing(value, origin)

    if len(frames.spans) < 2 or not (tr_s or (step and tick_s)):
        return Timing(tr_s, tick_s, spacing_s, None)
    if header.tr_is_volume:
        return timing(tr_s, "given")
    if step and tick_s:
        value, origin = round(step * tick_s, 9), "time stamps"
        for n_trs in (n_shots, 1):
            if tr_s and abs(n_trs * tr_s - value) <= step_error * tick_s + _CLOCK_ERROR * value:
                value = n_trs * tr_s
                origin = "the header" if n_trs == 1 else "the header's TR and time stamps"
        if not header.ticks_are_measured:
            return timing(value, "the sequence")
        if guessed_tick_s:
            cause = f"its time stamps differ from its TR, and seem to count {1e3 * tick_s:g} ms"
            return doubtful(value, origin, cause)
        return timing(value, origin, True)

    assert tr_s is not None
    is_3d_epi = frames.is_epi and frames.spans.shape[2] > 1
    is_per_volume = tr_s > _LONGEST_SHOT_TR_S and (is_3d_epi or not frames.is_epi)
    n_trs = 1 if is_per_volume else n_shots
    value = n_trs * tr_s
    origin = "the header's TR" if n_trs == 1 else f"{n_trs} excitations of one TR"
    if step:
        return doubtful(value, origin, "its time stamps fit its TR in no usual unit")
    if is_3d_epi and n_shots > 1:
        cause = f"it has no time stamps, and its TR may be a volume's or one of {n_shots} shots'"
        return doubtful(value, origin, cause)
    return timing(value, origin)


def _usual_step(stamps: np.ndarray) -> tuple[float, float]:
    """The usual ticks from one stamp to the next (0 if they stand still), and its largest error."""
    steps = np.diff(stamps.astype(float))
    usual = np.sort(steps)[len(steps) // 2] if len(steps) else 0
    if usual <= 0:
        return 0.0, 0.0
    # Rounding to ticks cancels along a stretch of usual steps; a pause or midnight does not.
    is_usual = np.abs(steps - usual) <= max(1, 0.01 * usual)
    n_stretches = np.count_nonzero(np.diff(is_usual.astype(int), prepend=0) == 1)
    return float(steps[is_usual].mean()), float(n_stretches / is_usual.sum())


def _shot_interval(stamps: np.ndarray) -> float:
    """Ticks from one burst of lines to the next, within a volume; 0 if there is only one."""
    gaps = np.diff(stamps.astype(float))
    starts = np.r_[0, 1 + np.flatnonzero(gaps > 0.5 * gaps.max(initial=0))]
    return _usual_step(stamps[starts])[0]


def _train_starts(rows: np.ndarray) -> list[int]:
    """Where echo trains begin among rows in acquisition order. A train keeps its direction."""
    starts, direction = [0], 0
    for place, sign in enumerate(np.sign(np.diff(rows.astype(int))).tolist(), 1):
        if sign == 0 or sign == -direction:
            starts.append(place)
            sign = 0
        direction = sign
    return starts


def _train_stamps(scan: Scan, sampling: Sampling) -> np.ndarray:
    """(train, echo) stamps of the first unbroken trains that have the usual length."""
    played = np.sort(sampling.indices[:_TIMED_LINES])
    stamps = scan.lines["ticks"][played].astype(float)
    gaps = np.diff(stamps)
    usual = np.median(gaps) if len(gaps) else 0
    is_break = (np.diff(played) > 1) | (np.abs(gaps - usual) > max(1, 0.1 * usual))
    starts = np.union1d(_train_starts(scan.lines["line"][played]), 1 + np.flatnonzero(is_break))
    lengths = np.diff(starts, append=len(played))
    length = np.bincount(lengths, lengths).argmax()
    return np.asarray(stamps[starts[lengths == length, None] + np.arange(length)])


def _spacing_range(trains: np.ndarray) -> tuple[float, float]:
    """The least and the most ticks per echo that stamps allow which are cut to whole ticks."""
    n_echoes = trains.shape[1]
    if n_echoes < 2:
        return 0.0, np.inf
    lags = range(n_echoes // 2, n_echoes)
    per_echo = [((trains[:, lag:] - trains[:, :-lag]) / lag, 1 / lag) for lag in lags]
    least = max(values.max() - error for values, error in per_echo)
    most = min(values.min() + error for values, error in per_echo)
    if least > most:  # the stamps jitter
        values, error = per_echo[-1]
        least, most = values.mean() - error, values.mean() + error
    return max(float(least), 0.0), float(most)


def _stated_spacing_s(header: Header) -> float | None:
    """The header's echo spacing, or else the length of a lobe."""
    ramp = header.ramp
    lobe_us = ramp.up_us + ramp.flat_us + ramp.down_us if ramp else 0
    return (header.echo_spacing_us or lobe_us) / 1e6 or None


def _tick_length(
    scan: Scan, example: int, intervals: list[float], trains: np.ndarray | None
) -> float | None:
    """The stamps' unit in s: the format's, or the usual one that the header's times bear out.

    `intervals` are the lengths in ticks that the TR may have.
    """
    header, line = scan.header, scan.lines[example]
    if header.tick_s and not (header.tick_assumed and header.ticks_are_measured):
        return header.tick_s
    units = USUAL_TICKS_S
    least, most = (0.0, np.inf) if trains is None else _spacing_range(trains)
    spacing_s = _stated_spacing_s(header) or float(line["samples"] * line["dwell_us"]) / 1e6
    if least > 0:  # no echo begins before the last has ended
        units = units[most * units >= 0.95 * spacing_s]
    tr_s = header.tr_ms / 1000 if header.tr_ms else scan.facts.tr
    if not header.tr_ms and not header.tick_s:
        return None
    for unit in units.tolist():
        if tr_s and any(abs(ticks * unit / tr_s - 1) <= _TR_MATCH for ticks in intervals):
            return float(unit)
    # The TR is none of the intervals, as in a gated run. Echoes still follow each other closely.
    if least > 0 and _stated_spacing_s(header):
        for unit in units[most * units < 0.9 * _CLOSEST_TICKS * spacing_s].tolist():
            return float(unit)
    return header.tick_s


def _nearest_tick(intervals: list[float], tr_s: float) -> float | None:
    """The usual unit that brings an interval so near to the TR as no other unit can."""
    for ticks in filter(None, intervals):
        misfits = np.abs(np.log(ticks * USUAL_TICKS_S / tr_s))
        if misfits.min() < np.log(_CLOSEST_TICKS) / 2:
            return float(USUAL_TICKS_S[misfits.argmin()])
    return None


def _echo_spacing(header: Header, trains: np.ndarray, tick_s: float | None) -> float | None:
    """The time from one line of an EPI train to the next, in s."""
    stated_s = _stated_spacing_s(header)
    if not tick_s or (stated_s and not header.ticks_are_measured):
        return stated_s
    least, most = _spacing_range(trains)
    measured_s = (least + most) / 2 * tick_s
    if stated_s:  # gaps between the lobes show only in the stamps
        return measured_s if least * tick_s > _SPACING_ROUNDING * stated_s else stated_s
    # Stamps are coarse, so many must add up for a percent.
    return measured_s if np.sum(trains[:, -1] - trains[:, 0]) > 200 else None


def volume_onsets(ticks: np.ndarray, tr_s: float | None, tick_s: float | None) -> np.ndarray | None:
    """When each volume began, in s after the first, from (slice, volume) time stamps.

    None if the stamps do not tell. Where their unit is unknown, their usual step is `tr_s`.
    """
    stamps = ticks[ticks[:, 0].argmin()].astype(float)
    usual = _usual_step(stamps)[0]
    unit = tick_s or (tr_s / usual if tr_s and usual else None)
    if unit is None:
        return None
    steps = np.diff(stamps) * unit
    # The clock starts again at midnight, or when its 32 bits are full.
    period_s = min(_DAY_S, 2**32 * unit)
    steps[steps < -period_s / 2] += period_s
    return np.r_[0, np.cumsum(steps)] if np.all(steps > 0) else None


def are_uneven(onsets_s: np.ndarray, tick_s: float | None) -> bool:
    """Whether no one TR gives these onsets, as in a sparse or a gated run."""
    even = np.linspace(onsets_s[0], onsets_s[-1], len(onsets_s))
    return bool(np.abs(onsets_s - even).max() > max(_LEAST_UNEVENNESS_S, 2 * (tick_s or 0)))


def slice_times(ticks: np.ndarray, tr_s: float | None, tick_s: float | None) -> np.ndarray | None:
    """When each slice is read within a volume, in s, from (slice, volume) time stamps."""
    ticks = ticks.astype(float)
    offsets, steps = ticks - ticks.min(axis=0), np.diff(ticks[0])
    unit = tick_s or (
        tr_s / np.median(steps) if tr_s and len(steps) and np.median(steps) > 0 else None
    )
    usual = (
        np.abs(offsets - np.median(offsets, axis=1, keepdims=True)).max(axis=0)
        <= 1 + 0.002 * offsets.max()
    )
    if unit is None or usual.mean() < 0.5 or (len(ticks) > 1 and not offsets.any()):
        return None
    return offsets[:, usual].mean(axis=1) * unit
