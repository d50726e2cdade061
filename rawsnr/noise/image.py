"""Thermal noise in the channel images of one slice."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from rawsnr.matrix_field import MatrixField
from rawsnr.noise.covariance import whitening_matrix
from rawsnr.noise.quadratic_form import QuadraticForm
from rawsnr.runtime.cached import cached_property

_CHUNK_VALUES = 2**18
PATCH_WIDTH = 5  # of the square of voxels over which noise correlations are stated


def voxel_chunks(n_voxels: int, values_each: int) -> Iterator[slice]:
    """Pieces of a slice that are small enough to hold a matrix per voxel."""
    step = max(1, _CHUNK_VALUES // values_each)
    return (slice(first, min(first + step, n_voxels)) for first in range(0, n_voxels, step))


@dataclass(frozen=True, eq=False)
class ImageNoise:
    """Ψ_img(r) = W(r) Ψ₀ W(r)ᴴ / b(r)². Without acceleration there is no W."""

    covariance: np.ndarray  # Ψ₀
    gain: np.ndarray  # (voxel,) 1 / b²
    unfolding: MatrixField | None = None  # W, from part × channel to channel
    shares: tuple[float, ...] = (1.0,)  # of the noise power, in each part of the lines that W takes
    full_variance: np.ndarray | None = None  # if W also combines: without folding, at unit gain
    whitening_bias: float = 1.0  # N / (N − channels), if combines that whiten are to allow for it
    is_whitened: bool = False  # the channels are virtual ones, which Ψ₀ has whitened
    # (read, phase): with the patch's central voxel. Filters and partial Fourier cause it.
    correlation_in_patch: np.ndarray = field(
        default_factory=lambda: np.pad([[1.0]], PATCH_WIDTH // 2)
    )

    @cached_property
    def whitener(self) -> np.ndarray:
        """L with L Ψ₀ Lᴴ = I."""
        return whitening_matrix(self.covariance) / np.sqrt(2)

    def solve(self, signal: np.ndarray) -> np.ndarray:
        """Ψ₀⁻¹S for each voxel. The inverse of Ψ_img would undo W, and fold the image again."""
        return signal @ (self.whitener.conj().T @ self.whitener).T

    @cached_property
    def form(self) -> QuadraticForm:
        """Gives xᴴΨ₀x."""
        return QuadraticForm(self.covariance)

    def variance(self, weights: np.ndarray, unfolded: bool = True) -> np.ndarray:
        """wᴴ Ψ_img w for (voxel, channel) weights; without `unfolded`, as if there were no W."""
        if self.unfolding is not None and unfolded:
            return self.gain * self.variance_of_rows(self.unfolding.combined(weights))
        if self.full_variance is not None:
            return self.gain * self.full_variance * np.abs(weights[:, 0]) ** 2
        return self.gain * self.form(weights)

    def variance_of_rows(self, rows: np.ndarray) -> np.ndarray:
        """wᴴ Ψ_img w at unit gain, from (..., part × channel) rows wᴴW."""
        by_part = self.form(rows.conj().reshape(-1, len(self.covariance)))
        return by_part.reshape(*rows.shape[:-1], len(self.shares)) @ np.array(self.shares)

    @cached_property
    def _of_source(self) -> np.ndarray:
        return np.kron(np.diag(self.shares), self.covariance)

    def matrices(self, voxels: slice | np.ndarray) -> np.ndarray:
        """Ψ_img as (voxel, channel, channel)."""
        gain = self.gain[voxels, None, None]
        if self.unfolding is None:
            return gain * self.covariance
        unfolding = self.unfolding.at(voxels).astype(complex)
        return gain * (unfolding @ self._of_source @ unfolding.conj().mT)

    def power_moments(
        self, whitener: np.ndarray | None = None, with_variance: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """P = tr Ψ and Q = tr Ψ²: the mean and variance of a noise-only sum of squares."""
        if self.unfolding is None:
            matrix = self.covariance
            matrix = matrix if whitener is None else whitener @ matrix @ whitener.conj().T
            return matrix.trace().real * self.gain, np.sum(np.abs(matrix) ** 2) * self.gain**2
        # Single precision is twice as fast, and safe once the units are taken out.
        unit, size = self.covariance.real.max(), 1 if whitener is None else np.abs(whitener).max()
        powers, vectors = np.linalg.eigh(self.covariance / unit)
        root = np.sqrt(self.shares)[:, None, None] * vectors * np.sqrt(powers.clip(0))
        left = None if whitener is None else (whitener / size).astype(np.complex64)
        mean, variance = self.unfolding.power_moments(
            left, root.astype(np.complex64), with_variance
        )
        scale = self.gain * unit * float(size) ** 2
        return mean * scale, variance * scale**2
