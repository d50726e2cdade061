"""The thermal variance of a root sum of squares, freed of the noise in the signal's direction."""

import numpy as np

from rawsnr.runtime.compiled import kernel

_STRAY_TO_POOL = 0.15


def without_stray_noise(
    variance: np.ndarray,
    power: np.ndarray,
    moments: tuple[np.ndarray, np.ndarray],
    n_volumes: int,
    shape: tuple[int, int],
) -> np.ndarray:
    """The (voxel,) variance along the true signal, from the `variance` along its noisy mean.

    That mean is of `n_volumes` and has the squared length `power`. `moments` are the mean and the
    variance of that squared length in one volume without signal, and `shape` is the slice's.

    Noise in the mean mixes the other directions in. Where it is a large part of the mean, one
    voxel's correction is skewed, so its neighbours help: sensitivities are smooth.
    """
    variance, power, floor, floor_variance = (
        np.ascontiguousarray(values, float).reshape(shape) for values in (variance, power, *moments)
    )
    corrected, pooled = np.empty(shape), np.zeros((shape[0] + 2, shape[1] + 2, 2))
    _correct(variance, power, floor, floor_variance, float(n_volumes), pooled, corrected)
    return corrected.ravel()


@kernel
def _correct(
    variance: np.ndarray,
    power: np.ndarray,
    floor: np.ndarray,
    floor_variance: np.ndarray,
    n_volumes: float,
    pooled: np.ndarray,
    corrected: np.ndarray,
) -> None:
    """Fill `corrected`. `pooled` gets each voxel's weighted share and weight, within a border."""
    for is_blending in (False, True):
        for x in range(len(power)):
            for y in range(power.shape[1]):
                stray = min(floor[x, y] / n_volumes / power[x, y], 0.5) if power[x, y] > 0 else 0.0
                if not is_blending:
                    per_floor = 1 / floor[x, y] if floor[x, y] > 0 else 0.0
                    alone = (variance[x, y] - stray * floor_variance[x, y] * per_floor) / (
                        1 - stray
                    )
                    weight, corrected[x, y] = power[x, y] * (1 - stray), alone
                    pooled[x + 1, y + 1, 0] = weight * alone * per_floor
                    pooled[x + 1, y + 1, 1] = weight
                    continue
                total = weights = 0.0
                for i in range(3):
                    for j in range(3):
                        total += pooled[x + i, y + j, 0]
                        weights += pooled[x + i, y + j, 1]
                together = floor[x, y] * total / weights if weights > 0 else 0.0
                help_needed = min(stray / _STRAY_TO_POOL, 1.0) ** 2
                blended = corrected[x, y] + help_needed * (together - corrected[x, y])
                least = 0.5 * variance[x, y]
                corrected[x, y] = least if blended < least else blended
