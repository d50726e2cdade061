"""The noise in a scan's own image lines, where they hold no signal.

Transformed along the readout, the outer lines of k-space are empty in the columns that miss the
object. Unlike the air of an image, these hold no ringing, ghost or aliasing.
"""

from dataclasses import dataclass

import numpy as np

from rawsnr.noise.covariance import correlation, live_channels
from rawsnr.noise.tilt import SIGNIFICANT, mirrored

_LEAST_COLUMNS = 3
_FILTER_EDGE = 0.38
_NEGLIGIBLE_SLOPE = 0.08  # in power per cycle per sample: 1% in SNR₀ at a quarter of the band
_BRIGHTER = 3.0  # a column this far above the darkest in the central lines may hold signal


@dataclass(frozen=True, eq=False)
class Floor:
    level: float  # over the predicted power
    error: float  # relative
    is_noise: bool  # signal would fall toward the edge of k-space; this does not
    covariance: np.ndarray
    n_values: float  # independent ones in each channel


class Spectra:
    """Lines along the readout's frequencies, in units of each channel's predicted noise."""

    def __init__(
        self,
        samples: np.ndarray,
        distance: np.ndarray,
        covariance: np.ndarray,
        backward: np.ndarray | None = None,
        tilt: np.ndarray | None = None,
    ) -> None:
        """`samples` is (line, channel, sample), and `distance` each line's from the centre.

        `tilt` is taken out of each FFT bin. It is mirrored for the lines that are `backward`, whose
        samples run against time.
        """
        live, n_samples = live_channels(covariance), samples.shape[2]
        # Tapered ends keep the object from leaking along the readout.
        edge = np.minimum(np.arange(n_samples) + 0.5, np.arange(n_samples)[::-1] + 0.5)
        window = np.sin(np.pi / 2 * np.minimum(4 * edge / n_samples, 1)) ** 2
        self._overlap = np.mean(window**4) / np.mean(window**2) ** 2
        scale = window / np.sqrt(np.mean(window**2) * covariance.diagonal().real[live, None])
        order = np.argsort(distance, kind="stable")
        windowed = samples[np.ix_(order, live)] * scale.astype(np.float32)
        self._values = np.fft.fft(windowed, norm="ortho")  # a norm keeps single precision
        self._backward = np.zeros(len(order), bool) if backward is None else backward[order]
        if tilt is not None:
            self._values /= np.sqrt(np.where(self._backward[:, None], mirrored(tilt), tilt))[
                :, None
            ]
        self._power = np.square(np.abs(self._values)).mean(axis=1, dtype=float)
        self.correlation = correlation(covariance)[np.ix_(live, live)]
        self.n_independent = live.sum() ** 2 / np.sum(np.abs(self.correlation) ** 2)
        self.frequencies = np.fft.fftfreq(n_samples)

    def darkest(self, density: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """Columns without signal. The central lines choose them, which keeps the rest unbiased."""
        inner = (self._power[: len(self._power) // 4] / density).mean(axis=0)
        ranked = np.flatnonzero(allowed)[np.argsort(inner[allowed])]
        count = np.sum(inner[ranked] <= _BRIGHTER * inner[ranked[:_LEAST_COLUMNS]].mean())
        return ranked[: max(count, _LEAST_COLUMNS)]

    def floor(self, density: np.ndarray, columns: np.ndarray) -> Floor:
        first = len(self._power) // 4
        power = self._power[first:, columns] / density[columns]
        # Interference, or a spike, would raise single columns or lines.
        by_column, by_line = (self._ordinary(power, axis) for axis in (0, 1))
        power = power[by_line][:, by_column]
        n_values = power.size / self._overlap
        error = float((n_values * self.n_independent) ** -0.5)
        middle, outer = (part.mean() for part in np.array_split(power, 2))
        values = self._values[first:][by_line][..., columns[by_column]]
        values = (values / np.sqrt(density[columns[by_column]])).swapaxes(0, 1)
        values = values.reshape(len(values), -1)
        covariance = values @ values.conj().T / values.shape[1]
        is_noise = abs(middle - outer) < (0.03 + 6 * error) * outer
        return Floor(float(power.mean()), error, bool(is_noise), covariance, n_values)

    def remaining_slope(self, n_noise_samples: int) -> float | None:
        """The slope of the noise over frequency, in standard errors; None if signal hides it.

        The error includes that of a tilt which was measured on `n_noise_samples` a channel.
        """
        flat, allowed = np.ones(len(self.frequencies)), np.abs(self.frequencies) < _FILTER_EDGE
        dark = np.isin(np.arange(len(flat)), self.darkest(flat, allowed))
        columns = np.flatnonzero(dark & mirrored(dark) & (self.frequencies > 0))
        if not len(columns) or not self.floor(flat, np.r_[columns, -columns]).is_noise:
            return None
        first = len(self._power) // 4
        above, below = self._power[first:, columns], self._power[first:, -columns]
        contrast = (above - below) / (above + below).clip(1e-30)
        by_line = contrast @ self.frequencies[columns] * np.where(self._backward[first:], -1, 1)
        slopes = by_line / np.sum(self.frequencies[columns] ** 2)
        # Frequencies up to the filter's edge have a variance of a third of its square.
        of_tilt = 3 / (2 * _FILTER_EDGE**3 * n_noise_samples * self.n_independent)
        error = np.sqrt(slopes.var() / len(slopes) + of_tilt)
        return float(slopes.mean() / max(error, _NEGLIGIBLE_SLOPE / SIGNIFICANT))

    def _ordinary(self, power: np.ndarray, axis: int) -> np.ndarray:
        means = power.mean(axis=axis)
        error = (power.shape[axis] * self.n_independent / self._overlap) ** -0.5
        return means <= np.median(means) * (1 + 5 * error + 8 * error**2)
