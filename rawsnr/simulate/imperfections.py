"""Scans that are not ideal: off-resonance, decay, fat, uneven ghosts and unlike references."""

from dataclasses import dataclass

import numpy as np

from rawsnr.simulate.scene import Scene
from rawsnr.simulate.subjects import anatomy, before_motion, field_map_hz, scalp, voxel_points


@dataclass(frozen=True, eq=False)
class Readout:
    """The lines that one echo reads of a slice."""

    lines: np.ndarray
    times_s: np.ndarray  # since the excitation; of EPI only
    reflected: np.ndarray | None  # None for a plain readout
    echo: int
    is_reference: bool


class Imperfections:
    def __init__(self, scene: Scene) -> None:
        self.scene, self.settings, self.encoding = scene, scene.settings, scene.encoding
        settings = self.settings
        self._changes_image = any(
            (settings.field_hz, settings.field_offset_hz, settings.fat, settings.readout_decay)
        )
        self._ghost = self._uneven_ghost()
        self.are_present = not settings.has_trajectory and bool(
            self._changes_image
            or self._ghost is not None
            or settings.flash_fat
            or any(settings.reference_motion)
            or np.any(np.not_equal(settings.reference_tissues, 1))
        )

    def _uneven_ghost(self) -> np.ndarray | None:
        """(x, y, channel) phase factor of forward lines. Reflected lines get its conjugate."""
        settings = self.settings
        if not (settings.ghost_curve or settings.ghost_along_y or settings.ghost_by_channel):
            return None
        x, y = ((np.arange(size) - size // 2) * 2 / size for size in settings.matrix)
        x, y = x[:, None, None], y[:, None]
        generator = np.random.default_rng([settings.coil_seed, 7])
        offset, slope = generator.normal(0, settings.ghost_by_channel, (2, settings.channels))
        phase = settings.ghost_curve * x**2 + settings.ghost_along_y * y + offset + slope * x
        return np.exp(1j * phase).astype(np.complex64)

    def encode(
        self, index: int, volume: int | None, readout: Readout, ghost: np.ndarray | None
    ) -> np.ndarray:
        """(line, channel, sample) of one slice. See `Encoding.encode` for `ghost`."""
        profiles = self._profiles(index, volume, readout, self._ghost)
        return self.encoding.read_out(profiles.transpose(1, 2, 0), readout.reflected, ghost)

    def true_image(self, index: int) -> np.ndarray:
        """(x, y, channel) of the first echo, had every line been read at the run's pace."""
        settings, encoding = self.settings, self.encoding
        if not self._changes_image:
            return self.scene.image(index, 0)
        direction = -1 if settings.phase_polarity == "descending" else 1
        first_train = encoding.lines[::direction][:: settings.shots]
        line_at_te = first_train[np.abs(first_train - encoding.centre_line).argmin()]
        step_s = direction * encoding.echo_spacing_us / 1e6 / settings.acceleration / settings.shots
        lines = np.arange(settings.encoded_lines)
        times_s = settings.te_ms[0] / 1e3 + (lines - line_at_te) * step_s
        reflected = np.zeros(len(lines), bool) if settings.is_epi else None
        profiles = self._profiles(index, None, Readout(lines, times_s, reflected, 0, False), None)
        return encoding.phase_waves(lines).conj().T @ profiles

    def _profiles(
        self, index: int, volume: int | None, readout: Readout, ghost: np.ndarray | None
    ) -> np.ndarray:
        """(x, line, channel) after phase encoding, with each line at its own time."""
        settings, sign = self.settings, self.encoding.sign
        is_flash = readout.is_reference and settings.reference == "flash"
        is_flash &= readout.reflected is None
        te_s = (settings.flash_te_ms if is_flash else settings.te_ms[readout.echo]) / 1e3
        times_s = (
            np.full(len(readout.lines), te_s) if readout.reflected is None else readout.times_s
        )
        pose = self._pose(volume, readout.is_reference)
        points = voxel_points(settings, index)
        half_slice = np.array([0, 0, settings.slice_mm / 2])
        below, centre, above = before_motion(
            np.array([points - half_slice, points, points + half_slice]), pose
        )
        spread_hz = field_map_hz(settings, above) - field_map_hz(settings, below)

        # (x, line, y), in single precision for speed. A linear field across the slice gives a sinc.
        by_line = times_s.astype(np.float32)[:, None]
        angle = (sign * 2 * np.pi * field_map_hz(settings, centre)).astype(np.float32)
        angle = angle[:, None] * by_line
        waves = (np.cos(angle) + 1j * np.sin(angle)) * self.encoding.phase_waves(readout.lines)
        waves *= np.sinc(spread_hz.astype(np.float32)[:, None] * by_line)
        if settings.readout_decay:
            waves *= np.exp((te_s - by_line) * 1e3 / settings.t2_star_ms)

        water = self._water(index, volume, readout, centre)
        profiles = _summed_over_y(waves, water, readout.reflected, ghost)
        if fat_density := settings.flash_fat if is_flash else settings.fat:
            fat = self._seen_by_coils(index, readout.echo, fat_density * scalp(settings, centre))
            waves *= np.exp(sign * 2j * np.pi * settings.fat_hz * by_line)
            profiles += _summed_over_y(waves, fat, readout.reflected, ghost)
        return profiles

    def _pose(self, volume: int | None, is_reference: bool) -> np.ndarray:
        settings = self.settings
        if is_reference:
            return np.array(settings.reference_motion, float)
        if volume is None or settings.motion is None:
            return np.zeros(6)
        return np.asarray(settings.motion, float)[volume]

    def _water(
        self, index: int, volume: int | None, readout: Readout, points: np.ndarray
    ) -> np.ndarray:
        """(x, y, channel) of the run, or of a reference whose voxels see the head's `points`."""
        settings = self.settings
        if not readout.is_reference:
            return self.scene.image(index, readout.echo, volume)
        density = anatomy(settings, points, settings.reference_tissues)[0]
        image = self._seen_by_coils(index, readout.echo, density)
        if settings.multiband > 1:
            image *= self.scene.relaxed(anatomy(settings, points)[0])
        return image

    def _seen_by_coils(self, index: int, echo: int, density: np.ndarray) -> np.ndarray:
        spins = (self.scene.level(echo) * density).astype(np.float32)
        return spins[..., None] * self.scene.sensitivities(index)


def _summed_over_y(
    waves: np.ndarray, image: np.ndarray, reflected: np.ndarray | None, ghost: np.ndarray | None
) -> np.ndarray:
    """(x, line, channel) from (x, line, y) waves and an (x, y, channel) image."""
    if ghost is None or reflected is None:
        return waves @ image
    profiles = np.empty((*waves.shape[:2], image.shape[2]), np.complex64)
    for chosen, factor in ((~reflected, ghost), (reflected, ghost.conj())):
        profiles[:, chosen] = waves[:, chosen] @ (image * factor)
    return profiles
