"""Sequences written with pypulseq, and their signal by a direct Fourier sum over its trajectory."""

import hashlib
from types import SimpleNamespace

import numpy as np
import pypulseq as pp

import rawsnr
from tests import editing
from tests.support import complex_noise, random_covariance

FOV, THICKNESS, CHANNELS = 0.192, 0.005, 4
SYSTEM = pp.Opts(max_grad=40, grad_unit="mT/m", max_slew=170, slew_unit="T/m/s")


def _start(depth, noise_dwell=7e-6, noise_lines=64):
    sequence = pp.Sequence(SYSTEM)
    sequence.set_definition("FOV", [FOV, FOV, depth])
    noise = pp.make_adc(256, dwell=noise_dwell, delay=2e-5)
    for _ in range(noise_lines):
        sequence.add_block(noise, pp.make_delay(5e-3))
    return sequence


def _pulse(thickness, flip=np.pi / 6):
    return pp.make_sinc_pulse(
        flip,
        duration=2e-3,
        slice_thickness=thickness,
        return_gz=True,
        system=SYSTEM,
        use="excitation",
    )


def _lobe(axis, area):
    return pp.make_trapezoid(axis, area=area, duration=1e-3, system=SYSTEM)


def _labels(wanted, **values):
    return [pp.make_label(name, "SET", value) for name, value in values.items() if wanted]


