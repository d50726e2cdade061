"""Play a sequence: when each ADC runs, where in k-space it starts, and what excited it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rawsnr.io.pulseq.blocks import Blocks

_EXCITES, _REFOCUSES, _PREPARES = range(3)
_MOST_SAMPLES = 2**25  # in all distinct ADCs
PULSE = np.dtype(
    [
        ("use", "u1"),
        ("time", "f8"),  # of its centre
        ("area", "f8", 3),  # of the gradients up to then, in 1/m
        ("flip", "f8"),
        ("place_m", "f8", 3),  # of the slice that it selects
        ("bands", "u1"),
    ]
)


@dataclass(frozen=True, eq=False)
class Window:
    """One kind of ADC: each sample's time and k (sample, 3), from the start of its block."""

    times: np.ndarray
    k: np.ndarray
    dwell_us: float
    is_shifted: bool


@dataclass(frozen=True, eq=False)
class Playback:
    """Arrays have one entry for each ADC, unless stated."""

    windows: list[Window]
    window: np.ndarray
    time: np.ndarray  # of the start of its block, as is k
    k: np.ndarray
    effort: np.ndarray  # gradient area of either sign since the excitation, by axis
    excitation: np.ndarray  # among the pulses; -1 if none came before
    pulses: np.ndarray  # every one that was played
    labels: dict[str, np.ndarray]
    waits: bool  # for a trigger, so that the times hold only within an excitation


def _corners(gradient: Any, raster_s: float) -> tuple[np.ndarray, np.ndarray]:
    """The times and amplitudes between which a gradient is linear."""
    if gradient.type == "trap":
        times = np.cumsum([0, gradient.rise_time, gradient.flat_time, gradient.fall_time])
        return gradient.delay + times, gradient.amplitude * np.array([0.0, 1, 1, 0])
    times, values = gradient.tt, gradient.waveform
    if times[0] > 0:  # sampled at the middle of each raster step
        ends = [values[0] if gradient.first is None else gradient.first]
        ends.append(values[-1] if gradient.last is None else gradient.last)
        times = np.r_[0, times, times[-1] + raster_s / 2]
        values = np.r_[ends[0], values, ends[1]]
    return gradient.delay + times, values


def _gradients(block: Any, at: np.ndarray, raster_s: float) -> tuple[np.ndarray, np.ndarray]:
    """The amplitudes and the areas so far, each (time, 3)."""
    amplitudes, areas = np.zeros((2, len(at), 3))
    for axis, gradient in enumerate((block.gx, block.gy, block.gz)):
        if gradient is not None:
            times, values = _corners(gradient, raster_s)
            so_far = np.r_[0, np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2)]
            inside = at.clip(times[0], times[-1])
            piece = np.searchsorted(times, inside, "right") - 1
            now = np.interp(inside, times, values)
            areas[:, axis] = so_far[piece] + (inside - times[piece]) * (values[piece] + now) / 2
            amplitudes[:, axis] = now * (inside == at)
    return amplitudes, areas


def _pulse(block: Any, blocks: Blocks) -> tuple[Any, ...]:
    rf = block.rf
    centre = rf.delay + rf.center
    (slope,), (area,) = _gradients(block, np.array([centre]), blocks.raster_s)
    steps = np.diff(rf.t)
    flip = 360 * abs(np.sum((rf.signal[1:] + rf.signal[:-1]) / 2 * steps))
    uses = {"excitation": _EXCITES, "refocusing": _REFOCUSES, "undefined": _EXCITES + (flip > 90.5)}
    use = uses.get(rf.use if blocks.states_rf_use else "undefined", _PREPARES)
    place, bands = np.zeros(3), 1
    if slope.any():
        place = rf.freq_offset * slope / (slope @ slope)
        if len(steps) > 16 and np.ptp(steps) < 0.01 * steps[0]:
            profile = np.abs(np.fft.fftshift(np.fft.fft(rf.signal, 4 * len(rf.signal))))
            # A ripple in one band does not fall to a tenth.
            state = np.select(
                [profile > 0.6 * profile.max(), profile < 0.1 * profile.max()], [1, -1]
            )
            bands = min(int(np.sum(np.diff(state[state != 0]) > 0)), 255)
    return use, centre, area, flip, place, bands


