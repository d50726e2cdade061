"""Weights from the patch around each voxel (Walsh 2000), and the noise that they line up with.

A voxel's weights are the dominant direction of the whitened signals around it. The voxel is one of
those, so its weights lean toward its own noise, which raises the image where the SNR is low.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rawsnr.noise.image import PATCH_WIDTH, voxel_chunks
from rawsnr.stats.patches import patches_around
from rawsnr.stats.slice_statistics import SliceData

_TINY = 1e-30


@dataclass(frozen=True)
class Patch:
    """A square of voxels, and the power iteration that finds its dominant direction."""

    width: int
    iterations: int
    starts_at_centre: bool  # or at its brightest voxel


SMALL_PATCH = Patch(3, iterations=4, starts_at_centre=True)
WIDE_PATCH = Patch(PATCH_WIDTH, iterations=12, starts_at_centre=False)


def whitened_signal(data: SliceData) -> np.ndarray:
    """S with unit noise, as (read, phase, channel) in single precision."""
    whitened = (data.signal @ data.noise.whitener.T).astype(np.complex64)
    return whitened.reshape(*data.source.shape, -1)


def dominant_directions(image: np.ndarray, patch: Patch) -> np.ndarray:
    """(voxel, channel): a unit vector for each patch of a whitened (read, phase, channel) image."""
    return np.concatenate([_dominant(part, patch) for _, part in _in_pieces(image, patch.width)])


def aligned_noise_power(patch: Patch, data: SliceData, weights: np.ndarray) -> np.ndarray:
    """(voxel,): what `weights` from such patches add to |wᴴS|² by leaning toward the noise in S.

    Weights from a patch without the voxel's own noise do not lean, so this is the difference from
    those. It holds at any SNR, also where the patch is too dim to show the sensitivities.
    """
    noise, signal, n_volumes = data.noise, data.signal, data.design.n_volumes
    scale = noise.variance(weights, unfolded=False) / noise.gain
    independent = _independent_directions(data, patch) @ noise.whitener.conj()
    independent *= np.sqrt(scale)[:, None]
    fitted_power, independent_power = (
        np.abs(np.vecdot(w, signal)) ** 2 - noise.variance(w) / n_volumes
        for w in (weights, independent)
    )
    # More than the noise of all channels can reach is signal that the neighbours do not share.
    all_noise = scale * noise.power_moments(noise.whitener, with_variance=False)[0] / n_volumes
    most = all_noise * (1 + 4 / np.sqrt(data.source.n_channels))  # 4 SD above its mean
    return np.clip(fitted_power - independent_power, -most, most)


def _independent_directions(data: SliceData, patch: Patch) -> np.ndarray:
    """As `dominant_directions`, but from patches that hold none of their central voxel's noise."""
    image, correlations = whitened_signal(data), data.noise.correlation_in_patch
    taken_out, margin = image, (PATCH_WIDTH - patch.width) // 2
    if margin:
        # The centre is too much of a small patch to do without, so other voxels stand in for it.
        shares, around = _stand_in(correlations, margin), patches_around(image, PATCH_WIDTH)
        taken_out = image.copy()
        for x, y in np.argwhere(shares):
            taken_out -= np.complex64(shares[x, y]) * around[:, :, x, y]
        correlations = correlations[margin:-margin, margin:-margin]
    # Taking out what each neighbour shares with the centre leaves noise that is independent of it.
    shared = correlations.reshape(-1, 1).astype(np.complex64)
    taken_out = taken_out.reshape(-1, 1, image.shape[-1])
    return np.concatenate(
        [
            _dominant(part - shared * taken_out[voxels], patch)
            for voxels, part in _in_pieces(image, patch.width)
        ]
    )


def _stand_in(correlations: np.ndarray, margin: int) -> np.ndarray:
    """Shares of a square's voxels whose sum has the centre's signal, and none of its noise.

    `correlations` (read, phase) are those of the noise with the centre's. With the sum in the
    centre's place, the patch inside `margin` is as noisy as before, and so gives weights as good.
    """
    width = len(correlations)
    x, y = np.indices(correlations.shape).reshape(2, -1)
    by_lag = np.pad(correlations, width // 2)  # taken as 0 further out
    covariance = by_lag[x[:, None] - x + width - 1, y[:, None] - y + width - 1]
    centre = np.eye(width**2)[width**2 // 2]
    # The corners share least noise with the patch. Their mean brings the signal, and the
    # difference between their diagonals brings only noise.
    corners = np.zeros((2, width, width))
    corners[:, :: width - 1, :: width - 1] = [[1, 1], [1, 1]], [[1, -1], [-1, 1]]
    mean, difference = (row - row @ correlations.ravel() * centre for row in corners.reshape(2, -1))
    mean = mean / max(mean.sum(), 1, key=abs)  # the limit is for images interpolated many times
    patch_sum = np.pad(np.ones((width - 2 * margin,) * 2), margin).ravel()
    shared = patch_sum @ correlations.ravel()

    def variance(shares: np.ndarray) -> float:
        return float((shares @ covariance @ shares.conj()).real)

    missing = variance(patch_sum) - variance(patch_sum + shared * (mean - centre))
    amount = np.sqrt(missing / variance(shared * difference)) if missing > 0 else 0
    return (mean + amount * difference).reshape(width, width)


def _in_pieces(image: np.ndarray, width: int) -> Iterator[tuple[slice, np.ndarray]]:
    """A (read, phase, channel) image in pieces: their voxels, and (voxel, neighbour, channel)."""
    patches, n_channels = patches_around(image, width), image.shape[-1]
    for voxels in voxel_chunks(image[..., 0].size, width**2 * n_channels):
        x, y = np.unravel_index(np.arange(voxels.start, voxels.stop), image.shape[:2])
        yield voxels, patches[x, y].reshape(len(x), -1, n_channels)


def _dominant(values: np.ndarray, patch: Patch) -> np.ndarray:
    """(voxel, channel): the unit vector that holds most power of (voxel, neighbour, channel)."""
    powers = np.vecdot(values, values).real
    values = values * (powers.max(axis=1).clip(_TINY) ** -0.5)[:, None, None]
    conjugates = values.conj()
    start = patch.width**2 // 2 if patch.starts_at_centre else powers.argmax(axis=1)
    direction = values[np.arange(len(values)), start]
    for _ in range(patch.iterations):
        direction = ((conjugates @ direction[..., None]).mT @ values)[:, 0]
        direction *= np.vecdot(direction, direction).real.clip(_TINY)[:, None] ** -0.5
    return direction.astype(complex)
