"""A sequence's times, checked against the scanner's time stamps, which outrank them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rawsnr.io.pulseq.playback import Playback
from rawsnr.io.pulseq.roles import TRAIN
from rawsnr.io.pulseq.series import ImageLines, least
from rawsnr.scan.assumption import Assumption
from rawsnr.warning import WarningKind, WarningLog

FINE_TICK_S = 1e-4  # for stamps that are made from the sequence
_CLOCK_DRIFT = 1e-4  # between the stamps' clock and the gradients'
_DAY_S = 86400
_WORTH_A_WARNING = 0.01  # real scans run up to 0.4% slower than written, with nothing amiss


@dataclass(frozen=True, eq=False)
class Clock:
    """What the time stamps say of a sequence's times."""

    stamps_s: np.ndarray | None  # of each ADC's first sample; None if the scan has none
    tick_s: float
    agrees: bool  # throughout the scan, or nothing says otherwise
    agrees_within_shots: bool
    excess: float = 0.0  # how far they part, as a share of the scan's duration

    @property
    def assumption(self) -> Assumption:
        if self.agrees:
            return Assumption(
                "times", "as written", "the sequence", self.stamps_s is not None or None
            )
        return Assumption(
            "times", "as stamped", "time stamps, which differ from the sequence", True
        )


def check_clock(playback: Playback, ticks: np.ndarray, tick_s: float | None) -> Clock:
    """`ticks` are the stamps of the first ADCs."""
    if not tick_s or not np.ptp(ticks):
        return Clock(None, 0.0, True, True)
    count = len(ticks)
    delays = np.array([window.times[0] for window in playback.windows])
    written = playback.time[:count] + delays[playback.window[:count]]
    stamps = np.unwrap(ticks * tick_s, period=_DAY_S)
    lag, excitation = stamps - written, playback.excitation[:count]
    # A stamp is cut to a whole tick, and may mark the ADC's block or its first sample.
    slack = 1.5 * tick_s + np.ptp(delays)
    stretch = excitation.astype(np.int64)  # of ADCs with no soft delay between them
    for delay in playback.soft_delays.values():
        stretch = stretch + np.searchsorted(delay.times, written)
    in_shot = lag - lag[np.searchsorted(stretch, stretch)]
    return Clock(
        stamps,
        tick_s,
        bool(np.ptp(lag) <= slack + _CLOCK_DRIFT * np.ptp(written)),
        bool(np.abs(in_shot[excitation >= 0]).max(initial=0) <= slack),
        float(np.ptp(lag) / np.ptp(stamps)),
    )


def repetition_ms(
    playback: Playback, clock: Clock, adc: np.ndarray, later: np.ndarray
) -> float | None:
    """The usual time between the shots that hold these ADCs of one slice.

    A lone shot is timed to the next, among the ADCs of that slice in `later`.
    """
    excitation = playback.excitation
    if not np.ptp(excitation[adc]):
        adc = np.r_[adc, later[excitation[later] > excitation[adc[0]]][:1]]
    shots = np.unique(excitation[adc])
    if len(shots) < 2 or (playback.waits and clock.stamps_s is None):
        return None
    written = np.diff(playback.pulses["time"][shots])
    usual = float(np.sort(written)[(len(written) - 1) // 2])
    if not clock.agrees and clock.stamps_s is not None:
        steps = np.diff(clock.stamps_s[np.searchsorted(excitation, shots)])
        # Rounding to ticks averages out; a pause does not.
        steps = steps[np.abs(steps - np.sort(steps)[(len(steps) - 1) // 2]) <= 1.5 * clock.tick_s]
        n_stretches = len(shots) - len(steps)
        is_as_written = abs(steps.mean() - usual) <= clock.tick_s * np.sqrt(n_stretches) / len(
            steps
        )
        usual = usual if is_as_written else float(steps.mean())
    return round(1000 * usual, 3)


def train_facts(playback: Playback, clock: Clock, images: ImageLines) -> dict[str, Any]:
    """The echo spacing of one series, if it is EPI: many rows follow one pulse."""
    latest = np.searchsorted(playback.pulses["time"], playback.time[images.adc])
    train = np.flatnonzero(latest == latest[np.argmin(images.distance)])
    is_epi = len(np.unique(images.row[train])) >= TRAIN
    spacing_us = None
    if is_epi and clock.agrees_within_shots:
        # Odd and even echoes may lie unevenly, so an even number of gaps is taken.
        times = images.echo_s[train[: len(train) - 1 + len(train) % 2]]
        spacing_us = round(1e6 * float(np.ptp(times)) / (len(times) - 1), 2)
    return {"echo_trains": is_epi, "echo_spacing_us": spacing_us}


def echo_times_ms(echoes: np.ndarray, images: ImageLines) -> tuple[float, ...]:
    """The echo time for each value of the counter `echoes`; 0 for a value that no line has."""
    central, times = least(echoes, images.distance), np.zeros(int(echoes.max()) + 1)
    times[echoes[central]] = 1000 * images.echo_s[central]
    return tuple(times.round(3).tolist())


def _delays_before_echo(playback: Playback, adc: np.ndarray) -> list[str]:
    return [name for name, delay in playback.soft_delays.items() if delay.before_echo[adc].any()]


def hides_echo_time(playback: Playback, clock: Clock, adc: np.ndarray) -> bool:
    """Whether the echo time may have been changed on the console. No stamp marks a pulse."""
    is_changed = not clock.agrees and bool(_delays_before_echo(playback, adc))
    return is_changed or not clock.agrees_within_shots


def timing_warnings(name: str, playback: Playback, clock: Clock, adc: np.ndarray) -> WarningLog:
    """What a user must know of the times of these ADCs."""
    delays, warnings = ", ".join(_delays_before_echo(playback, adc)), WarningLog()
    remedy = "Give the console's value with --assume te=MS."
    if not clock.agrees and not playback.waits and clock.excess > _WORTH_A_WARNING:
        cause = f" (it has the soft delays {', '.join(playback.soft_delays)})"
        warnings.add(
            WarningKind.CORRECTED,
            f"{name}: its time stamps differ from its sequence's times"
            f"{cause * bool(playback.soft_delays)}. TR and slice times follow the stamps.",
        )
    if hides_echo_time(playback, clock, adc):
        cause = f"the soft delay {delays} sets it" if delays else "its lines were not read on time"
        warnings.add(
            WarningKind.NOT_COMPUTED, f"{name}: its echo time is left out, since {cause}. {remedy}"
        )
    elif delays:
        warnings.add(
            WarningKind.ASSUMED,
            f"{name}: its echo time is the default of the soft delay {delays}. The time stamps "
            f"show no change, but cannot rule one out. {remedy}",
        )
    return warnings
