"""An array of loop coils on a helmet, with its correlated noise and the receiver's filter."""

import numpy as np

_SD_AT_1_US = 3.5e-6  # near that of real scanners
_FILTER_CUTOFF, _FILTER_ORDER = 0.395, 16


def receiver_filter(n_samples: int) -> np.ndarray:
    """Power per FFT bin: 1 in the pass band, and 0.79 on average."""
    return 1 / (1 + (np.fft.fftfreq(n_samples) / _FILTER_CUTOFF) ** _FILTER_ORDER)


class CoilArray:
    def __init__(self, n_channels: int, fov_mm: float, dwell_us: float, seed: int) -> None:
        generator = np.random.default_rng([seed, 1])
        self.n_channels = n_channels
        height = 0.7 * (2 * (np.arange(n_channels) + 0.5) / n_channels - 1)
        azimuth = np.arange(n_channels) * np.pi * (3 - np.sqrt(5))
        across = np.sqrt(1 - height**2)
        self._normals = np.c_[across * np.cos(azimuth), across * np.sin(azimuth), height]
        self._distance = 0.65 * fov_mm
        self._radius = fov_mm * max(0.15, 1.2 / np.sqrt(n_channels))
        self._gains = generator.uniform(0.7, 1.3, n_channels) * np.exp(
            2j * np.pi * generator.random(n_channels)
        )
        self.pulse_response = generator.standard_normal(n_channels)

        # All loops see one sample, and neighbours share more of it: correlations of 0.1 to 0.3.
        apart = np.linalg.norm(self._normals[:, None] - self._normals, axis=-1)
        overlap = np.exp(-((apart * self._distance / (2 * self._radius)) ** 2))
        correlation = 0.1 + 0.2 * overlap + 0.7 * np.eye(n_channels)
        phases = np.angle(self.sensitivities(np.zeros(3))) + generator.normal(0, 0.9, n_channels)
        scale = np.abs(self._gains) * generator.uniform(0.85, 1.15, n_channels)
        amplitudes = _SD_AT_1_US / np.sqrt(dwell_us) * scale * np.exp(1j * phases)
        self.covariance = correlation * np.outer(amplitudes, amplitudes.conj())  # in the pass band
        self._mixing = np.linalg.cholesky(self.covariance / 2).astype(np.complex64)

    def sensitivities(self, points: np.ndarray) -> np.ndarray:
        """B1⁻ at (..., 3) points in mm from the array's centre, as (..., channel)."""
        if self.n_channels == 1:
            return self._gains * (
                1 - 0.5 * np.sum(points**2, -1, keepdims=True) / self._distance**2
            )
        depth = points @ self._normals.T
        along = depth - self._distance
        squared = (
            np.sum(points**2, -1, keepdims=True) - 2 * self._distance * depth + self._distance**2
        )
        normal = self._normals[:, 0] - 1j * self._normals[:, 1]
        offset = (points[..., 0] - 1j * points[..., 1])[..., None] - self._distance * normal
        # A dipole softened by the loop's radius: exact on the loop's axis, and far from it.
        field = 3 * along * offset + (2 * self._radius**2 - squared) * normal
        softened = squared + self._radius**2
        return self._gains * field / (softened**2 * np.sqrt(softened))

    def white_noise(self, generator: np.random.Generator, n_lines: int, length: int) -> np.ndarray:
        """(line, channel, sample) noise with `covariance`."""
        parts = generator.standard_normal((n_lines, self.n_channels, 2 * length), np.float32)
        return self._mixing @ parts.view(np.complex64)

    def filtered_noise(
        self, generator: np.random.Generator, n_lines: int, length: int
    ) -> np.ndarray:
        spectrum = self.white_noise(generator, n_lines, length)
        spectrum *= np.sqrt(receiver_filter(length)).astype(np.float32)
        return np.fft.ifft(spectrum, norm="ortho")
