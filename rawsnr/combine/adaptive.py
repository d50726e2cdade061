"""The adaptive combine (Walsh 2000), and the part of its image that is only its own noise.

A voxel's weights are the dominant direction of the whitened signals around it. The voxel is one of
those, so its weights lean toward its own noise, which raises the image where the SNR is low.
"""

from collections.abc import Iterator

import numpy as np

from rawsnr.combine.weights import unit_gain, with_smooth_phase
from rawsnr.noise.image import PATCH_WIDTH, voxel_chunks
from rawsnr.stats.patches import patches_around
from rawsnr.stats.slice_statistics import SliceData

_CENTRE = PATCH_WIDTH**2 // 2
_ITERATIONS = 12
_TINY = 1e-30


def adaptive_weights(data: SliceData) -> np.ndarray:
    """(voxel, channel) weights from the mean image, in the units of the root sum of squares."""
    whitener = data.noise.whitener
    directions = np.concatenate([_dominant(patches) for _, patches in _whitened_patches(data)])
    sensitivities = directions @ np.linalg.pinv(whitener).T
    return with_smooth_phase(unit_gain(directions @ whitener.conj(), sensitivities), data)


def aligned_noise_power(data: SliceData, weights: np.ndarray) -> np.ndarray:
    """(voxel,): what the adaptive `weights` add to |wᴴS|² by leaning toward the noise in S.

    Weights from a patch without the voxel's own noise do not lean, so this is the difference from
    those. It holds at any SNR, also where the patch is too dim to show the sensitivities.
    """
    noise, signal, n_volumes = data.noise, data.signal, data.design.n_volumes
    correlations = noise.correlation_in_patch.reshape(-1, 1).astype(np.complex64)
    # Taking out what each neighbour shares with the centre leaves noise that is independent of it.
    directions = np.concatenate(
        [
            _dominant(patches - correlations * patches[:, _CENTRE, None])
            for _, patches in _whitened_patches(data)
        ]
    )
    scale = noise.variance(weights, unfolded=False) / noise.gain
    independent = directions @ noise.whitener.conj() * np.sqrt(scale)[:, None]
    fitted_power, independent_power = (
        np.abs(np.vecdot(w, signal)) ** 2 - noise.variance(w) / n_volumes
        for w in (weights, independent)
    )
    # More than the noise of all channels can reach is signal that the neighbours do not share.
    all_noise = scale * noise.power_moments(noise.whitener, with_variance=False)[0] / n_volumes
    most = all_noise * (1 + 4 / np.sqrt(data.source.n_channels))  # 4 SD above its mean
    return np.clip(fitted_power - independent_power, -most, most)


def _whitened_patches(data: SliceData) -> Iterator[tuple[slice, np.ndarray]]:
    """The slice in pieces: their voxels, and the whitened S as (voxel, neighbour, channel)."""
    whitened = (data.signal @ data.noise.whitener.T).astype(np.complex64)
    n_voxels, n_channels = whitened.shape
    patches = patches_around(whitened.reshape(*data.source.shape, -1), PATCH_WIDTH)
    for voxels in voxel_chunks(n_voxels, PATCH_WIDTH**2 * n_channels):
        x, y = np.unravel_index(np.arange(voxels.start, voxels.stop), data.source.shape)
        yield voxels, patches[x, y].reshape(len(x), -1, n_channels)


def _dominant(patches: np.ndarray) -> np.ndarray:
    """(voxel, channel): the unit vector that holds most power of (voxel, neighbour, channel)."""
    powers = np.vecdot(patches, patches).real
    patches = patches * (powers.max(axis=1).clip(_TINY) ** -0.5)[:, None, None]
    conjugates = patches.conj()
    direction = patches[np.arange(len(patches)), powers.argmax(axis=1)]
    for _ in range(_ITERATIONS):
        direction = ((conjugates @ direction[..., None]).mT @ patches)[:, 0]
        direction *= np.vecdot(direction, direction).real.clip(_TINY)[:, None] ** -0.5
    return direction.astype(complex)
