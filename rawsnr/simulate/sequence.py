"""The lines of a run, in the order that a scanner plays them."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import numpy as np

from rawsnr.runtime.parallel import usable_cores
from rawsnr.simulate.scene import Scene

# The bits are those of TWIX.
FEEDBACK, LAST, NAVIGATOR, REFERENCE, ALSO_IMAGE, REFLECT, NOISE = (
    1 << bit for bit in (1, 11, 21, 22, 23, 24, 25)
)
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
LABELS = np.dtype([("flags", "u8"), ("ticks", "u4"), *((name, "u2") for name in COUNTERS)])
PRESCAN_DWELL_US, PRESCAN_SAMPLES = 5.0, 256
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
    player = _Player(scene)
    with ThreadPoolExecutor(usable_cores()) as pool:
        if len(scene.encoding.reference_lines) and settings.reference != "integrated":
            yield from player.shots(pool, None, 0)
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
        self._static = cache(self._signal)
        self._static_slabs = cache(lambda: self._slabs(None))

    def shots(self, pool: ThreadPoolExecutor, volume: int | None, average: int) -> list[Lines]:
        """One volume, or the separate reference scan if there is no volume number."""
        settings = self.settings
        slabs = None if self.scene.is_static and volume is not None else self._slabs(volume)
        places = range(settings.slices)
        shots = list(pool.map(partial(self._shot, volume, average, slabs), places))
        if settings.is_epi or settings.three_d:
            return shots
        labels, samples = (np.concatenate(part) for part in zip(*shots, strict=True))
        order = np.argsort(labels["line"], kind="stable")
        return [(labels[order], samples[order])]

    def _slabs(self, volume: int | None) -> list[np.ndarray]:
        """For a 3D scan, each echo after partition encoding."""
        settings = self.settings
        return [
            self.encoding.partitions(
                np.array([self.scene.image(z, echo, volume) for z in range(settings.slices)])
            )
            for echo in range(len(settings.te_ms))
            if settings.three_d
        ]

    def _shot(
        self, volume: int | None, average: int, slabs: list[np.ndarray] | None, place: int
    ) -> Lines:
        settings = self.settings
        if slabs is None:
            labels, signal = self._static(place)
        else:
            labels, signal = self._signal(place, volume, slabs, volume is None)
        labels = labels.copy()
        labels["repetition"] = volume or 0
        labels["average"] += average
        share = (average + place / settings.slices) / settings.averages
        elapsed = 0 if volume is None else 1 + volume + share
        labels["ticks"] = _START_TICKS + round(elapsed * settings.tr_s / 2.5e-3)
        key = [settings.seed, 5, 0 if volume is None else volume + 1, average, place]
        samples = self.scene.coils.filtered_noise(
            np.random.default_rng(key), len(labels), self.encoding.n_samples
        )
        samples += signal * (1 if volume is None else self.scene.channel_gain[volume, :, None])
        return labels, samples

    def _signal(
        self,
        place: int,
        volume: int | None = None,
        slabs: list[np.ndarray] | None = None,
        is_reference: bool = False,
    ) -> Lines:
        """Every line of one excitation, without noise."""
        settings, encoding = self.settings, self.encoding
        if settings.three_d and slabs is None:
            slabs = self._static_slabs()
        is_epi = settings.is_epi and not (is_reference and settings.reference == "flash")
        parts = []
        for echo in range(1 if is_reference else len(settings.te_ms)):
            labels = self._labels(is_reference, is_epi, with_navigators=is_epi and not echo)
            labels["echo"], labels["partition" if settings.three_d else "slice"] = echo, place
            if slabs:
                image = slabs[echo][place]
            else:
                image = self.scene.image(settings.acquisition_order[place], echo, volume)
            reflected = labels["flags"] & REFLECT > 0 if is_epi else None
            lines = labels["line"].astype(int)
            samples = encoding.encode(image, lines, reflected)
            if slabs and reflected is not None and not echo:  # navigators have no partition step
                samples[:3] = encoding.encode(
                    slabs[0][len(slabs[0]) // 2], lines[:3], reflected[:3]
                )
            parts.append((labels, samples))
        labels, samples = (np.concatenate(part) for part in zip(*parts, strict=True))
        labels["line"] -= int(encoding.covered[0])  # scanners count from their first line
        return labels, samples

    def _labels(self, is_reference: bool, is_epi: bool, with_navigators: bool) -> np.ndarray:
        encoding = self.encoding
        lines = encoding.reference_lines if is_reference else encoding.lines
        flags = np.full(len(lines), REFERENCE * is_reference)
        if self.settings.reference == "integrated":
            lines = np.union1d(lines, encoding.reference_lines)
            flags = np.where(np.isin(lines, encoding.lines), ALSO_IMAGE, REFERENCE)
            flags *= np.isin(lines, encoding.reference_lines)
        n_navigators = 3 * with_navigators
        labels = np.zeros(n_navigators + len(lines), LABELS)
        labels["line"] = [*[encoding.centre_line] * n_navigators, *lines]
        labels["flags"] = [
            *[NAVIGATOR | FEEDBACK | REFERENCE * is_reference] * n_navigators,
            *flags,
        ]
        if is_epi:
            labels["segment"] = (np.arange(len(labels)) + n_navigators) % 2
            labels["flags"] |= labels["segment"].astype("u8") * REFLECT
            labels["average"][2:n_navigators] = 1
        return labels
