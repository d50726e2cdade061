"""The lines of a run, in the order that a scanner plays them."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from typing import cast

import numpy as np

from rawsnr.runtime.parallel import usable_cores
from rawsnr.simulate.imperfections import Imperfections, Readout
from rawsnr.simulate.noncartesian import NonCartesianEncoding
from rawsnr.simulate.scene import Scene

# The bits are those of TWIX.
FEEDBACK, LAST, NAVIGATOR, REFERENCE, ALSO_IMAGE, REFLECT, NOISE = (
    1 << bit for bit in (1, 11, 21, 22, 23, 24, 25)
)
SINGLE_BAND = 1 << 38
COUNTERS = (
    "line",
    "average",
    "slice",
    "partition",
    "echo",
    "phase",
    "repetition",
    "set",
    "segment",
)
# A line's time counts from its excitation, in s.
LABELS = np.dtype(
    [
        ("flags", "u8"),
        ("ticks", "u4"),
        ("time", "f8"),
        ("shot", "u2"),
        *((name, "u2") for name in COUNTERS),
    ]
)
_TRAIN = np.dtype([(name, LABELS[name]) for name in ("line", "flags", "time")])
PRESCAN_DWELL_US, PRESCAN_SAMPLES = 5.0, 256
_IN_PLANE, _SINGLE_BAND = -1, -2  # the reference scans, in place of a volume's number
_START_TICKS = 14_400_000

Lines = tuple[np.ndarray, np.ndarray]  # labels, and (line, channel, sample)


def inline_noise_dwell_us(scene: Scene) -> float:
    is_xa = scene.settings.format == "twix-xa"
    return 5.0 if is_xa else 76800 // scene.encoding.n_samples / 10


def noise_lines(scene: Scene, n_samples: int, dwell_us: float) -> Lines:
    settings = scene.settings
    generator = np.random.default_rng([settings.seed, 4])
    labels = np.zeros(settings.noise_lines, LABELS)
    labels["flags"], labels["ticks"] = NOISE, _START_TICKS
    samples = scene.coils.filtered_noise(generator, len(labels), n_samples)
    return labels, samples * np.float32(np.sqrt(settings.dwell_us / dwell_us))


def prescan(scene: Scene) -> Iterator[Lines]:
    """Noise, then unflagged array and body-coil lines in turn, as in AdjCoilSens."""
    labels, noise = noise_lines(scene, PRESCAN_SAMPLES, PRESCAN_DWELL_US)
    yield labels, noise
    for line in range(4):
        label = np.zeros(1, LABELS)
        label["line"] = line // 2
        yield label, 1000 * np.resize(noise, (1, 2 if line % 2 else noise.shape[1], 128))


def acquisition(scene: Scene) -> Iterator[Lines]:
    settings = scene.settings
    if settings.noise == "inline" or (settings.noise == "prescan" and not has_prescan(scene)):
        yield noise_lines(scene, scene.encoding.n_samples, inline_noise_dwell_us(scene))
    player = (_NonCartesianPlayer if settings.has_trajectory else _Player)(scene)
    with ThreadPoolExecutor(usable_cores()) as pool:
        if len(scene.encoding.reference_lines) and settings.reference != "integrated":
            yield from player.shots(pool, _IN_PLANE, 0)
        if settings.multiband > 1:
            yield from player.shots(pool, _SINGLE_BAND, 0)
        for volume in range(settings.volumes):
            for average in range(settings.averages):
                shots = player.shots(pool, volume, average)
                if (volume + 1, average + 1) == (settings.volumes, settings.averages):
                    shots[-1][0]["flags"][-1] |= LAST
                yield from shots
            scene.on_volume(volume + 1, settings.volumes)


def has_prescan(scene: Scene) -> bool:
    """VB files and streams hold one measurement, so their noise is always inline."""
    settings = scene.settings
    return settings.noise == "prescan" and settings.format not in ("twix-vb", "ismrmrd-stream")


class _Player:
    def __init__(self, scene: Scene) -> None:
        self.scene, self.settings, self.encoding = scene, scene.settings, scene.encoding
        self._imperfections = Imperfections(scene)
        self._slab_lines = lru_cache(16)(self._encoded_slab)
        self._static = cache(
            lambda place, turn: self._signal(place, turn, None, self._static_slabs())
        )
        self._static_slabs = cache(lambda: self._slabs(None))
        generator = np.random.default_rng([self.settings.coil_seed, 6])
        self._band_phases = np.exp(2j * np.pi * generator.random(self.settings.multiband))
        self._ghosts = generator.uniform(-0.1, 0.1, (self.settings.slices, 2))

    def shots(self, pool: ThreadPoolExecutor, volume: int, average: int) -> list[Lines]:
        """One volume, or a reference scan."""
        settings = self.settings
        is_static = self.scene.is_static and volume >= 0 and not settings.turning
        slabs = None if is_static else self._slabs(volume if volume >= 0 else None)
        places = list(range(settings.slices))
        if settings.multiband > 1 and volume >= 0:  # a group has the counter of its first band
            n_groups = settings.slices // settings.multiband
            places = [place for place in places if settings.acquisition_order[place] < n_groups]
        share = {place: rank / len(places) for rank, place in enumerate(places)}
        shots = pool.map(
            lambda place: self._shot(volume, average, slabs, place, share[place]), places
        )
        parts = [each for each in shots if len(each[0])]
        in_turn = volume == _IN_PLANE and settings.reference == "segmented"
        if (settings.is_epi or settings.three_d) and not in_turn:
            return parts
        labels, samples = (np.concatenate(part) for part in zip(*parts, strict=True))
        order = np.argsort(labels["shot" if settings.is_epi else "line"], kind="stable")
        return [(labels[order], samples[order])]

    def _slabs(self, volume: int | None) -> list[np.ndarray]:
        """For a 3D scan, each echo after partition encoding."""
        settings = self.settings
        return [
            self.encoding.partitions(
                np.array([self.scene.image(z, echo, volume) for z in range(settings.slices)])
            )
            for echo in range(len(settings.te_ms))
            if settings.three_d and not self._imperfections.are_present
        ]

    def _shot(
        self, volume: int, average: int, slabs: list[np.ndarray] | None, place: int, share: float
    ) -> Lines:
        settings = self.settings
        if slabs is None:
            turn = volume % settings.acceleration * (settings.reference == "interleaved")
            labels, signal = self._static(place, turn)
        else:
            labels, signal = self._signal(place, volume, volume if volume >= 0 else None, slabs)
        labels = labels.copy()
        labels["repetition"] = max(volume, 0)
        labels["average"] += average
        share = (
            average + share + labels["shot"] / settings.shots / settings.slices
        ) / settings.averages
        elapsed = (1 + volume + share) * settings.tr_s * (volume >= 0)
        labels["ticks"] = _START_TICKS + np.round((elapsed + labels["time"]) / 2.5e-3)
        key = [settings.seed, 5, volume + 1 if volume > _SINGLE_BAND else 2**20, average, place]
        samples = self.scene.coils.filtered_noise(
            np.random.default_rng(key), len(labels), self.encoding.n_samples
        )
        hertz = settings.reference_step_hz * labels["shot"] * (volume == _IN_PLANE)
        if volume >= 0 and settings.frequency_hz is not None:
            hertz = hertz + settings.frequency_hz[volume]
        if hertz.any():
            turns = np.exp(self.encoding.sign * 2j * np.pi * hertz * labels["time"])
            signal = signal * turns.astype(np.complex64)[:, None, None]
        if volume >= 0:
            samples += signal * self.scene.channel_gain[volume, :, None]
            return labels, samples
        if volume == _IN_PLANE and settings.reference_dwell_us:
            samples *= np.float32(np.sqrt(settings.dwell_us / settings.reference_dwell_us))
        samples += signal * np.float32(settings.reference_gain)
        return labels, samples

    def _signal(self, place: int, scan: int, volume: int | None, slabs: list[np.ndarray]) -> Lines:
        """Every line of one slice, group or partition, without noise.

        `scan` is the volume or reference that sets the lines, and `volume` that of the subject.
        """
        settings, encoding = self.settings, self.encoding
        is_epi = settings.is_epi and not (scan == _IN_PLANE and settings.reference == "flash")
        parts = []
        for echo in range(1 if scan == _IN_PLANE else len(settings.te_ms)):
            labels = self._labels(place, scan, is_epi, echo)
            labels["echo"], labels["partition" if settings.three_d else "slice"] = echo, place
            reflected = labels["flags"] & REFLECT > 0 if is_epi else None
            lines = labels["line"].astype(int)
            if not settings.three_d:
                samples = self._bands(
                    settings.acquisition_order[place], scan, volume, echo, labels, reflected
                )
            elif not slabs:
                labels_bytes = labels[["line", "flags", "time"]].astype(_TRAIN).tobytes()
                slab = self._slab_lines(labels_bytes, is_epi, scan < 0, volume, echo)
                is_navigator = (labels["flags"] & NAVIGATOR > 0)[:, None, None]
                samples = np.where(is_navigator, slab[len(slab) // 2], slab[place])
            else:
                samples = encoding.encode(slabs[echo][place], lines, reflected)
                if reflected is not None and (own := labels["flags"] & NAVIGATOR > 0).any():
                    centre = slabs[0][len(slabs[0]) // 2]  # navigators have no partition step
                    samples[own] = encoding.encode(centre, lines[own], reflected[own])
            parts.append((labels, samples))
        labels, samples = (np.concatenate(part) for part in zip(*parts, strict=True))
        labels["line"] -= int(encoding.covered[0])  # scanners count from their first line
        if labels["shot"].any():
            order = np.argsort(labels["shot"], kind="stable")
            return labels[order], samples[order]
        return labels, samples

    def _encoded_slab(
        self, train: bytes, is_epi: bool, is_reference: bool, volume: int | None, echo: int
    ) -> np.ndarray:
        """(partition, line, channel, sample) of one train, which many partitions share.

        Imperfections differ between slices, so here the partitions are encoded last.
        """
        labels = np.frombuffer(train, _TRAIN)
        reflected = labels["flags"] & REFLECT > 0 if is_epi else None
        readout = Readout(labels["line"].astype(int), labels["time"], reflected, echo, is_reference)
        slices = range(self.settings.slices)
        return self.encoding.partitions(
            np.array([self._imperfections.encode(z, volume, readout, None) for z in slices])
        )

    def _slice(
        self, index: int, volume: int | None, readout: Readout, ghost: np.ndarray | None
    ) -> np.ndarray:
        """(line, channel, sample) of one slice. See `Encoding.encode` for `ghost`."""
        if self._imperfections.are_present:
            return self._imperfections.encode(index, volume, readout, ghost)
        image = self.scene.image(index, readout.echo, volume)
        if readout.is_reference and self.settings.multiband > 1:
            image = image * self.scene.relaxed(self.scene.still(index)[0])
        return self.encoding.encode(image, readout.lines, readout.reflected, ghost)

    def _bands(
        self,
        index: int,
        scan: int,
        volume: int | None,
        echo: int,
        labels: np.ndarray,
        reflected: np.ndarray | None,
    ) -> np.ndarray:
        """One slice alone, or the sum of its group, each band with its shift, phase and ghost."""
        settings, encoding = self.settings, self.encoding
        lines, n_x = labels["line"].astype(int), settings.matrix[0]
        readout = Readout(lines, labels["time"], reflected, echo, scan < 0)
        if settings.multiband == 1:
            return self._slice(index, volume, readout, None)
        n_groups, parts = settings.slices // settings.multiband, []
        for z in range(index, settings.slices, n_groups) if scan >= 0 else [index]:
            band = z // n_groups
            ghost = self._ghosts[z] @ [np.ones(n_x), np.linspace(-1, 1, n_x)]
            samples = self._slice(z, volume, readout, ghost)
            if scan >= 0 or (scan == _SINGLE_BAND and settings.multiband_layout == "cmrr"):
                turns = np.exp(
                    2j * np.pi * band * settings.band_shift * (lines - encoding.centre_line)
                )
                samples *= (turns * (self._band_phases[band] if scan >= 0 else 1))[:, None, None]
            parts.append(samples)
        return np.sum(parts, axis=0)

    def _labels(self, place: int, scan: int, is_epi: bool, echo: int) -> np.ndarray:
        settings, encoding = self.settings, self.encoding
        partition = place if settings.three_d else settings.slices // 2
        half = settings.reference_partitions / 2
        is_central = -half <= partition - settings.slices // 2 < half
        central = encoding.reference_lines[: None if is_central else 0]
        lines = central if scan == _IN_PLANE else encoding.acquired(partition, max(scan, 0))
        is_flagged = scan == _SINGLE_BAND and settings.multiband_layout == "product"
        shared = REFERENCE * (scan == _IN_PLANE) | SINGLE_BAND * is_flagged
        flags = np.full(len(lines), shared)
        if settings.reference == "integrated":
            imaged, lines = lines, np.union1d(lines, central)
            flags = np.where(np.isin(lines, imaged), ALSO_IMAGE, REFERENCE) * np.isin(
                lines, central
            )
        is_segmented = scan == _IN_PLANE and settings.reference in ("segmented", "fleet")
        n_shots = (
            1
            if not is_epi
            else settings.acceleration
            if is_segmented
            else 1
            if scan == _IN_PLANE
            else settings.shots
        )
        if is_epi and settings.phase_polarity == "descending":
            lines, flags = lines[::-1], flags[::-1]
        trains = []
        for shot in range(n_shots):
            own, count = lines[shot::n_shots], 3 * (is_epi and not echo and len(lines) > 0)
            labels = np.zeros(count + len(own), LABELS)
            labels["line"], labels["shot"] = [*[encoding.centre_line] * count, *own], shot
            labels["flags"] = [*[NAVIGATOR | FEEDBACK | shared] * count, *flags[shot::n_shots]]
            if is_epi and len(own):
                places = np.arange(len(labels)) - count
                labels["segment"] = 2 * shot + places % 2
                labels["flags"] |= (places % 2).astype("u8") * REFLECT
                labels["average"][2:count] = 1
                before = np.abs(lines[::n_shots] - encoding.centre_line).argmin()
                labels["time"] = (
                    settings.te_ms[echo] / 1e3 + (places - before) * encoding.echo_spacing_us / 1e6
                )
                labels["time"][:count] -= settings.navigator_pause_ms / 1e3
            trains.append(labels)
        return np.concatenate(trains)


class _NonCartesianPlayer(_Player):
    def _signal(self, place: int, scan: int, volume: int | None, slabs: list[np.ndarray]) -> Lines:
        """Every spoke or arm of one slice or partition, without noise."""
        settings, encoding = self.settings, cast(NonCartesianEncoding, self.encoding)
        labels = np.zeros((len(settings.te_ms), len(encoding.lines)), LABELS)
        labels["line"], labels["partition" if settings.three_d else "slice"] = encoding.lines, place
        samples = []
        for echo in range(len(labels)):
            labels["echo"][echo] = echo
            if settings.three_d:
                image = slabs[echo][place]
            else:
                image = self.scene.image(settings.acquisition_order[place], echo, volume)
            samples.append(encoding.samples(image, scan))
        return labels.ravel(), np.concatenate(samples)
