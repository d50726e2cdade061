"""The time from one volume to the next. A header's TR may be that of one excitation."""

import numpy as np

from rawsnr.sampling.frames import Frames
from rawsnr.sampling.lattice import Sampling
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.header import SIEMENS_TICK_S
from rawsnr.scan.model import Scan

VOLUME_TIME = "time per volume (s)"
USUAL_TICKS_S = np.array([SIEMENS_TICK_S, 1e-3, 1e-6, 1e-4])  # what converters use
# Without time stamps, a Cartesian TR this long is taken for a volume's or an echo train's.
_LONGEST_LINE_TR_S = 0.5
_TIMED_LINES = 2**14


def volume_time(
    scan: Scan, sampling: Sampling, frames: Frames
) -> tuple[float | None, Assumption | None]:
    header, n_volumes = scan.header, len(frames.spans)
    nominal = header.tr_ms / 1000 if header.tr_ms else None
    if n_volumes < 2:
        return nominal, None
    if header.tr_is_volume:
        return nominal, Assumption(VOLUME_TIME, nominal, "given")
    ticks = scan.lines["ticks"]
    steps = np.diff(ticks[sampling.indices[frames.spans[:, 0, 0, 0]]].astype(float))
    usual = np.sort(steps)[len(steps) // 2]
    # Rounding to ticks averages out; a pause or midnight does not.
    step = float(steps[np.abs(steps - usual) <= max(1, 0.01 * usual)].mean())
    first = np.sort(sampling.indices[frames.volume(0)])
    count = _excitations(scan.lines[first], frames)
    if step > 0 and header.tick_s:
        measured = step * header.tick_s
        agrees = nominal and abs(measured - nominal) < 0.01 * nominal + header.tick_s
        value = nominal if agrees else measured
        if not header.ticks_are_measured:
            return value, Assumption(VOLUME_TIME, value, "the sequence")
        return value, Assumption(
            VOLUME_TIME, value, "the header" if agrees else "time stamps", True
        )
    if nominal is None:
        return None, None
    if step > 0:
        gaps = np.diff(ticks[first].astype(float))
        between = gaps[gaps > 0.5 * gaps.max(initial=0)]
        for per_tr in (step, step / count, *([between.mean()] if len(between) else [])):
            if np.abs(per_tr * USUAL_TICKS_S / nominal - 1).min() < 0.02:
                value = nominal * step / per_tr
                return value, Assumption(
                    VOLUME_TIME, value, "the header's TR and time stamps", True
                )
    if count == 1 or (not frames.is_epi and nominal > _LONGEST_LINE_TR_S):
        return nominal, Assumption(VOLUME_TIME, nominal, "the header's TR")
    return nominal * count, Assumption(
        VOLUME_TIME, nominal * count, f"{count} excitations of one TR"
    )


def _excitations(lines: np.ndarray, frames: Frames) -> int:
    """How often one slice is excited for a volume, given its lines in acquisition order."""
    if not frames.is_epi:
        return len(lines)
    steps = np.diff(lines["line"].astype(int))
    return 1 + int(np.sum(steps * np.median(steps) <= 0))


def echo_spacing(scan: Scan, sampling: Sampling, frames: Frames) -> float | None:
    """The time from one line of an EPI train to the next, in s."""
    header, ramp = scan.header, scan.header.ramp
    if not (frames.is_epi or header.echo_trains):
        return None
    if header.echo_spacing_us or ramp:
        return (
            header.echo_spacing_us or (ramp.up_us + ramp.flat_us + ramp.down_us if ramp else 0)
        ) / 1e6
    played = np.sort(sampling.indices[:_TIMED_LINES])
    gaps = np.diff(scan.lines["ticks"][played].astype(float))[np.diff(played) == 1]
    gaps = gaps[np.abs(gaps - np.median(gaps)) <= 1] if len(gaps) else gaps
    # Stamps are coarse, so many must add up for a percent.
    return float(gaps.mean()) * header.tick_s if header.tick_s and gaps.sum() > 200 else None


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
