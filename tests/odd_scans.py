"""Small scans with the oddities of real files, by a direct Fourier sum.

It shares nothing with the package but the TWIX protocol text, which comes from the simulator.
"""

import struct
from dataclasses import dataclass, field

import h5py
import numpy as np
from ismrmrd.hdf5 import acquisition_dtype

import rawsnr
from tests import editing
from tests.support import complex_noise, random_covariance

VOXEL_MM, DWELL_US, TR_MS = 5.0, 6.0, 1500.0
# The ISMRMRD flag and the TWIX bit.
FLAGS = {"noise": (19, 25), "reversed": (22, 24), "navigator": (24, 21), "feedback": (28, 1)}
# What each oddity needs of a scan.
ODDITIES = {
    "no_rf_head": "series",
    "no_rf_tail": "series",
    "bright_start": "series",
    "no_navigators": "epi",
    "turned": "epi file",
    "unflagged": "epi",
    "own_centres": "epi file",
    "ramps": "epi mrd",
    "shots": "epi file",
    "decoy_prescan": "hdf5 siemens",
    "echo_dwell": "mrd siemens",
    "wrong_noise_dwell": "file siemens",
    "flat_noise": "mrd",
    "loud_element": "",
    "known_covariance": "",
    "unequal_averages": "gre file",
    "long_beat": "gre file",
    "lost_echoes": "epi file",
    "line_tr": "gre mrd series",
    "unset_sizes": "hdf5",
    "metres": "mrd",
    "table": "file",
    "small_fov": "mrd",
    "second_encoding": "mrd",
    "userblock": "hdf5",
    "records_2d": "hdf5",
    "other_messages": "mrd",
    "stored_zeros": "gre",
}
# The word that the error must hold.
REFUSED = {
    "radial": "3D radial",
    "spokes": "trajectory",
    "multiband": "multiband",
    "stray": "4321",
}
_NEEDS = ODDITIES | {"radial": "gre mrd", "spokes": "gre", "multiband": "epi file", "stray": "file"}
_CLASHES = [
    {"turned", "unflagged", "own_centres", "ramps"},
    {"no_rf_head", "bright_start"},
    {"echo_dwell", "lost_echoes"},
    {"lost_echoes", "turned", "unflagged", "multiband"},
    {"shots", "no_navigators"},
    {"known_covariance", "decoy_prescan", "wrong_noise_dwell", "flat_noise"},
    {"unequal_averages", "long_beat", "stored_zeros", "line_tr", "radial", "spokes"},
    {"stray", "ramps"},  # the trajectory would mend the counter
    set(REFUSED),
]


