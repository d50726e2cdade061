"""The RF pulses that a sequence plays, with the parts of a composite pulse taken together."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rawsnr.io.pulseq.blocks import Blocks
from rawsnr.io.pulseq.gradients import areas_until
from rawsnr.io.pulseq.profiles import Profile, sampled, simulate

EXCITES, REFOCUSES, PREPARES, UNSTATED = range(4)
_USES = {
    "excitation": EXCITES,
    "refocusing": REFOCUSES,
    "inversion": PREPARES,
    "saturation": PREPARES,
    "preparation": PREPARES,
}
# The parts of a water excitation lie half a period of fat apart, which is 6.3 ms at 0.55 T.
_LONGEST_PAUSE_S = 7e-3
_MOST_PARTS = 64
NO_DEPHASING = 3.0  # 1/m: under a hundredth of a turn across 3 mm
PULSE = np.dtype(
    [
        ("use", "u1"),
        ("time", "f8"),  # of its centre
        ("area", "f8", 3),  # of the gradients up to then, in 1/m
        ("flip", "f8"),
        ("place_m", "f8", 3),  # of the slice that it selects, or the middle of its bands
        ("bands", "u1"),  # how many slices it selects at once
        ("normal", "f8", 3),  # the unit vector along which it selects; zero if it does not
        ("thickness_m", "f8"),  # of a band
        ("profile", "i4"),  # among the distinct profiles
        ("waveform", "i4"),  # equal for pulses that differ only in frequency and phase
        ("block", "i8"),  # of its first part, among the blocks as played
    ]
)
_PART = np.dtype(
    [
        ("use", "u1"),
        ("time", "f8"),
        ("area", "f8", 3),
        ("duration", "f8"),
        ("strength", "f8"),  # the area under its magnitude
        ("phase", "f8"),
        ("waveform", "i4"),
        ("setting", "i4"),  # equal for parts that differ only in phase
        ("distinct", "i4"),  # a distinct block that plays it
    ]
)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The blocks in the order that the scanner plays them. Arrays have one entry for each."""

    order: np.ndarray  # among the distinct blocks
    starts: np.ndarray  # in s
    moments: np.ndarray  # (block, 3): the gradients' areas up to its start, in 1/m
    transform: np.ndarray  # among `transforms`
    transforms: np.ndarray  # (transform, 3, 3): from the gradients as written to those played

    def as_played(self, vectors: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """Gradient areas (n, 3), rotated and scaled as in these n blocks."""
        return np.einsum("nij,nj->ni", self.transforms[self.transform[blocks]], vectors)


def _distinct_parts(blocks: Blocks) -> np.ndarray:
    """The RF of each distinct block, with times and areas from the block's start."""
    parts = np.zeros(len(blocks.distinct), _PART)
    waveforms: dict[tuple[int, int], int] = {}
    settings: dict[tuple[Any, ...], tuple[int, np.ndarray, float]] = {}
    for number in np.flatnonzero(blocks.events[:, 0]).tolist():
        block = blocks.distinct[number]
        rf = block.rf
        shape = hash(rf.signal.tobytes()), hash(rf.t.tobytes())
        waveform, centre = waveforms.setdefault(shape, len(waveforms)), rf.delay + rf.center
        key = waveform, rf.freq_offset, rf.delay, rf.center, *blocks.events[number, 1:4].tolist()
        if key not in settings:
            (area,) = areas_until(block, np.array([centre]), blocks.raster_s)
            settings[key] = len(settings), area, np.abs(rf.signal).mean() * rf.shape_dur
        setting, area, strength = settings[key]
        use, phase = _USES.get(rf.use, UNSTATED), rf.phase_offset
        parts[number] = use, centre, area, rf.shape_dur, strength, phase, waveform, setting, number
    return parts


def _first_parts(parts: np.ndarray, adcs_before: np.ndarray) -> np.ndarray:
    """The places of the parts that begin a pulse.

    Parts act as one if no gradient dephases the spins between them, and nothing is read.
    `adcs_before` counts the ADCs before each part, and then all of them.
    """
    is_read = np.diff(adcs_before) > 0
    pauses = np.diff(parts["time"]) - (parts["duration"][1:] + parts["duration"][:-1]) / 2
    is_balanced = np.linalg.norm(np.diff(parts["area"], axis=0), axis=1) < NO_DEPHASING
    joined = (
        ~is_read[:-1]
        & is_balanced
        & (pauses < _LONGEST_PAUSE_S)
        & (parts["use"][1:] == parts["use"][:-1])
    )
    # Balanced SSFP leads in with such pulses, but goes on to read after each single one.
    alone = parts["waveform"][1:][is_read[1:] & is_read[:-1] & is_balanced]
    joined &= ~np.isin(parts["waveform"][1:], alone)
    firsts = np.flatnonzero(np.r_[True, ~joined])
    counts = np.diff(firsts, append=len(parts))
    return np.flatnonzero(np.r_[True, ~joined] | np.repeat(counts > _MOST_PARTS, counts))


def _profile(blocks: Blocks, parts: np.ndarray) -> Profile:
    steps = []
    for part in parts:
        times, turns, k = sampled(blocks.distinct[part["distinct"]], blocks.raster_s)
        steps.append(
            (times + part["time"] - parts["time"][0], turns * np.exp(1j * part["phase"]), k)
        )
    times, turns, k = map(np.concatenate, zip(*steps, strict=True))
    return simulate(times, turns, k, blocks.distinct[parts["distinct"][0]].rf.freq_offset)


def played_pulses(
    blocks: Blocks, timeline: Timeline, with_adc: np.ndarray
) -> tuple[np.ndarray, list[Profile]]:
    """Every pulse as a `PULSE` with the use that the file states, and their distinct profiles.

    `with_adc` are the places in the timeline of the blocks that have an ADC.
    """
    with_rf = np.flatnonzero(blocks.events[timeline.order, 0])
    if not len(with_rf):
        return np.zeros(0, PULSE), []
    parts = _distinct_parts(blocks)[timeline.order[with_rf]]
    parts["time"] += timeline.starts[with_rf]
    parts["area"] = timeline.as_played(parts["area"], with_rf) + timeline.moments[with_rf]
    firsts = _first_parts(parts, np.r_[np.searchsorted(with_adc, with_rf), len(with_adc)])
    counts = np.diff(firsts, append=len(parts))
    pulses = np.zeros(len(firsts), PULSE)
    pulses["block"], pulses["use"] = with_rf[firsts], parts["use"][firsts]
    pulses["area"], pulses["waveform"] = parts["area"][firsts], parts["waveform"][firsts]
    delays = parts["time"] - np.repeat(parts["time"][firsts], counts)
    strengths = np.add.reduceat(parts["strength"], firsts)
    lag = np.add.reduceat(parts["strength"] * delays, firsts) / np.where(strengths, strengths, 1)
    pulses["time"] = parts["time"][firsts] + lag

    # RF spoiling turns all parts of a pulse alike, and so leaves its profile as it is.
    degrees = np.degrees(parts["phase"] - np.repeat(parts["phase"][firsts], counts))
    keys = np.c_[parts["setting"], degrees.round() % 360, (delays * 1e6).round()].astype(np.int64)
    profiles: list[Profile] = []
    numbers: dict[bytes, int] = {}
    for index, (first, count) in enumerate(zip(firsts.tolist(), counts.tolist(), strict=True)):
        if (key := keys[first : first + count].tobytes()) not in numbers:
            numbers[key] = len(profiles)
            profiles.append(_profile(blocks, parts[first : first + count]))
        pulses["profile"][index] = numbers[key]

    def of_profile(values: list[Any]) -> np.ndarray:
        return np.array(values)[pulses["profile"]]

    # A stronger gradient selects a thinner slice, nearer to the centre.
    normals = timeline.as_played(of_profile([p.normal for p in profiles]), pulses["block"])
    gains = np.linalg.norm(normals, axis=1)
    gains[gains == 0] = 1
    pulses["normal"] = normals / gains[:, None]
    depths = of_profile([p.centres_m.mean() for p in profiles]) / gains
    pulses["place_m"] = pulses["normal"] * depths[:, None]
    pulses["thickness_m"] = of_profile([p.width_m for p in profiles]) / gains
    pulses["flip"] = of_profile([p.flip for p in profiles])
    pulses["bands"] = of_profile([min(len(p.centres_m), 255) for p in profiles])
    return pulses, profiles
