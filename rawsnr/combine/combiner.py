"""A combine that is ready for one slice, and what it does to thermal noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rawsnr.combine.kernels import root_sum_of_squares, sum_of_magnitudes, weighted_magnitude
from rawsnr.combine.stray_noise import without_stray_noise
from rawsnr.combine.weights import unit_gain
from rawsnr.runtime.cached import cached_property
from rawsnr.stats.slice_statistics import SliceData

KINDS = ("rss", "whitened-rss", "complex", "magnitude")


@dataclass(frozen=True, eq=False)
class Thermal:
    """Thermal noise in a combined image M, per voxel."""

    find_weights: Callable[[], np.ndarray]  # they are as large as the image, and seldom needed
    sd: np.ndarray  # of M, at high SNR
    floor: np.ndarray  # mean(M²) − floor estimates the squared signal without bias
    floor_variance: np.ndarray  # of M² without signal
    whitening_bias: float = 1.0  # by which `sd` was raised, for weights from few noise samples
    other_weights: np.ndarray | None = None  # if it would use others in a fully sampled scan
    rows: np.ndarray | None = None  # (voxel, value): wᴴW, if there is an unfolding W
    linear_variance: np.ndarray | None = None  # wᴴΨw before any correction; always set with `rows`

    @cached_property
    def weights(self) -> np.ndarray:
        """(voxel, channel): w such that M ≈ |wᴴx| for small noise."""
        return self.find_weights()

    @property
    def weights_without_folding(self) -> np.ndarray:
        """What the combine would use in a fully sampled scan."""
        return self.weights if self.other_weights is None else self.other_weights


@dataclass(frozen=True, eq=False)
class Combiner:
    kind: str
    values: np.ndarray | None = None  # the whitener; or weights, (channel,) or (voxel, channel)
    fitted_volumes: float = np.inf  # how many were averaged to find the weights
    # Or, from the slice and the weights: what they add to |wᴴS|² by lining up with its noise.
    aligned_noise: Callable[[SliceData, np.ndarray], np.ndarray] | None = None
    adjusts_optimal: bool = False  # the weights are the optimal ones plus a regression

    def apply(self, image: np.ndarray) -> np.ndarray:
        if self.values is None:
            return root_sum_of_squares(image)
        if self.kind == "whitened-rss":
            return root_sum_of_squares(image @ self.values.T)
        if self.kind == "magnitude":
            return sum_of_magnitudes(image, self.values)
        return weighted_magnitude(image, self.values)

    def phase(self, image: np.ndarray) -> np.ndarray:
        """Of wᴴx, for complex weights."""
        assert self.values is not None
        return np.angle(np.vecdot(self.values, image))

    def linear_weights(self, signal: np.ndarray) -> np.ndarray:
        """The complex weights that the combine amounts to near a signal."""
        if self.values is None:
            return signal * (1.0 / _nonzero(root_sum_of_squares(signal)).astype(float))[:, None]
        if self.kind == "whitened-rss":
            whitened = signal @ self.values.T
            return whitened @ self.values.conj() / _nonzero(root_sum_of_squares(whitened))[:, None]
        if self.kind == "magnitude":
            return self.values * np.exp(1j * np.angle(signal))
        return np.broadcast_to(self.values, signal.shape).astype(complex)

    def thermal(self, data: SliceData, mean_square: np.ndarray | None) -> Thermal:
        """Only weights on magnitudes need the mean of M²."""
        noise = data.noise
        is_plain = noise.unfolding is None and noise.full_variance is None and not noise.is_whitened
        if self.kind == "rss" and is_plain:
            return self._thermal_of_plain_rss(data)
        weights = self.linear_weights(data.signal)
        rows = None if noise.unfolding is None else noise.unfolding.combined(weights)
        variance = linear_variance = (
            noise.variance(weights) if rows is None else noise.gain * noise.variance_of_rows(rows)
        )
        floor, floor_variance = variance, variance**2
        without_folding = weights
        if self.adjusts_optimal and noise.unfolding is not None:
            # The regression has large weights on what the unfolding has made small.
            without_folding = unit_gain(noise.solve(data.signal), data.signal)
        if self.kind in ("rss", "whitened-rss"):
            floor, floor_variance = noise.power_moments(self.values)
            power = self.apply(data.signal.astype(np.complex64)).astype(float) ** 2
            variance = without_stray_noise(
                variance, power, (floor, floor_variance), data.design.n_volumes, data.source.shape
            )
        elif self.kind == "magnitude":
            assert mean_square is not None
            floor = mean_square - np.abs(np.vecdot(weights, data.signal)) ** 2
        elif self.aligned_noise is not None:
            floor = variance + self.aligned_noise(data, weights)
        elif np.isfinite(self.fitted_volumes):
            # Weights fitted to these volumes also line up with part of their noise.
            scale = noise.variance(without_folding, unfolded=False) / noise.gain
            whole = scale * noise.power_moments(noise.whitener, with_variance=False)[0]
            floor = variance + (whole - variance).clip(0) / self.fitted_volumes
        # Weights that whiten favour the directions whose noise happened to be underestimated.
        is_fitted = np.isfinite(self.fitted_volumes) or self.aligned_noise is not None
        is_whitened_rss = self.kind == "whitened-rss" or (self.kind == "rss" and noise.is_whitened)
        whitens = is_whitened_rss or is_fitted
        bias = noise.whitening_bias if whitens or noise.full_variance is not None else 1.0
        if bias > 1:
            floor_bias = bias if is_whitened_rss else bias**2
            variance, floor = variance * bias**2, floor * floor_bias
            floor_variance = floor_variance * floor_bias * bias**2
        sd = np.sqrt(variance.clip(0) / 2)
        return Thermal(
            lambda: weights, sd, floor, floor_variance, bias, without_folding, rows, linear_variance
        )

    def _thermal_of_plain_rss(self, data: SliceData) -> Thermal:
        """The same for rss where all voxels share Ψ₀, which needs no array of weights."""
        form, power = data.noise.form.with_power(data.single_precision_signal)
        variance = form / _nonzero(power)
        moments = data.noise.power_moments()
        variance = without_stray_noise(
            data.noise.gain * variance, power, moments, data.design.n_volumes, data.source.shape
        )
        sd = np.sqrt(variance.clip(0) / 2)
        return Thermal(lambda: self.linear_weights(data.signal), sd, *moments)


def _nonzero(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.inf)
