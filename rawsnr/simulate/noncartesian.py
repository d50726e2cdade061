"""Spokes and spirals: their paths through k-space, and their samples by a direct Fourier sum."""

from functools import lru_cache

import numpy as np
from scipy.special import j1

from rawsnr.errors import require
from rawsnr.simulate.encoding import Encoding
from rawsnr.simulate.settings import Simulation

_GOLDEN_ANGLE = np.pi * (np.sqrt(5) - 1) / 2
_RADIUS = 0.5  # of the disc that is covered, in cycles per voxel
_SLOW_START = 0.1  # the share of an arm's time in which its gradient is still growing
_MOST_PER_COUNTER = 65535


class Spokes:
    """Straight readouts through the centre, sampled twice as densely as the matrix needs."""

    def __init__(self, settings: Simulation) -> None:
        size = max(settings.matrix)
        count = int(np.ceil(np.pi / 2 * size / settings.undersampling))
        step = _GOLDEN_ANGLE if settings.golden_angle else np.pi / count
        self.angles = step * np.arange(count)
        self.turn = step * count if settings.golden_angle else _GOLDEN_ANGLE
        self.n_samples, self.centre_sample = 2 * size, size

    def path(self, times: np.ndarray) -> np.ndarray:
        """kx + i ky of the readout at angle 0, at times that are counted in samples."""
        return _RADIUS * (times / self.centre_sample - 1) + 0j

    def areas(self) -> np.ndarray:
        """(line, sample): the part of k-space that is nearer to each sample than to others."""
        ordered = np.sort(self.angles % np.pi)
        gaps = np.diff(ordered, append=ordered[0] + np.pi)
        edges = self.path(np.arange(self.n_samples + 1) - 0.5).real
        return np.outer((gaps + np.roll(gaps, 1)) / 2, np.diff(edges * np.abs(edges)) / 2)


class Arms:
    """Archimedean spirals from the centre, with at most half a Nyquist step between samples."""

    def __init__(self, settings: Simulation) -> None:
        size = max(settings.matrix)
        self.angles = 2 * np.pi * np.arange(settings.arms) / settings.arms
        self.turn = _GOLDEN_ANGLE
        self._winding = np.pi * size / settings.arms / settings.undersampling  # radians
        fine = np.linspace(0, 1, 4097)
        top_speed = np.abs(np.gradient(self._at(fine), fine)).max()
        self.n_samples, self.centre_sample = 2 * int(np.ceil(top_speed * size)), 0

    def _at(self, progress: np.ndarray) -> np.ndarray:
        reach = progress / np.sqrt(_SLOW_START + (1 - _SLOW_START) * progress)
        return _RADIUS * reach * np.exp(1j * self._winding * reach)

    def path(self, times: np.ndarray) -> np.ndarray:
        """kx + i ky of the arm at angle 0, at times that are counted in samples."""
        return self._at(times.clip(0) / (self.n_samples - 1))

    def areas(self) -> np.ndarray:
        """(line, sample): the ring that a sample's time sweeps, shared between the arms."""
        edges = np.abs(self.path(np.arange(self.n_samples + 1) - 0.5))
        return np.tile(np.pi * np.diff(edges**2) / len(self.angles), (len(self.angles), 1))


class NonCartesianEncoding(Encoding):
    """Lines count the spokes or arms of a volume, and k is in cycles per voxel.

    The samples have the scale of a unitary transform of the matrix. The true noise is that of an
    image whose density weights are the samples' areas.
    """

    def __init__(self, settings: Simulation) -> None:
        super().__init__(settings)
        self._readout_shape = shape = (Spokes if settings.sequence == "radial" else Arms)(settings)
        self.n_samples, self.centre_sample = shape.n_samples, shape.centre_sample
        require(
            max(self.n_samples, len(shape.angles)) <= _MOST_PER_COUNTER,
            f"{len(shape.angles)} readouts of {self.n_samples} samples do not fit ISMRMRD's "
            "counters. Give a smaller matrix, more undersampling or, for a spiral, more arms.",
        )
        self.lines = self.covered = np.arange(len(shape.angles))
        self.centre_line = 0
        self.fluctuation_share = np.sqrt(self.coverage)
        n_voxels = settings.matrix[0] * settings.matrix[1]
        self.noise_scale = float(n_voxels * np.sum(shape.areas() ** 2) / self.coverage)
        self._gain = n_voxels**-0.5
        self._waves = lru_cache(1)(self._waves_of)

    @property
    def coverage(self) -> float:
        return np.pi * _RADIUS**2

    def trajectory(
        self, lines: np.ndarray, volumes: np.ndarray | int, delay: float | tuple[float, ...] = 0.0
    ) -> np.ndarray:
        """(line, sample, 2): k along read and phase, if the gradients are `delay` samples late."""
        shape = self._readout_shape
        turns = np.exp(1j * (shape.angles[lines] + shape.turn * self.settings.turning * volumes))
        along_read, along_phase = (
            np.outer(turns, shape.path(np.arange(self.n_samples) - late))
            for late in np.broadcast_to(delay, 2)
        )
        return np.stack([along_read.real, along_phase.imag], axis=-1)

    def _waves_of(self, volume: int) -> list[np.ndarray]:
        """Two factors of the Fourier sum: (line, sample, x) and (line, sample, y)."""
        k = self.trajectory(self.lines, volume, self.settings.gradient_delay)
        factors = []
        for axis, size in enumerate(self.settings.matrix):
            turns = k[..., axis, None] * (np.arange(size) - size // 2)
            factors.append(np.exp(self.sign * 2j * np.pi * turns).astype(np.complex64))
        return factors

    def samples(self, image: np.ndarray, volume: int) -> np.ndarray:
        """(line, channel, sample) of a volume's readouts, from (x, y, channel)."""
        n_x, n_y, n_channels = image.shape
        by_x = (self._gain * image).reshape(n_x, -1).astype(np.complex64)
        samples = np.empty((len(self.lines), n_channels, self.n_samples), np.complex64)
        for line, along_x, along_y in zip(
            samples, *self._waves(volume * self.settings.turning), strict=True
        ):
            profiles = (along_x @ by_x).reshape(-1, n_y, n_channels)
            line[:] = (along_y[:, None] @ profiles)[:, 0].T
        return samples

    def band_limited(self, image: np.ndarray) -> np.ndarray:
        """What remains of (x, y, channel) within the disc: its convolution with a jinc."""
        padded = [2 * size for size in image.shape[:2]]
        distance = np.hypot(*np.ix_(*(np.fft.fftfreq(size, 1 / size) for size in padded)))
        kernel = _RADIUS * j1(2 * np.pi * _RADIUS * distance) / distance.clip(1)
        kernel[0, 0] = self.coverage
        spectrum = np.fft.fft2(image, padded, (0, 1)) * np.fft.fft2(kernel)[..., None]
        return np.fft.ifft2(spectrum, axes=(0, 1))[: image.shape[0], : image.shape[1]]