def epi(size=24, slices=3, volumes=50, labels=False, no_rf=0):
    sequence = _start(slices * THICKNESS)
    rf, select, rephase = _pulse(THICKNESS)
    read = pp.make_trapezoid(
        "x", amplitude=size / FOV / 3.4e-4, flat_time=2.4e-4, rise_time=1e-4, system=SYSTEM
    )
    adc = pp.make_adc(2 * size, dwell=4e-4 / (2 * size) // 1e-7 * 1e-7, delay=2e-5)
    lobes, blip = (
        (read, pp.scale_grad(read, -1)),
        pp.make_trapezoid("y", area=1 / FOV, system=SYSTEM),
    )
    for volume in range(volumes):
        for place in [*range(0, slices, 2), *range(1, slices, 2)]:
            rf.freq_offset = select.amplitude * THICKNESS * (place - slices // 2)
            pulse = [rf] * (volume < volumes - no_rf)
            sequence.add_block(*pulse, select, *_labels(labels, SLC=place, REP=volume, NAV=1))
            sequence.add_block(rephase, _lobe("x", read.area / 2))
            for navigator in range(3):
                sequence.add_block(lobes[1 - navigator % 2], adc)
            sequence.add_block(_lobe("y", -size / 2 / FOV), *_labels(labels, NAV=0))
            for row in range(size):
                sequence.add_block(lobes[row % 2], adc, *_labels(labels, LIN=row))
                sequence.add_block(blip)
            sequence.add_block(_lobe("z", 400), pp.make_delay(0.08))
    return sequence


def gradient_echo(rows, partitions=(0,), echoes=1, volumes=1, flips=(15,), size=24, axes="xy"):
    sequence = _start(len(partitions) * THICKNESS)
    read = pp.make_trapezoid(axes[0], flat_area=size / FOV, flat_time=size * 4e-5, system=SYSTEM)
    adc = pp.make_adc(size, duration=read.flat_time, delay=read.rise_time)
    backward, rewind = pp.scale_grad(read, -1), _lobe(axes[0], -read.area / 2)
    phases = [_lobe(axes[1], row / FOV) for row in rows]
    for flip in list(flips) * volumes:
        rf, select, rephase = _pulse(len(partitions) * THICKNESS, np.radians(flip))
        for partition in partitions:
            depth = _lobe("z", rephase.area + partition / (len(partitions) * THICKNESS))
            for phase in phases:
                sequence.add_block(rf, select)
                sequence.add_block(rewind, phase, depth)
                for echo in range(echoes):
                    sequence.add_block(backward if echo % 2 else read, adc)
                sequence.add_block(pp.make_delay(4e-3))
    return sequence


def scan(sequence, folder, size=24, depth=1, three_d=False, ghost=0.0, snr=200.0, seed=0):
    """A TWIX file as the interpreter writes it, and the truth on the maps' axes."""
    folder.mkdir(exist_ok=True)
    sequence.write(str(folder / "any name.seq"), create_signature=True)
    k, *_, times = sequence.calculate_kspace()
    random = np.random.default_rng(seed)
    x, y, z = np.meshgrid(*(np.arange(n) - n // 2 for n in (size, size, depth)), indexing="ij")
    radius = np.hypot(x - 1, 1.1 * (y + 1)) / size
    spins = (0.5 - 0.5 * np.tanh((radius - 0.3) * size)) * (1 + 0.15 * z + 0.02 * x - 0.03 * y)
    angles = np.arange(CHANNELS) * 2 * np.pi / CHANNELS
    along = (x[..., None] * np.cos(angles) + y[..., None] * np.sin(angles)) / size
    covariance = random_covariance(random, CHANNELS) * 1e-11  # at 1 µs
    signal = spins[..., None] * np.exp((1 + 2j) * along) * snr * 4e-7
    voxel = FOV / size
    # Pulseq's autoLabel.m negates all three axes for Siemens; real scans bear out x and y.
    points = -np.stack([x * voxel, y * voxel, z * THICKNESS * three_d], axis=-1)
    lines, first, cache, place, gain = [], 0, {}, 0, 0
    for number in sequence.block_events:
        block = sequence.get_block(number)
        if block.gz is not None and block.gx is None and getattr(block.gz, "flat_time", 0) > 1.5e-3:
            gain = (
                0
                if block.rf is None
                else np.sin(2 * np.pi * abs(np.trapezoid(block.rf.signal, block.rf.t))) / 0.5
            )
            place = (depth - 1) // 2 - (
                round(block.rf.freq_offset / block.gz.amplitude / THICKNESS) if gain else 0
            )
        if block.adc is not None:
            count = block.adc.num_samples
            own, part = k[:, first : first + count].T, slice(None) if three_d else [place]
            samples = complex_noise(random, (CHANNELS, count))
            samples = np.linalg.cholesky(covariance / 2 / (block.adc.dwell * 1e6)) @ samples
            if gain:
                if (key := (own[[0, -1]].round(2).tobytes(), place)) not in cache:
                    side = np.sign(own[-1, 0] - own[0, 0]) * ghost
                    turns = (
                        points[:, :, part].reshape(-1, 3) @ (own + np.array([side / FOV, 0, 0])).T
                    )
                    waves = np.exp(2j * np.pi * turns + 0.5j * side) / np.sqrt(len(turns))
                    cache[key] = signal[:, :, part].reshape(-1, CHANNELS).T @ waves
                samples += gain * cache[key]
            lines.append((times[first], samples))
            first += count
    path = write_twix(folder / "any name.seq", lines)
    return SimpleNamespace(path=path, image=np.linalg.norm(signal, axis=-1), inside=radius < 0.25)


def write_twix(sequence_file, lines, edit=None):
    """`lines` are (time, samples). `edit(number, head)` may change each line's header."""
    signed = sequence_file.read_bytes().rpartition(b"\n[SIGNATURE]")[0]
    path = sequence_file.with_name("scan.dat")
    rawsnr.simulate_run(path, sequence="cartesian", channels=CHANNELS, matrix=(8, 8), noise="none")
    with editing.twix(path) as measurement:
        measurement.replace("%SiemensSeq%\\gre", "%CustomerSeq%\\pulseq")
        variant = f'<ParamString."tSequenceVariant"> {{ "{hashlib.md5(signed).hexdigest()}" }}\n'
        measurement.buffers["Meas"] = variant.encode() + measurement.buffers["Meas"]
        template, end = measurement.images[0].data[:192], measurement.records[-1]
        measurement.records = []
        for number, (time, samples) in enumerate(lines):
            record = editing.TwixRecord(template + bytes(CHANNELS * (32 + 8 * samples.shape[1])))
            values = {"dma": len(record.data), "samples": samples.shape[1], "flags": 8}
            for name, value in (values | {"line": number, "ticks": time // 2.5e-3}).items():
                record.head[name] = value
            if edit:
                edit(number, record.head)
            record.samples[:] = samples
            measurement.records.append(record)
        measurement.records.append(end)
    return path
