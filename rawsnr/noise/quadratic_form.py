"""xᴴΨx for every voxel, as a sum of squares, which single precision gives without cancellation."""

import numpy as np

from rawsnr.runtime.compiled import kernel
from rawsnr.runtime.simd import (
    FLOATS,
    ROWS,
    aligned,
    load,
    load_some,
    multiply,
    padded,
    prefetch,
    spread,
    summed,
)

_VOXELS_AT_ONCE = 4 * ROWS


class QuadraticForm:
    """The form of one (channel, channel) covariance Ψ, which may be singular."""

    def __init__(self, covariance: np.ndarray) -> None:
        self._unit = float(covariance.real.max()) or 1.0
        real_form = np.kron(covariance.real, np.eye(2))
        real_form += np.kron(covariance.imag, [[0, -1], [1, 0]])
        powers, vectors = np.linalg.eigh(real_form / self._unit)
        root = vectors * np.sqrt(powers.clip(0))
        self._factor = aligned((len(root), padded(len(covariance))))
        self._factor[:] = 0
        self._factor[:, : len(root)] = np.linalg.qr(root[::-1].T).R.T[::-1, ::-1]

    def with_power(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """xᴴΨx and xᴴx of (voxel, channel) values x, whose squares must fit single precision."""
        image = np.ascontiguousarray(values, np.complex64).view(np.float32)
        assert image.shape[1] == len(self._factor)
        sums = np.empty((2, len(image)))
        work = aligned((_VOXELS_AT_ONCE, self._factor.shape[1]))
        _form_and_power(image, self._factor, self._unit, work, sums)
        return sums[0], sums[1]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """xᴴΨx of (voxel, channel) values x in any units."""
        parts = np.ascontiguousarray(values, np.result_type(values, np.complex64))
        parts = parts.view(parts.real.dtype)
        largest = float(
            max(np.fmax.reduce(parts, None, initial=0), -np.fmin.reduce(parts, None, initial=0))
        )
        if 1e-6 < largest < 1e6 or not 0 < largest < np.inf:
            return self.with_power(values)[0]
        return self.with_power(values / largest)[0] * largest**2


@kernel
def _form_and_power(
    image: np.ndarray, factor: np.ndarray, unit: float, product: np.ndarray, sums: np.ndarray
) -> None:
    """Fill `sums` with `unit` |xF|² and |x|², for upper triangular F. `product` is overwritten."""
    (n_voxels, n_floats), (n_at_once, width) = image.shape, product.shape
    for first in range(0, n_voxels, n_at_once):
        block = image[first : first + n_at_once]
        for at in range(0, width, FLOATS):
            depth, stop = min(at + FLOATS, n_floats), at + FLOATS
            multiply(block[:, :depth], factor[:depth, at:stop], product[: len(block), at:stop])
        for v in range(len(block)):
            form = power = spread(0)
            for at in range(0, n_floats, FLOATS):
                prefetch(block, (2 * n_at_once + v) * n_floats + at)
                values = load_some(block, v * n_floats + at, n_floats - at)
                part = load(product, v * width + at)
                form, power = form + part * part, power + values * values
            (form_re, form_im), (power_re, power_im) = summed(form), summed(power)
            sums[0, first + v], sums[1, first + v] = unit * (form_re + form_im), power_re + power_im
