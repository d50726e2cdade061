"""Triantafyllou's analysis of per-voxel covariances (doi:10.1002/mrm.26041)."""

from dataclasses import dataclass

import numpy as np

from rawsnr.noise.image import voxel_chunks
from rawsnr.stats.slice_statistics import SliceData

_SUBSETS = 100


def predicted_variance(data: SliceData, weights: np.ndarray, circular: bool) -> np.ndarray:
    """The variance of |wᴴx| over time, from the covariances.

    Only noise in phase with the signal changes a magnitude. The paper's Eq. 7 (`circular`)
    counts phase noise too.
    """
    if circular:
        return data.covariance.power_along(weights) / 2
    gain = np.vecdot(weights, data.signal)
    turned = weights * np.exp(1j * np.angle(gain))[:, None]
    in_phase, quadrature = map(data.covariance.variance_along, (turned, 1j * turned))
    return _magnitude_variance(in_phase, quadrature, np.abs(gain) ** 2)


def _magnitude_variance(
    in_phase: np.ndarray, quadrature: np.ndarray, power: np.ndarray
) -> np.ndarray:
    """A turning signal moves on an arc, which adds in-phase variance that a magnitude lacks."""
    return in_phase - quadrature**2 / (2 * np.maximum(power, quadrature).clip(1e-300))


def distance_from_signal(data: SliceData) -> np.ndarray:
    """The share of Ψ_p's Frobenius norm that no multiple of SSᴴ explains, from 0 to 1.

    What sampling error alone is expected to add is taken out; it would dominate a short run.
    """
    noise, total = data.noise, data.covariance
    parts = []
    for voxels in voxel_chunks(len(noise.gain), noise.covariance.size):
        gain, shared = noise.gain[voxels], noise.unfolding is None
        thermal = noise.covariance[None] if shared else noise.matrices(voxels)
        parts.append(total.trace_and_distance(voxels, thermal, gain if shared else gain**0))
    trace, squares = np.hstack(parts)
    with np.errstate(invalid="ignore", divide="ignore"):
        direction = data.signal / np.linalg.norm(data.signal, axis=1, keepdims=True)
        along = total.power_along(direction)
        explained = (along - noise.variance(direction)) ** 2
        rest = (squares - explained - (trace**2 - along**2) / total.dof).clip(0)
        return np.sqrt(rest / (rest + explained))


@dataclass(frozen=True, eq=False)
class VoxelMatrices:
    """Everything about a few voxels; the first axis of each array is the voxel."""

    signal: np.ndarray
    covariance: np.ndarray
    pseudo_covariance: np.ndarray
    thermal: np.ndarray

    @classmethod
    def at(cls, data: SliceData, voxels: np.ndarray) -> "VoxelMatrices":
        covariance, pseudo = data.covariance.complex_pair(voxels)
        return cls(data.signal[voxels], covariance, pseudo, data.noise.matrices(voxels))

    @classmethod
    def joined(cls, parts: list["VoxelMatrices"]) -> "VoxelMatrices":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __getitem__(self, chosen: np.ndarray) -> "VoxelMatrices":
        return VoxelMatrices(*(values[chosen] for values in vars(self).values()))


def subset_alpha(
    voxels: VoxelMatrices, weights: np.ndarray, lambda_squared: float, circular: bool
) -> dict[int, np.ndarray]:
    """Direct α as (voxel, subset), for random subsets of each number of channels.

    As in the paper, the weights of unused channels are set to zero.
    """
    n_channels = voxels.signal.shape[1]
    weights = np.broadcast_to(weights, voxels.signal.shape)
    # The terms of each quadratic form are symmetric, so one triangle serves.
    i, j = np.triu_indices(n_channels)
    left = weights.conj()[:, i] * (1 + (i < j))
    total, thermal = (
        np.ascontiguousarray((left * matrices[:, i, j] * weights[:, j]).real)
        for matrices in (voxels.covariance, voxels.thermal)
    )
    pseudo = left * voxels.pseudo_covariance[:, i, j] * weights.conj()[:, j]
    parts = np.array([pseudo.real, pseudo.imag])
    generator = np.random.default_rng(0)
    alphas = {}
    for count in np.unique(np.linspace(min(2, n_channels), n_channels, 16).round().astype(int)):
        used = (generator.random((_SUBSETS, n_channels)).argsort(axis=1) < count).astype(float)
        pairs = (used[:, i] * used[:, j]).T
        gain = (weights.conj() * voxels.signal) @ used.T
        variance, power = total @ pairs / 2, np.abs(gain) ** 2
        if not circular:
            (re, im), angle = parts @ pairs, 2 * np.angle(gain)
            lopsided = (np.cos(angle) * re + np.sin(angle) * im) / 2
            variance = _magnitude_variance(variance + lopsided, variance - lopsided, power)
        with np.errstate(invalid="ignore", divide="ignore"):
            excess = 2 * (variance - lambda_squared * power)
            alphas[int(count)] = excess / (thermal @ pairs) - 1
    return alphas
