"""Radial and spiral sequences, written with pypulseq, and their scans."""

import hashlib
import re

import numpy as np
import pypulseq as pp

from tests import pulseq_scans as written
from tests.pulseq_scans import FOV, SYSTEM, THICKNESS

SIZE = 24


def _spoke(angle, echoes, tilt):
    read = pp.make_trapezoid("x", flat_area=SIZE / FOV, flat_time=9.6e-4, system=SYSTEM)
    adc = pp.make_adc(2 * SIZE, duration=read.flat_time, delay=read.rise_time)

    def turned(gradient):
        tilted = pp.rotate(gradient, angle=tilt, axis="y")
        return pp.rotate(*tilted, angle=angle, axis="z")

    lobes = [(*turned(pp.scale_grad(read, (-1) ** echo)), adc) for echo in range(echoes)]
    return [turned(written._lobe("x", -read.area / 2)), *lobes]


def _arm(angle, n_arms):
    n_steps = 4000 // n_arms
    progress = np.linspace(0, 1, n_steps + 1) ** 2
    progress = np.sqrt(progress + 0.01) - 0.1
    progress /= progress[-1]
    k = SIZE / 2 / FOV * progress * np.exp(1j * (np.pi * SIZE / n_arms * progress + angle))
    steps = np.diff(k) / SYSTEM.grad_raster_time
    steps = np.r_[steps, steps[-1] * np.linspace(1, 0, 20)]
    gradients = [
        pp.make_arbitrary_grad(axis, values, first=0, last=0, system=SYSTEM)
        for axis, values in (("x", steps.real), ("y", steps.imag))
    ]
    return [(*gradients, pp.make_adc(n_steps // 2, dwell=2e-5))]


def sequence(volumes, spiral=False, slices=1, partitions=(0,), echoes=1, labels=False, tilts=None):
    """`volumes` has each volume's angles."""
    played = written._start(slices * len(partitions) * THICKNESS)
    rf, select, rephase = written._pulse(len(partitions) * THICKNESS)
    for volume, angles in enumerate(volumes):
        for number, angle in enumerate(angles):
            tilt = 0 if tilts is None else tilts[number]
            blocks = _arm(angle, len(angles)) if spiral else _spoke(angle, echoes, tilt)
            for place, partition in np.ndindex(slices, len(partitions)):
                rf.freq_offset = select.amplitude * THICKNESS * (place - slices // 2)
                played.add_block(rf, select, *written._labels(labels, REP=volume))
                step = partitions[partition] / (len(partitions) * THICKNESS)
                played.add_block(written._lobe("z", rephase.area + step))
                for block in blocks:
                    played.add_block(*block)
                played.add_block(pp.make_delay(4e-3))
    return played


def scan(folder, volumes, rotations=False, snr=2000.0, **settings):
    """A scan and its truth. With `rotations`, format 1.5.1 turns one written readout."""
    depth = settings.get("slices", 1) * len(settings.get("partitions", [0]))
    played = sequence(volumes, **settings)
    result = written.scan(played, folder, depth=depth, three_d="partitions" in settings, snr=snr)
    if rotations:
        _rewrite_with_rotations(result.path, sequence(0 * np.array(volumes), **settings), volumes)
    return result


def _hash(file):
    return hashlib.md5(file.read_bytes().rpartition(b"\n[SIGNATURE]")[0]).hexdigest().encode()


def _rewrite_with_rotations(path, unturned, volumes):
    file, angles = path.with_name("any name.seq"), np.ravel(volumes)
    before = _hash(file)
    unturned.write(str(file), create_signature=True)
    head, listing, rest = re.split(r"(?s)(?<=\[BLOCKS\]\n)(.*?)\n\n", file.read_text(), maxsplit=1)
    rows = np.array([line.split() for line in listing.splitlines()], int)
    shot = np.cumsum(rows[:, 2] > 0)  # from 1; the noise ADCs come before any pulse
    rows[:, -1] = -(-shot * len(angles) // shot[-1])
    links = "".join(f"{n} 1 {n} 0\n" for n in range(1, len(angles) + 1))
    turns = "".join(f"{n} {np.cos(a / 2)} 0 0 {np.sin(a / 2)}\n" for n, a in enumerate(angles, 1))
    section = f"[EXTENSIONS]\n{links}\nextension ROTATIONS 1\n{turns}\n[SHAPES]"
    listing = "\n".join(" ".join(map(str, row)) for row in rows.tolist())
    head = head.replace("revision 0", "revision 1")
    file.write_text(f"{head}{listing}\n\n{rest.replace('[SHAPES]', section)}")
    path.write_bytes(path.read_bytes().replace(before, _hash(file)))
