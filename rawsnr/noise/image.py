"""Thermal noise in the channel images of one slice."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rawsnr.noise.covariance import whitening_matrix

_CHUNK_VALUES = 2**18


def voxel_chunks(n_voxels: int, values_each: int) -> Iterator[slice]:
    """Pieces of a slice that are small enough to hold a matrix per voxel."""
    step = max(1, _CHUNK_VALUES // values_each)
    return (slice(first, min(first + step, n_voxels)) for first in range(0, n_voxels, step))


@dataclass(frozen=True, eq=False)
class ImageNoise:
    """Ψ_img(r) = W(r) Ψ₀ W(r)ᴴ / b(r)². Without acceleration there is no W."""

    covariance: np.ndarray  # Ψ₀
    gain: np.ndarray  # (voxel,) 1 / b²
    unfolding: np.ndarray | None = None  # W, (voxel, channel, channel)

    @cached_property
    def whitener(self) -> np.ndarray:
        """L with L Ψ₀ Lᴴ = I."""
        return whitening_matrix(self.covariance) / np.sqrt(2)

    def solve(self, signal: np.ndarray) -> np.ndarray:
        """Ψ₀⁻¹S for each voxel. The inverse of Ψ_img would undo W, and fold the image again."""
        return signal @ (self.whitener.conj().T @ self.whitener).T

    def variance(self, weights: np.ndarray, unfolded: bool = True) -> np.ndarray:
        """wᴴ Ψ_img w for (voxel, channel) weights."""
        rows = weights.conj().astype(complex, copy=False)
        if self.unfolding is not None and unfolded:
            rows = np.concatenate(
                [
                    (rows[chunk, None] @ self.unfolding[chunk])[:, 0]
                    for chunk in voxel_chunks(len(rows), self.covariance.size)
                ]
            )
        return self.gain * np.vecdot(rows, rows @ self.covariance).real

    def matrices(self, voxels: slice | np.ndarray) -> np.ndarray:
        """Ψ_img as (voxel, channel, channel)."""
        gain = self.gain[voxels, None, None]
        if self.unfolding is None:
            return gain * self.covariance
        unfolding = self.unfolding[voxels].astype(complex)
        return gain * (unfolding @ self.covariance @ unfolding.conj().mT)

    def power_moments(self, whitener: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """P = tr Ψ and Q = tr Ψ²: the mean and variance of a noise-only sum of squares."""

        def moments(matrices: np.ndarray) -> np.ndarray:
            if whitener is not None:
                matrices = whitener @ matrices @ whitener.conj().T
            trace = np.trace(matrices, axis1=-2, axis2=-1).real
            return np.array([trace, np.sum(np.abs(matrices) ** 2, axis=(-2, -1))])

        if self.unfolding is None:
            mean, variance = moments(self.covariance)
            return mean * self.gain, variance * self.gain**2
        chunks = voxel_chunks(len(self.gain), self.covariance.size)
        mean, variance = np.hstack([moments(self.matrices(chunk)) for chunk in chunks])
        return mean, variance