def _labels(blocks: Blocks, order: np.ndarray) -> dict[str, np.ndarray]:
    """Each label's value in every block that is played."""
    changes: dict[str, np.ndarray] = {}
    for number, block in enumerate(blocks.distinct):
        for label in (block.label or {}).values():
            own = changes.setdefault(label.label, np.zeros((len(blocks.distinct), 3), np.int32))
            own[number] += (1, label.value, 0) if label.type == "labelset" else (0, 0, label.value)
    values = {}
    for name, own in changes.items():
        is_set, value, step = own[order].T
        total = np.cumsum(step)
        latest = np.maximum.accumulate(np.arange(len(order)) * (is_set > 0))
        values[name] = (value[latest] + total - total[latest] + step[latest]).astype(np.int32)
    return values


def _repeated(blocks: Blocks, lengths: np.ndarray, n_samples: int) -> np.ndarray:
    """The order of blocks, as often as the scanner was told to repeat it."""
    order = blocks.order
    extra = n_samples - int(lengths[order].sum())
    if extra <= 0:
        return order
    once = _labels(blocks, order).get("ONCE", 0 * order)
    count = extra / max(int(lengths[order[once == 0]].sum()), 1)
    if count % 1 or count * len(order) > 10**8:
        return order
    return np.concatenate(
        [order[once != 2], *[order[once == 0]] * int(count - 1), order[once != 1]]
    )


def play(blocks: Blocks, n_samples: int) -> Playback:
    """`n_samples` is how many the scan holds in all."""
    distinct, count = blocks.distinct, len(blocks.distinct)
    areas, pulses = np.zeros((count, 3)), np.zeros(count, PULSE)
    window_of, lengths = np.full(count, -1), np.zeros(count, np.int64)
    windows: dict[tuple[Any, ...], tuple[int, Window]] = {}
    known_pulses: dict[tuple[int, ...], tuple[Any, ...]] = {}
    stored = 0
    for number, (block, events) in enumerate(zip(distinct, blocks.events.tolist(), strict=True)):
        areas[number] = _gradients(block, np.array([np.inf]), blocks.raster_s)[1]
        if block.rf is not None:
            if (ids := tuple(events[:4])) not in known_pulses:
                known_pulses[ids] = _pulse(block, blocks)
            pulses[number] = known_pulses[ids]
        if (adc := block.adc) is not None:
            key = *events[1:4], adc.num_samples, adc.dwell, adc.delay, bool(adc.freq_offset)
            if key not in windows:
                if not 0 < adc.num_samples <= _MOST_SAMPLES - stored:
                    raise ValueError("its ADCs have too many samples")
                stored += adc.num_samples
                times = adc.delay + (np.arange(adc.num_samples) + 0.5) * adc.dwell
                k = _gradients(block, times, blocks.raster_s)[1]
                windows[key] = len(windows), Window(times, k, adc.dwell * 1e6, key[-1])
            window_of[number], lengths[number] = windows[key][0], adc.num_samples
    order = _repeated(blocks, lengths, n_samples)
    durations = np.array([block.block_duration for block in distinct], float)
    starts, moments, efforts = (
        np.cumsum(each[order], axis=0) - each[order] for each in (durations, areas, np.abs(areas))
    )
    with_rf, with_adc = (
        np.flatnonzero(blocks.events[order, 0]),
        np.flatnonzero(window_of[order] >= 0),
    )
    played = pulses[order[with_rf]]
    played["time"] += starts[with_rf]
    played["area"] += moments[with_rf]
    if not np.any(played["use"] == _EXCITES):  # flip angles above 90° excite too
        played["use"][played["use"] == _REFOCUSES] = _EXCITES
    origins, excited = np.zeros((len(played) + 1, 3)), np.full(len(played) + 1, -1)
    for index, (use, area) in enumerate(zip(played["use"].tolist(), played["area"], strict=True)):
        before = origins[index]
        origins[index + 1] = (
            area if use == _EXCITES else before if use == _PREPARES else 2 * area - before
        )
        excited[index + 1] = index if use == _EXCITES else excited[index]
    latest = np.searchsorted(with_rf, with_adc, "right")
    triggers = (each for block in distinct for each in getattr(block, "trigger", {}).values())
    return Playback(
        windows=[window for _, window in windows.values()],
        window=window_of[order[with_adc]],
        time=starts[with_adc],
        k=moments[with_adc] - origins[latest],
        effort=efforts[with_adc] - efforts[np.append(with_rf, 0)[excited[latest]]],
        excitation=excited[latest],
        pulses=played,
        labels={name: values[with_adc] for name, values in _labels(blocks, order).items()},
        waits=any(each.type == "trigger" for each in triggers),
    )
