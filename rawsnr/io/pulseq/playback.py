"""Play a sequence: when each ADC runs, where in k-space it starts, and what excited it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rawsnr.io.pulseq.blocks import Blocks
from rawsnr.io.pulseq.gradients import areas_until
from rawsnr.io.pulseq.profiles import Profile
from rawsnr.io.pulseq.pulse_roles import add_refocused_places, follow_signal, infer_uses
from rawsnr.io.pulseq.pulses import NO_DEPHASING, Timeline, played_pulses

_MOST_SAMPLES = 2**25  # in all distinct ADCs
_MOST_BLOCKS = 10**8


@dataclass(frozen=True, eq=False)
class Window:
    """One kind of ADC: each sample's time and k (sample, 3), from the start of its block."""

    times: np.ndarray
    k_as_written: np.ndarray  # shared by all its rotations, of which there may be very many
    dwell_us: float
    transform: np.ndarray | None = None  # (3, 3): how it is rotated and scaled

    @property
    def k(self) -> np.ndarray:
        written = self.k_as_written
        return written if self.transform is None else written @ self.transform.T


@dataclass(frozen=True, eq=False)
class SoftDelay:
    """A delay whose length the user sets on the console. The file holds only its default."""

    times: np.ndarray  # at which its blocks start
    before_echo: np.ndarray  # for each ADC, whether one lies between it and its excitation


@dataclass(frozen=True, eq=False)
class Playback:
    """Arrays have one entry for each ADC, unless stated. Vectors are along the `axes`."""

    windows: list[Window]
    window: np.ndarray
    time: np.ndarray  # of the start of its block, as is k
    k: np.ndarray
    effort: np.ndarray  # gradient area of either sign since the excitation, by axis
    excitation: np.ndarray  # among the pulses; -1 if none came before
    pulses: np.ndarray  # every one that was played, as `pulses.PULSE`
    labels: dict[str, np.ndarray]
    waits: bool  # for a trigger, so that the times hold only within an excitation
    soft_delays: dict[str, SoftDelay]  # by name
    profiles: list[Profile]  # the distinct ones, before rotations and scales
    order: np.ndarray  # of every block that was played, its place among the distinct ones
    block: np.ndarray  # the ADC's place in `order`
    # (3, 3): rows in the sequence's x, y and z. They turn with a rotation that all readouts share.
    axes: np.ndarray
    scales: np.ndarray  # (3,): the console's factor on the gradients along each of the axes

    def band_places_m(self, pulse: int) -> np.ndarray:
        """The centres of the slices that a pulse selects, as (band, 3)."""
        played = self.pulses[pulse]
        if played["bands"] == 1:
            return played["place_m"][None]
        profile = self.profiles[played["profile"]]
        offsets = (profile.centres_m - profile.centres_m.mean()) / profile.width_m
        return played["place_m"] + np.outer(offsets * played["thickness_m"], played["normal"])


def play(
    blocks: Blocks, n_samples: int, scales: Sequence[float] = (1, 1, 1), may_stop: bool = False
) -> Playback:
    """The sequence as it ran for a scan of `n_samples` in all, with the gradients along x, y and
    z multiplied by `scales`. With `may_stop`, the scan may end within a repeat of the sequence.
    """
    written, window_of = _written_windows(blocks)
    lengths = np.array([*(len(window.times) for window in written), 0])[window_of]
    played = _repeated(blocks, lengths[blocks.order], n_samples, may_stop)
    order, labels = blocks.order[played], blocks.extensions.labels(played)
    with_adc = np.flatnonzero(window_of[order] >= 0)
    extras, extras_of = blocks.extensions.extras, blocks.extensions.of_block[played]
    rotation = np.array([each.rotation for each in extras])[extras_of]
    travels = np.array([np.ptp(window.k, axis=0).max() > NO_DEPHASING for window in written], bool)
    readouts = with_adc[travels[window_of[order[with_adc]]]]
    axes = _shared_rotation(blocks.extensions.rotations[np.unique(rotation[readouts])]).T
    # The console's scales pass over blocks with the label NOSCL.
    rotations = blocks.extensions.rotations
    transforms = axes @ np.concatenate([np.diag(scales) @ rotations, rotations])
    transform = rotation + len(rotations) * (labels.get("NOSCL", 0) > 0)
    timeline, efforts = _timeline(blocks, order, transform, transforms)
    windows, window = _played_windows(written, window_of[order[with_adc]], timeline, with_adc)

    pulses, profiles = played_pulses(blocks, timeline, with_adc)
    latest = np.searchsorted(pulses["block"], with_adc, "right")  # 0 before the first pulse
    middles = np.array([each.k.mean(axis=0) for each in written]).reshape(-1, 3)
    read_at = timeline.moments[with_adc] + timeline.as_played(
        middles[window_of[order[with_adc]]], with_adc
    )
    counted = np.isin(with_adc, readouts) | (not len(readouts))
    pulses["use"] = infer_uses(pulses, _means(read_at[counted], latest[counted], len(pulses)))
    origins, excited = follow_signal(pulses)
    add_refocused_places(pulses, excited[1:])
    excitation = excited[latest]
    excited_in = np.append(pulses["block"], 0)[excitation]
    soft_delays = {}
    for name in sorted({each.soft_delay for each in extras if each.soft_delay}):
        delayed = np.flatnonzero(np.array([each.soft_delay == name for each in extras])[extras_of])
        between = np.searchsorted(delayed, with_adc) > np.searchsorted(delayed, excited_in)
        soft_delays[name] = SoftDelay(timeline.starts[delayed], between & (excitation >= 0))
    playback = Playback(
        windows=windows,
        window=window,
        time=timeline.starts[with_adc],
        k=timeline.moments[with_adc] - origins[latest],
        effort=efforts[with_adc] - efforts[excited_in],
        excitation=excitation,
        pulses=pulses,
        labels={name: values[with_adc] for name, values in labels.items()},
        waits=any(each.waits for each in extras),
        soft_delays=soft_delays,
        profiles=profiles,
        order=order,
        block=with_adc,
        axes=axes,
        scales=np.linalg.norm(axes * scales, axis=1),
    )
    _merge_stripes(playback)
    return playback


