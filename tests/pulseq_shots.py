"""Tiny sequences built shot by shot. Their k, times and signal come from their design alone."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pypulseq as pp

from tests.pulseq_scans import CHANNELS, SYSTEM, write_twix
from tests.support import complex_noise

FOV, SIZE, THICKNESS = 0.192, 12, 0.005
ROWS = range(-SIZE // 2, SIZE // 2)
RAMP, DWELL, LOBE, PULSE = 1e-4, 4e-5, 6e-4, 1e-3
ECHO_SPACING = SIZE * DWELL + 2 * RAMP
BLIP = 1e-4
SELECT = 4 / PULSE / THICKNESS  # Hz/m
MARKER = np.array([0.032, -0.048])  # along Pulseq's x and y, in the slice at z = 0


@cache
def _lobe(axis, area, duration=LOBE):
    rise = min(RAMP, duration / 2)
    amplitude = area / (duration - rise)
    return pp.make_trapezoid(
        axis,
        amplitude=amplitude or 1e-9,
        rise_time=rise,
        flat_time=duration - 2 * rise,
        system=_ANY,
    )


_ANY = pp.Opts(max_grad=1e9, max_slew=1e15)


@cache
def _sinc(flip, places, phase=0.0):
    rf = pp.make_sinc_pulse(np.radians(flip), duration=PULSE, delay=RAMP, use="excitation")
    rf.freq_offset, rf.phase_offset = SELECT * np.mean(places), phase
    offsets = SELECT * (np.array(places) - np.mean(places))
    rf.signal = rf.signal * np.exp(2j * np.pi * np.outer(rf.t - PULSE / 2, offsets)).sum(axis=1)
    return rf


def marker(z):
    """Where the one bright spot of the slice at z lies. It moves with z, to tell slices apart."""
    return MARKER + np.array([-0.016, 0.016]) * np.sign(z)


@dataclass
class Shots:
    """`axes` name the gradients for read, phase and slice. `shift` moves the field of view."""

    axes: str = "xyz"
    shift: tuple = (0.0, 0.0)
    depth: float = THICKNESS

    def __post_init__(self):
        self.sequence, self.lines, self.time, self.late = pp.Sequence(SYSTEM), [], 0.0, 0.0
        sizes = dict(zip(self.axes, (FOV, FOV, self.depth), strict=True))
        self.sequence.set_definition("FOV", [sizes[axis] for axis in "xyz"])
        self.sequence.system = _ANY

    def add(self, duration, *events):
        self.sequence.add_block(*events, pp.make_delay(duration))
        self.time += duration

    def label(self, **values):
        self.add(1e-5, *(pp.make_label(name, "SET", value) for name, value in values.items()))

    def soft_delay(self, name, default, added):
        """The console lengthens it by `added`."""
        number = ["TE", "TR"].index(name)
        self.sequence.add_block(pp.make_soft_delay(name, numID=number, default_duration=default))
        self.time += default
        self.late += added

    def prepare(self, flip, use, wait):
        rf = pp.make_block_pulse(np.radians(flip), duration=PULSE, use=use)
        rf.freq_offset = -420.0 * (use == "saturation")
        self.add(PULSE, rf)
        self.add(LOBE + wait, _lobe(self.axes[2], 1500))

    def excite(self, flip, places=(0.0,), composite=False):
        """Returns the time of the pulse's centre. A composite pulse has the parts 1, 2, 1."""
        axis, area = self.axes[2], SELECT * (PULSE + RAMP)
        parts, began = [flip / 4, flip / 2, flip / 4] if composite else [flip], self.time
        for number, part in enumerate(parts):
            if number:
                self.add(LOBE, _lobe(axis, -area))
            self.add(PULSE + 2 * RAMP, _sinc(part, places), _lobe(axis, area, PULSE + 2 * RAMP))
        centre = (began + self.time) / 2
        self.add(LOBE, _lobe(axis, -area / 2))
        self.excited = np.sin(np.radians(flip)), places
        return centre

    def read(self, rows, kz=None, flyback=False):
        """One line for each row, and a spoiler. Returns the time of each line's echo."""
        x, y, z = self.axes
        kz = np.zeros(len(rows)) if kz is None else kz
        slope = 1 / FOV / DWELL
        area, echoes = slope * (ECHO_SPACING - RAMP), []
        self.add(LOBE, _lobe(x, -area / 2), _lobe(y, rows[0] / FOV), _lobe(z, kz[0]))
        for number, row in enumerate(rows):
            sign = 1 if flyback else (-1) ** number
            if number:
                steps = (
                    _lobe(y, (row - rows[number - 1]) / FOV, BLIP),
                    _lobe(z, kz[number] - kz[number - 1], BLIP),
                )
                self.add(BLIP, *steps, *[_lobe(x, -area, BLIP)] * flyback)
            adc = pp.make_adc(
                SIZE,
                dwell=DWELL,
                delay=RAMP,
                freq_offset=sign * slope * self.shift[0],
                phase_offset=2 * np.pi * (row / FOV * self.shift[1] % 1),
            )
            kx = sign * (np.arange(SIZE) - SIZE / 2 + 0.5) / FOV
            k = np.c_[kx, np.full(SIZE, row / FOV), np.full(SIZE, kz[number])]
            self.lines.append((self.time + self.late + RAMP, self._signal(k)))
            echoes.append(self.time + ECHO_SPACING / 2)
            self.add(ECHO_SPACING, adc, _lobe(x, sign * area, ECHO_SPACING))
        self.add(LOBE, _lobe(z, 900))
        return dict(zip(rows, echoes, strict=True))

    def _signal(self, k):
        """A Gaussian spot in each slice, seen by coils whose phase varies along y and z."""
        gain, places = self.excited
        coils, samples = np.arange(CHANNELS)[:, None], 0
        for z in places:
            centre = np.r_[marker(z) - self.shift, z]
            ky = k[:, 1] + (coils - 1.5) * 0.6 / FOV
            width = np.exp(-((FOV / 14) ** 2) * 2 * np.pi**2 * (k[:, 0] ** 2 + ky**2))
            phase = k @ centre + (ky - k[:, 1]) * marker(z)[1] + coils * z * 5
            samples = samples + gain * width * np.exp(2j * np.pi * phase)
        return samples

    def scan(self, folder, old_format=False, lines=None, edit=None):
        """The TWIX file, with the first `lines` only if it was stopped."""
        folder.mkdir(exist_ok=True)
        file, random = folder / "shots.seq", np.random.default_rng(0)
        self.sequence.write(str(file), check_timing=False, v141_compat=old_format)
        noisy = [
            (time, 1e-3 * samples + 1e-7 * complex_noise(random, samples.shape))
            for time, samples in self.lines[:lines]
        ]
        return write_twix(file, noisy, edit)