@dataclass
class OddScan:
    oddities: set
    format: str = "hdf5"  # or stream, twix, arrays
    siemens: bool = True
    epi: bool = False
    size: tuple = (28, 24)
    channels: int = 5
    slices: int = 2
    volumes: int = 1
    snr: float = 150.0
    seed: int = 0
    options: dict = field(default_factory=dict)  # what the user would have to say

    @classmethod
    def draw(cls, seed):
        generator = np.random.default_rng([seed, 11])
        format = generator.choice(["hdf5", "hdf5", "stream", "twix", "arrays"])
        scan = cls(
            set(),
            format,
            siemens=format == "twix" or (format != "arrays" and generator.random() < 0.6),
            epi=generator.random() < 0.5,
            size=(int(generator.integers(24, 37)), 4 * int(generator.integers(6, 10))),
            channels=int(generator.choice([1, 2, 3, 5, 8])),
            slices=int(generator.integers(1, 3)),
            volumes=int(generator.choice([1, 1, 16, 21])),
            snr=float(np.exp(generator.uniform(np.log(60), np.log(600)))),
            seed=seed,
        )
        for name in generator.permutation(list(_NEEDS)):
            clashes = any(name in group and group & scan.oddities for group in _CLASHES)
            chance = 0.03 if name in REFUSED else 0.2
            if generator.random() < chance and not clashes and scan.suits(name):
                scan.oddities.add(str(name))
        return scan

    def suits(self, oddity):
        is_mrd = self.format in ("hdf5", "stream")
        traits = {"series": self.volumes > 1, "epi": self.epi, "gre": not self.epi, "mrd": is_mrd}
        traits |= {"file": self.format != "arrays", "hdf5": self.format == "hdf5"}
        return all((traits | {"siemens": self.siemens})[need] for need in _NEEDS[oddity].split())

    def has(self, *names):
        return bool(self.oddities & set(names))

    def build(self, folder):
        """The path or the `Scan`. The truth is in `signal`, `snr0`, `counted` and `tr_s`."""
        assert all(map(self.suits, self.oddities))
        self._random = np.random.default_rng([self.seed, 12])
        self.slices = 4 if self.has("multiband") else self.slices
        self.echoes = 3 if self.has("lost_echoes") else 2 if self.has("echo_dwell") else 1
        self.shots = int(self._random.choice([2, 4])) if self.has("shots") else 1
        self._scene()
        self.lines = list(self._acquire())
        if self.has("stray"):
            self.lines[len(self.lines) * 2 // 3]["line"] = 4321
            self.lines[len(self.lines) * 2 // 3]["flags"] -= {"navigator"}
        self.noise_dwell = 76800 // 128 / 10 if self.format == "twix" else 4.0
        wrong = self._random.choice([0.5, 2.5]) if self.has("wrong_noise_dwell") else 1
        self.noise = self._noise(48, 128, self.noise_dwell * wrong)
        if self.has("known_covariance"):
            self.options |= {
                "noise": self.covariance * self._filter(128).mean(),
                "noise_dwell": DWELL_US,
            }
            self.options["noise_bandwidth"] = self._filter(128).mean()
        if self.has("lost_echoes"):
            self.options["repeats"] = "echoes"
        if self.format == "arrays":
            return self._arrays()
        path = folder / f"odd-{self.seed}.raw"
        path.unlink(missing_ok=True)
        {"twix": self._twix, "stream": self._stream, "hdf5": self._hdf5}[self.format](path)
        return path

    def _scene(self):
        random, (n_x, n_y) = self._random, self.size
        x, y = np.meshgrid(*((np.arange(n) - n // 2) / n for n in self.size), indexing="ij")

        def disc(centre, radius):
            distance = np.hypot(x - centre[0], y - centre[1])
            return 0.5 - 0.5 * np.tanh((distance - radius) * min(n_x, n_y) / 0.9)

        spins = disc(random.uniform(-0.04, 0.04, 2), 0.33) - 0.8 * disc((0.13, -0.1), 0.08)
        angles = 2 * np.pi * (np.arange(self.channels) + random.random()) / self.channels
        along = x[..., None] * np.cos(angles) + y[..., None] * np.sin(angles)
        coils = np.exp((1.5 + 2j) * along + 1j * angles)
        self.covariance = random_covariance(random, self.channels) * 1e-11
        if self.has("loud_element"):
            gains = np.where(np.arange(self.channels) == self.channels // 2, 6, 1)
            self.covariance *= np.outer(gains, gains)
        signal = np.stack([spins[..., None] * coils * (1 + 0.1 * z) for z in range(self.slices)], 2)
        power = np.sum(np.abs(signal) ** 2, axis=-1)
        snr0 = power * np.sqrt(
            2 / np.einsum("...i,ij,...j", signal.conj(), self.covariance, signal).real
        )
        self.inside = np.broadcast_to((spins > 0.9)[..., None], snr0.shape)
        scale = self.snr / np.median(snr0[self.inside])
        self.signal, self.snr0 = signal * scale, snr0 * scale
        self.gains = np.ones(self.volumes)
        head, tail = random.integers(1, 4, 2)
        self.gains[: head * self.has("no_rf_head")] = 0
        self.gains[self.volumes - tail * self.has("no_rf_tail") :] = 0
        if self.has("bright_start"):
            self.gains[:head] += random.uniform(0.15, 1) * 0.4 ** np.arange(head)
        self.counted = np.flatnonzero(self.gains == 1)
        self.averages = np.ones(n_y, int)
        if self.has("unequal_averages"):
            self.averages[n_y // 2 - 3 : n_y // 2 + 5] = 3
        self.rows = np.arange(n_y // 4 * self.has("stored_zeros"), n_y)
        if self.has("stored_zeros"):
            waves = np.exp(2j * np.pi * np.outer(np.arange(n_y), self.rows - n_y // 2) / n_y)
            waves = waves if self.siemens else waves.conj()
            self.signal = np.einsum("yu,xuzc->xyzc", waves.conj() @ waves.T / n_y, self.signal)
            self.snr0 = self.snr0 * np.linalg.norm(self.signal, axis=-1) / np.sqrt(power) / scale
        self.snr0 = self.snr0 / np.sqrt(np.sum(1 / self.averages[self.rows]) / n_y)
        self.tr_ms = 12.0 if self.has("line_tr") else TR_MS
        self.tr_s = self.tr_ms / 1000 * (n_y if self.has("line_tr") else self.shots)
        self.table_mm = -35.0 * self.has("table")

    def _filter(self, n_samples):
        return 1 / (1 + (np.fft.fftfreq(n_samples) / 0.395) ** 16 * (not self.has("flat_noise")))

    def _noise(self, n_lines, n_samples, dwell_us):
        white = complex_noise(self._random, (n_lines, self.channels, n_samples))
        mixed = np.linalg.cholesky(self.covariance * DWELL_US / dwell_us / 2) @ white
        return np.fft.ifft(mixed * np.sqrt(self._filter(n_samples)), norm="ortho")

    def _readout(self, backward):
        """k in time order, in steps of the image."""
        n_x = self.size[0]
        extra = 6 * self.has("own_centres")
        k = (np.arange(2 * n_x + extra) - n_x - extra) / 2
        if self.has("ramps"):
            speed = np.minimum(1, 0.3 + 4 * (0.5 - np.abs(np.linspace(-0.5, 0.5, 2 * n_x))))
            k = (np.cumsum(speed) - speed / 2) / speed.sum() * n_x - n_x / 2
            self.ramp_penalty = np.mean(speed**2) / np.mean(speed) ** 2
        return np.roll(k[::-1], extra) if backward else k

    def _encode(self, image, k_x, k_y):
        (n_x, n_y), sign = self.size, 1 if self.siemens else -1
        x, y = (np.arange(n) - n // 2 for n in self.size)
        along_x = np.exp(sign * 2j * np.pi * np.outer(x, k_x) / n_x)
        along_y = np.exp(sign * 2j * np.pi * np.outer(y, k_y) / n_y)
        if along_y.shape[1] == 1:
            return (along_y[:, 0] @ image).T @ along_x / np.sqrt(2 * n_x * n_y)
        return np.einsum("xyc,xs,ys->cs", image, along_x, along_y) / np.sqrt(2 * n_x * n_y)

    def _trains(self):
        """Counters, the slices that are excited, and the rows, for each excitation's lines."""
        n_y = self.size[1]
        if self.has("multiband"):
            yield from (({"repetition": 0, "slice": z}, [z], range(n_y)) for z in range(4))
        groups = [[0, 2], [1, 3]] if self.has("multiband") else [[z] for z in range(self.slices)]
        for volume in range(self.volumes):
            for z, group in enumerate(groups):
                counters = {"repetition": volume, "slice": z}
                for shot in range(self.shots):
                    yield counters, group, range(shot, n_y, self.shots)
                for average in range(1, self.averages.max()):
                    yield counters | {"average": average}, group, np.flatnonzero(self.averages > 1)
                for phase in (1, 2) if self.has("long_beat") else ():
                    yield counters | {"phase": phase}, group, range(n_y if phase == 1 else n_y // 4)

    def _acquire(self):
        random, (n_x, n_y) = self._random, self.size
        ghost, shift = random.uniform(-0.3, 0.3), random.uniform(-0.3, 0.3)
        flagged = not self.has("turned", "unflagged")
        for number, (counters, group, rows) in enumerate(self._trains()):
            image = self.signal[:, :, group].sum(axis=2) * self.gains[counters["repetition"]]
            # Shots differ from each other, about a mean that stays.
            if not number % self.shots:
                drifts = random.normal(0, [0.4, 0.02], (self.shots, 2))
                drifts -= drifts.mean(axis=0)
            offset, rate = drifts[number % self.shots]
            navigators = [None] * 3 * (self.epi and not self.has("no_navigators"))
            plan = [(0, row) for row in navigators]
            plan += [(echo, row) for echo in range(self.echoes) for row in rows]
            noise = self._noise(len(plan), len(self._readout(False)), DWELL_US)
            for place, (echo, row) in enumerate(plan):
                backward = self.epi and (place + len(navigators)) % 2 == 1
                side = (1 - 2 * backward) * self.epi
                k_x, k_y = self._readout(backward), np.array([0 if row is None else row - n_y // 2])
                if self.has("radial", "spokes"):
                    k_x, k_y = k_x * np.cos(np.pi * row / n_y), k_x * np.sin(np.pi * row / n_y)
                samples = self._encode(image, k_x + side * shift, k_y) * 0.8**echo
                samples = samples * np.exp(1j * (side * ghost + offset + rate * place))
                samples = samples + noise[place] / (1 + 0.4 * echo * self.has("echo_dwell"))
                line = counters | {"line": n_y // 2 if row is None else row, "centre_sample": n_x}
                line["echo"] = echo * (not self.has("lost_echoes"))
                line["flags"] = {"navigator"} if row is None else set()
                line["flags"] |= {"reversed"} if backward and flagged else set()
                trains = self.shots if self.epi else 1
                elapsed = (counters["repetition"] * trains + number % trains) * self.tr_s / trains
                elapsed += place * self.tr_ms / 1000 * self.has("line_tr")
                line["ticks"] = 9000 + round(elapsed / (2.5e-3 if self.siemens else 1e-3))
                if self.has("own_centres"):
                    samples[:, :6] = 1e-3
                    line |= {"discard_pre": 6, "centre_sample": int(np.abs(k_x).argmin())}
                if self.has("ramps", "radial"):
                    line["traj"] = np.c_[k_x / n_x, 0 * k_x + k_y / n_y]
                if self.has("radial"):  # its spokes claim to leave the plane
                    line["traj"] = np.c_[line["traj"], k_x / n_x * np.cos(row)]
                samples = samples * (row is None or row in self.rows)
                yield line | {
                    "data": samples[:, ::-1] if backward and self.has("turned") else samples
                }

    def _arrays(self):
        n_navigators = sum("navigator" in line["flags"] for line in self.lines[:3])
        data = np.reshape(
            [line["data"] for line in self.lines],
            (self.volumes, self.slices, -1, self.channels, 2 * self.size[0]),
        )
        flags = ["reversed" in line["flags"] for line in self.lines[: data.shape[2]]]
        epi = {"reversed_lines": flags[n_navigators:]} if any(flags) else {}
        if n_navigators and epi:
            epi |= {"navigators": data[:, :, :3], "reversed_navigators": flags[:3]}
        return rawsnr.Scan.from_arrays(
            data[:, :, n_navigators:],
            axes="volume slice phase channel read",
            noise=self.noise,
            dwell_us=DWELL_US,
            noise_dwell_us=self.noise_dwell,
            readout_oversampling=2,
            voxel_mm=(VOXEL_MM,) * 3,
            tr_s=self.tr_s,
            **epi,
        )

    def _noise_lines(self, gain=1):
        return [{"flags": {"noise"}, "data": line * gain} for line in self.noise]

    def _twix(self, path):
        rawsnr.simulate_run(
            path,
            **{"format": "twix", "sequence": "epi" if self.epi else "cartesian", "ramp": "none"},
            **{"matrix": self.size, "fov_mm": VOXEL_MM * self.size[0], "slice_mm": VOXEL_MM},
            **{"channels": self.channels, "slices": self.slices, "dwell_us": DWELL_US},
            **{"tr_s": TR_MS / 1000, "te_ms": (15.0, 35.0, 55.0)[: self.echoes], "noise": "none"},
        )
        with editing.twix(path) as measurement:
            template, end = measurement.images[0].data[:192], measurement.records[-1]
            measurement.replace("lAverages", f"lScanRegionPosTra = {self.table_mm}\nlAverages")
            measurement.records = []
            for line in self._noise_lines() + self.lines:
                channels, samples = line["data"].shape
                record = editing.TwixRecord(template + bytes(channels * (32 + 8 * samples)))
                record.head["samples"], record.head["position"][2] = (
                    samples,
                    VOXEL_MM * line.get("slice", 0),
                )
                record.head["dma"] = len(record.data)
                record.head["flags"] = sum(1 << FLAGS[flag][1] for flag in line["flags"])
                for name in set(line) - {"flags", "data"}:
                    record.head[name] = line[name]
                record.samples[:] = line["data"]
                measurement.records.append(record)
            measurement.records.append(end)

    def _records(self, lines):
        renamed = {"line": "kspace_encode_step_1", "echo": "contrast"}
        fields = {"centre_sample": "center_sample", "ticks": "acquisition_time_stamp"}
        records, unit = np.zeros(len(lines), acquisition_dtype), 1e-3 if self.has("metres") else 1
        heads = records["head"]
        heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = np.eye(3)
        heads["position"][:, 2] = [unit * VOXEL_MM * line.get("slice", 0) for line in lines]
        heads["flags"] = [sum(1 << FLAGS[flag][0] - 1 for flag in line["flags"]) for line in lines]
        heads["sample_time_us"] = [
            self.noise_dwell if "noise" in line["flags"] else DWELL_US for line in lines
        ]
        heads["active_channels"], heads["number_of_samples"] = np.transpose(
            [line["data"].shape for line in lines]
        )
        heads["trajectory_dimensions"] = [np.shape(line.get("traj", []))[-1] for line in lines]
        for name in {name for line in lines for name in line} - {"flags", "data", "traj"}:
            is_counter = renamed.get(name, name) in heads["idx"].dtype.names
            target = (
                heads["idx"][renamed.get(name, name)]
                if is_counter
                else heads[fields.get(name, name)]
            )
            target[:] = [line.get(name, 0) for line in lines]
        for record, line in zip(records, lines, strict=True):
            record["data"] = np.ascontiguousarray(line["data"], "c8").view("f4").ravel()
            record["traj"] = np.ravel(line.get("traj", [])).astype("f4")
        return records

    def _scan_records(self):
        lines = self._noise_lines() * (not self.has("decoy_prescan")) + self.lines
        if self.has("second_encoding"):
            lines += [
                each | {"encoding_space_ref": 1, "data": 3 * each["data"]} for each in self.lines
            ]
        if self.has("other_messages"):
            lines.insert(
                len(lines) // 2, {"flags": {"feedback"}, "data": np.zeros((self.channels, 0))}
            )
        return self._records(lines)

    def _xml(self, number=30, name="odd"):
        (n_x, n_y), unit = self.size, VOXEL_MM * (1e-3 if self.has("metres") else 1)

        def space(tag, x, y):
            return (
                f"<{tag}><matrixSize><x>{x}</x><y>{y}</y><z>1</z></matrixSize><fieldOfView_mm>"
                f"<x>{x * unit}</x><y>{y * unit}</y><z>{unit}</z></fieldOfView_mm></{tag}>"
            )

        encoding = (
            f"<encoding>{space('encodedSpace', 2 * n_x, n_y)}"
            f"{space('reconSpace', n_x, n_y + 6 * self.has('small_fov'))}<encodingLimits>"
            f"<kspace_encoding_step_1><maximum>{n_y - 1}</maximum><center>{n_y // 2}</center>"
            "</kspace_encoding_step_1></encodingLimits>"
            f"<trajectory>{'epi' if self.epi else 'cartesian'}</trajectory></encoding>"
        )
        dependency = (
            "<measurementDependency><dependencyType>Noise</dependencyType>"
            "<measurementID>___7</measurementID></measurementDependency>"
        )
        dependency *= self.has("decoy_prescan") and number == 30
        return (
            f"<ismrmrdHeader><measurementInformation><measurementID>4_5_6_{number}</measurementID>"
            f"<protocolName>{name}</protocolName>{dependency}"
            f"<relativeTablePosition><z>{self.table_mm}</z></relativeTablePosition>"
            "</measurementInformation><acquisitionSystemInformation>"
            f"<systemVendor>{'SIEMENS' if self.siemens else 'Other'}</systemVendor>"
            "<relativeReceiverNoiseBandwidth>0.793</relativeReceiverNoiseBandwidth>"
            f"<receiverChannels>{self.channels}</receiverChannels></acquisitionSystemInformation>"
            f"{encoding * (1 + self.has('second_encoding'))}<sequenceParameters>"
            f"<TR>{self.tr_ms}</TR><TE>15</TE><TE>35</TE><TE>55</TE></sequenceParameters></ismrmrdHeader>"
        ).encode()

    def _hdf5(self, path):
        groups = {"scan_3": (self._xml(), self._scan_records())}
        if self.has("decoy_prescan"):
            for place, number, gain in (
                (1, 7, 1),
                (2, 17, 1.05j ** np.arange(self.channels)[:, None]),
            ):
                noise = self._records(self._noise_lines(gain))
                groups[f"scan_{place}"] = self._xml(number, "AdjCoilSens"), noise
        with h5py.File(path, "w", userblock_size=16384 * self.has("userblock")) as file:
            for name, (xml, records) in groups.items():
                if self.has("unset_sizes"):
                    records["head"]["number_of_samples"] = records["head"]["active_channels"] = 0
                file.create_dataset(f"{name}/xml", (1,), h5py.string_dtype("ascii"))[0] = xml
                file[f"{name}/data"] = records[None] if self.has("records_2d") else records

    def _stream(self, path):
        xml = self._xml()
        messages = [
            struct.pack("<H", 1008)
            + b"".join(each[part].tobytes() for part in ("head", "traj", "data"))
            for each in self._scan_records()
        ]
        if self.has("other_messages"):
            messages.insert(60, struct.pack("<4H3Q", 1030, 8, 1, 3, 2, 1, 5) + bytes(160))
            messages.insert(70, struct.pack("<HI", 5, 4) + b"note")
        path.write_bytes(struct.pack("<HI", 3, len(xml)) + xml + b"".join(messages) + b"\4\0")
