"""Gradients: from channel images to the samples of each line."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from rawsnr.simulate.settings import Simulation

_GHOST_PHASE = 0.15
_GHOST_SHIFT = 0.12  # k-space steps, in opposite directions for the two polarities


class Encoding:
    """Lines count from the edge of the encoded grid, whose centre is line N // 2."""

    def __init__(self, settings: Simulation) -> None:
        self.settings = settings
        self.sign = 1 if settings.siemens else -1
        n_lines, full = settings.encoded_lines, 2 * settings.matrix[0]
        self.centre_line = n_lines // 2
        resolved = round(n_lines * settings.phase_resolution)
        start = self.centre_line - resolved // 2
        self.covered = np.arange(start, start + resolved)[
            -round(resolved * settings.partial_fourier) :
        ]
        self.lines = self.covered[
            settings.first_line % settings.acceleration :: settings.acceleration
        ]
        central = (
            np.arange(settings.reference_lines) + self.centre_line - settings.reference_lines // 2
        )
        factor = settings.acceleration * settings.partition_acceleration
        wanted = factor > 1 and settings.reference not in ("none", "interleaved")
        self.reference_lines = np.intersect1d(central, self.covered) if wanted else self.lines[:0]
        self.n_samples = round(full * settings.asymmetric_echo)
        self.centre_sample = self.n_samples - full // 2
        self.is_ramped = settings.is_epi and settings.ramp != "none"

        self.duration_us = self.n_samples * settings.dwell_us
        self.ramp_us = round(0.32 * self.duration_us)
        self.flat_us = round(1.13 * self.duration_us) - 2 * self.ramp_us
        self.delay_us = (2 * self.ramp_us + self.flat_us - self.duration_us) / 2
        self._flat_k = (np.arange(self.n_samples) - self.centre_sample) / 2  # in 1 / FOV
        self.echo_spacing_us = 2 * self.ramp_us + self.flat_us
        self.noise_scale = 1.0  # an image's noise variance, over that with even sampling
        self.fluctuation_share = 1.0  # of the SD of noise that is independent between voxels
        self._readouts = [self._readout(self._flat_k)]
        self._readouts += self._epi_readouts() if settings.is_epi else []

    def acquired(self, partition: int, volume: int) -> np.ndarray:
        """The lines of one partition, or of a slice, that a volume reads."""
        settings = self.settings
        step, across = settings.acceleration, settings.partition_acceleration
        first = settings.first_line + volume * (settings.reference == "interleaved")
        lines = self.covered[first % step :: step]
        # CAIPIRINHA: each acquired line moves the partitions on by the shift.
        moved = settings.caipi_shift * ((lines - self.centre_line) // step)
        return lines[(partition - settings.slices // 2 - moved) % across == 0]

    def _readout(self, k: np.ndarray) -> np.ndarray:
        size = self.settings.matrix[0]
        waves = np.exp(self.sign * 2j * np.pi * np.outer(np.arange(size) - size // 2, k) / size)
        return (waves / np.sqrt(2 * size)).astype(np.complex64)

    def _epi_readouts(self) -> list[np.ndarray]:
        settings, k, demodulation = self.settings, self._flat_k, 1.0
        if self.is_ramped:
            total = 2 * self.ramp_us + self.flat_us
            fine = np.linspace(0, total, 20001)
            gradient = np.minimum(np.minimum(fine, total - fine) / self.ramp_us, 1)
            gradient = np.sin(np.pi / 2 * gradient) if settings.ramp == "sinusoid" else gradient
            area = cumulative_trapezoid(gradient, fine, initial=0)
            times = self.delay_us + (np.arange(self.n_samples) + 0.5) * settings.dwell_us
            scale = settings.matrix[0] / (area[-1] - 2 * np.interp(self.delay_us, fine, area))
            k = scale * (np.interp(times, fine, area) - area[-1] / 2)
            sampled = np.interp(times, fine, gradient)
            self.noise_scale = float(np.mean(sampled**2) / np.mean(sampled) ** 2)
            # The receiver removes the off-centre frequency of the flat top, on the ramps too.
            offset = settings.centre_lps @ settings.directions[0] / settings.fov_mm
            demodulation = np.exp(
                self.sign * 2j * np.pi * offset * (k - scale * (times - total / 2))
            )
        forward = self._readout(k + _GHOST_SHIFT) * demodulation * np.exp(1j * _GHOST_PHASE)
        backward = self._readout(k - _GHOST_SHIFT) * demodulation * np.exp(-1j * _GHOST_PHASE)
        return [forward.astype(np.complex64), backward[:, ::-1].astype(np.complex64)]

    def encode(
        self,
        image: np.ndarray,
        lines: np.ndarray,
        reflected: np.ndarray | None,
        ghost: np.ndarray | None = None,
    ) -> np.ndarray:
        """(line, channel, sample) from (x, y, channel). Without `reflected`, a plain readout.

        `ghost` is a further phase along x, which the two polarities get with opposite signs.
        """
        n_x, n_y, n_channels = image.shape
        by_y = image.transpose(1, 2, 0).reshape(n_y, -1).astype(np.complex64)
        profiles = self.phase_waves(lines) @ by_y
        return self.read_out(profiles.reshape(len(lines), n_channels, n_x), reflected, ghost)

    def phase_waves(self, lines: np.ndarray) -> np.ndarray:
        """(line, y): what the phase encoding multiplies each row of the image by."""
        n_y, period = self.settings.matrix[1], self.settings.encoded_lines
        turns = np.outer(lines - self.centre_line, np.arange(n_y) - n_y // 2) / period
        return (np.exp(self.sign * 2j * np.pi * turns) / np.sqrt(period)).astype(np.complex64)

    def read_out(
        self, profiles: np.ndarray, reflected: np.ndarray | None, ghost: np.ndarray | None
    ) -> np.ndarray:
        """(line, channel, sample) from phase-encoded (line, channel, x). See `encode`."""
        n_lines, n_channels, n_x = profiles.shape
        samples = np.empty((n_lines, n_channels, self.n_samples), np.complex64)
        kinds = np.zeros(n_lines, int) if reflected is None else 1 + reflected
        for kind in np.unique(kinds):
            own = profiles[kinds == kind].reshape(-1, n_x)
            if ghost is not None and kind:
                own = own * np.exp(1j * (3 - 2 * kind) * ghost).astype(np.complex64)
            encoded = own @ self._readouts[kind]
            samples[kinds == kind] = encoded.reshape(-1, n_channels, self.n_samples)
        return samples

    def partitions(self, volume: np.ndarray) -> np.ndarray:
        """(partition, x, y, channel) from (slice, x, y, channel)."""
        transform = np.fft.ifft if self.sign > 0 else np.fft.fft
        return np.fft.fftshift(transform(np.fft.ifftshift(volume, 0), axis=0, norm="ortho"), 0)

    def band_limited(self, image: np.ndarray) -> np.ndarray:
        """What remains of (x, y, channel) when k-space is covered only in part."""
        masks = [np.arange(2 * image.shape[0]) >= 2 * image.shape[0] - self.n_samples]
        masks.append(np.isin(np.arange(self.settings.encoded_lines), self.covered))
        there, back = (np.fft.ifft, np.fft.fft) if self.sign > 0 else (np.fft.fft, np.fft.ifft)
        for axis, mask in enumerate(masks):
            if not mask.all():
                spectrum = there(image, len(mask), axis).swapaxes(axis, -1) * np.fft.ifftshift(mask)
                image = back(spectrum)[..., : image.shape[axis]].swapaxes(axis, -1)
        return image

    @property
    def coverage(self) -> float:
        """The share of k-space that is covered, acceleration aside."""
        full = 2 * self.settings.matrix[0] * self.settings.encoded_lines
        return self.n_samples * len(self.covered) / full