def _written_windows(blocks: Blocks) -> tuple[list[Window], np.ndarray]:
    """The kinds of ADC, and that of each distinct block or -1."""
    windows: list[Window] = []
    numbers: dict[tuple[Any, ...], int] = {}
    window_of, stored = np.full(len(blocks.distinct), -1), 0
    for number in np.flatnonzero(blocks.events[:, 4]).tolist():
        block = blocks.distinct[number]
        adc, gradients = block.adc, blocks.events[number, 1:4].tolist()
        key = *gradients, adc.num_samples, adc.dwell, adc.delay
        if key not in numbers:
            if not 0 < adc.num_samples <= _MOST_SAMPLES - stored:
                raise ValueError("its ADCs have too many samples")
            stored += adc.num_samples
            times = adc.delay + (np.arange(adc.num_samples) + 0.5) * adc.dwell
            k = areas_until(block, times, blocks.raster_s)
            numbers[key] = len(windows)
            windows.append(Window(times, k, adc.dwell * 1e6))
        window_of[number] = numbers[key]
    return windows, window_of


def _repeated(blocks: Blocks, lengths: np.ndarray, n_samples: int, may_stop: bool) -> np.ndarray:
    """The file's blocks, as often as the scanner repeated them. Each holds `lengths` samples."""
    listed = np.arange(len(lengths))
    extra = n_samples - int(lengths.sum())
    if extra <= 0:
        return listed
    # ONCE is 1 in blocks that only the first repeat plays, and 2 in those of the last.
    once = blocks.extensions.labels(listed).get("ONCE", 0 * listed)
    count = extra / max(int(lengths[once == 0].sum()), 1)
    if (count % 1 and not may_stop) or count * len(listed) > _MOST_BLOCKS:
        return listed
    between = [listed[once == 0]] * (int(np.ceil(count)) - 1)
    return np.concatenate([listed[once != 2], *between, listed[once != 1]])


def _shared_rotation(rotations: np.ndarray) -> np.ndarray:
    is_shared = len(rotations) and np.allclose(rotations, rotations[0], atol=1e-5)
    return rotations[0] if is_shared else np.eye(3)


def _timeline(
    blocks: Blocks, order: np.ndarray, transform: np.ndarray, transforms: np.ndarray
) -> tuple[Timeline, np.ndarray]:
    """The timeline, and the gradient area of either sign before each block as (block, 3)."""
    end = np.array([np.inf])
    written = np.concatenate([areas_until(each, end, blocks.raster_s) for each in blocks.distinct])
    areas = np.zeros((len(order), 3))
    for axis in range(3):  # by columns, since a matrix for each block would fill the memory
        areas += transforms[transform, :, axis] * written[order, axis, None]
    durations = np.array([block.block_duration for block in blocks.distinct], float)[order]
    starts, moments, efforts = (
        np.cumsum(steps, axis=0) - steps for steps in (durations, areas, np.abs(areas))
    )
    return Timeline(order, starts, moments, transform, transforms), efforts


def _played_windows(
    written: list[Window], written_as: np.ndarray, timeline: Timeline, with_adc: np.ndarray
) -> tuple[list[Window], np.ndarray]:
    """A window for each rotation and scale that a kind of ADC is played with, and each ADC's."""
    count = len(timeline.transforms)
    is_plain = np.abs(timeline.transforms - np.eye(3)).max(axis=(1, 2)) < 1e-9
    pairs, window = np.unique(
        written_as * count + timeline.transform[with_adc], return_inverse=True
    )
    windows = [
        replace(written[kind], transform=None if is_plain[turn] else timeline.transforms[turn])
        for kind, turn in zip(*np.divmod(pairs, count), strict=True)
    ]
    return windows, window


def _means(vectors: np.ndarray, latest: np.ndarray, n_pulses: int) -> np.ndarray:
    """For each pulse, the mean of the vectors of the ADCs that follow it, or NaN."""
    counts = np.bincount(latest, minlength=n_pulses + 1)[1:, None]
    sums = np.stack([np.bincount(latest, values, n_pulses + 1)[1:] for values in vectors.T], 1)
    return np.where(counts, sums / counts.clip(1), np.nan)


def _merge_stripes(playback: Playback) -> None:
    """Bands that the gradients' encoding tells apart are stripes in one image, and no slices."""
    pulses = playback.pulses
    for number in np.unique(pulses["profile"][pulses["bands"] > 1]):
        alike = np.flatnonzero(pulses["profile"] == number)
        adcs = np.flatnonzero(np.isin(playback.excitation, alike))
        if not len(adcs):
            continue
        pulse = pulses[playback.excitation[adcs[0]]]
        normal, width = pulse["normal"], pulse["thickness_m"]
        span = np.ptp(playback.band_places_m(playback.excitation[adcs[0]]) @ normal)
        path = playback.windows[playback.window[adcs[0]]].k
        is_read_along = np.ptp(path @ normal) > np.ptp(path, axis=0).max() / 2
        # Blips for multiband reach too little of k to resolve a band; steps for slabs fold them.
        steps = np.unique((playback.k[adcs] @ normal).round(1))
        if is_read_along or (np.ptp(steps) * width > 1 and np.diff(steps).max() * span < 1):
            pulses["bands"][alike] = 1
