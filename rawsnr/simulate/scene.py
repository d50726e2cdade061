"""The channel images of every volume: coils, subject and physiology."""

from collections.abc import Callable
from functools import cache

import numpy as np

from rawsnr.simulate.coils import CoilArray
from rawsnr.simulate.encoding import Encoding
from rawsnr.simulate.noncartesian import NonCartesianEncoding
from rawsnr.simulate.settings import Simulation
from rawsnr.simulate.subjects import anatomy, before_motion, by_tissue, steady_state, voxel_points
from rawsnr.simulate.task import task_response

_PULSE_HZ = 1.13


class Scene:
    def __init__(self, settings: Simulation) -> None:
        self.settings = settings
        self.on_volume: Callable[[int, int], None] = lambda done, total: None
        self.coils = CoilArray(
            settings.channels, settings.fov_mm, settings.dwell_us, settings.coil_seed
        )
        self.encoding = (NonCartesianEncoding if settings.has_trajectory else Encoding)(settings)
        self._thermal_scale = self.encoding.noise_scale / settings.averages
        self.image_covariance = self.coils.covariance * self._thermal_scale * self.encoding.coverage
        self.sensitivities = cache(self._sensitivities)
        self.still = cache(lambda index: anatomy(settings, voxel_points(settings, index)))
        self._response = cache(lambda index: task_response(settings, index))
        self._last_draws: dict[tuple[int, int], tuple[int, np.ndarray]] = {}

        central = max(range(settings.slices), key=lambda index: self.still(index)[0].sum())
        density, labels = self.still(central)
        signal = (density[..., None] * self._sound_sensitivities(central))[labels > 0].astype(
            complex
        )
        power = np.sum(np.abs(signal) ** 2, axis=-1)
        variance = np.einsum("vi,ij,vj->v", signal.conj(), self.image_covariance, signal).real
        unit_snr = np.median(np.sqrt(2 / variance) * power) if len(signal) else np.inf
        self._amplitude = settings.snr * steady_state(settings) / unit_snr

        generator = np.random.default_rng([settings.seed, 2])
        time = np.linspace(0, 1, settings.volumes)
        self.global_gain = (
            (1 + settings.instability * generator.standard_normal(settings.volumes))
            * (1 + settings.signal_drift * (time - time.mean()))
            * np.exp(1j * settings.phase_drift * time)
        ).astype(np.complex64)
        beats = _PULSE_HZ * settings.tr_s * (1 + 0.05 * generator.standard_normal(settings.volumes))
        pulse = np.sqrt(2) * np.sin(2 * np.pi * np.cumsum(beats))
        gains = 1 + settings.gain_noise * np.outer(pulse, self.coils.pulse_response)
        gains *= np.resize(settings.contrasts, settings.volumes)[:, None] / settings.contrasts[0]
        gains[settings.volumes - settings.no_rf_volumes :] = 0
        self.channel_gain = (gains * self.global_gain[:, None]).astype(np.complex64)

    def _sensitivities(self, index: int) -> np.ndarray:
        element, share = self.settings.weak_element
        values = self._sound_sensitivities(index)
        values[..., int(element)] *= share
        return values

    def _sound_sensitivities(self, index: int) -> np.ndarray:
        """Without the weak element's loss, which must not change the others' signal."""
        values = self.coils.sensitivities(
            voxel_points(self.settings, index) * self.settings.half_turn
        )
        return (values * self.settings.fov_mm**3).astype(np.complex64)

    @property
    def is_static(self) -> bool:
        """Whether volumes differ by `channel_gain` only."""
        settings = self.settings
        random = (settings.signal_noise, settings.bold_noise, settings.alpha, settings.phase_noise)
        return not settings.flip_angle or (
            settings.motion is None and not settings.is_activated and not any(map(np.any, random))
        )

    def relaxed(self, density: np.ndarray) -> np.ndarray:
        """(x, y, 1) gain of a multiband run's references: what is bright is brighter still."""
        return (0.6 + 0.6 * density**2).astype(np.float32)[..., None]

    def patch(self, index: int) -> np.ndarray:
        """Where the activation is: 5×5 voxels of one slice, around `marker_mm`."""
        settings = self.settings
        centre = settings.directions @ (
            np.array(settings.marker_mm) * [-1, -1, 1] - settings.centre_lps
        )
        apart = np.abs(np.round((voxel_points(settings, index) - centre) / settings.voxel_mm))
        return np.all(apart <= [2, 2, 0], axis=-1)

    def fluctuation(self, index: int, echo: int) -> np.ndarray:
        """λ, from Triantafyllou's Eq. 5."""
        settings, labels = self.settings, self.still(index)[1]
        bold = by_tissue(settings.bold_noise, labels) * settings.te_ms[echo] / 1000
        return np.hypot(by_tissue(settings.signal_noise, labels), bold)

    def level(self, echo: int) -> float:
        """The signal of a unit density at one echo."""
        te_ms = self.settings.te_ms
        return float(self._amplitude * np.exp((te_ms[0] - te_ms[echo]) / self.settings.t2_star_ms))

    def _generator(self, index: int, echo: int, volume: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, 3, volume, index, echo])

    def _correlated_draws(self, index: int, echo: int, volume: int) -> np.ndarray:
        """(2, x, y) draws of unit variance for amplitude and phase, as AR(1) series over volumes.

        Each slice's latest draws are kept, since volumes are asked for in order.
        """
        memory, shape = self.settings.serial_correlation, (2, *self.settings.matrix)
        reached, draws = self._last_draws.get((index, echo), (volume + 1, np.empty(0)))
        if reached > volume:
            reached, draws = 0, self._generator(index, echo, 0).standard_normal(shape)
        for later in range(reached + 1, volume + 1):
            fresh = self._generator(index, echo, later).standard_normal(shape)
            draws = memory * draws + np.sqrt(1 - memory**2) * fresh
        self._last_draws[index, echo] = volume, draws
        return draws

    def image(self, index: int, echo: int, volume: int | None = None) -> np.ndarray:
        """(x, y, channel) before `channel_gain`. Without a volume: still, and free of noise."""
        settings = self.settings
        density, labels = self.still(index)
        level = self.level(echo)
        if volume is None or self.is_static:
            return (level * density).astype(np.float32)[..., None] * self.sensitivities(index)
        if settings.motion is not None:
            pose = np.asarray(settings.motion)[volume]
            density = anatomy(settings, before_motion(voxel_points(settings, index), pose))[0]
        generator = self._generator(index, echo, volume)
        amplitude, phase = generator.standard_normal((2, *density.shape))
        if settings.serial_correlation:
            amplitude, phase = self._correlated_draws(index, echo, volume)
        modulation = (1 + self.fluctuation(index, echo) * amplitude) * np.exp(
            1j * settings.phase_noise * phase
        )
        if settings.activation is not None:
            modulation *= 1 + settings.activation[volume] * self.patch(index)
        if settings.response:
            modulation *= 1 + self._response(index)[volume] * self.patch(index)
        spins = (level * density * modulation).astype(np.complex64)
        image = spins[..., None] * self.sensitivities(index)
        if np.any(settings.alpha):
            # Noise with α times the thermal covariance gives the same α for any weights.
            strength = np.sqrt(by_tissue(settings.alpha, labels) * self._thermal_scale) * (
                labels > 0
            )
            extra = self.coils.white_noise(generator, *density.shape).swapaxes(1, 2)
            image += strength[..., None].astype(np.float32) * extra
        return image
