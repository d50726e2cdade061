"""The mean complex signal S of each voxel, free of phase drift."""

import numpy as np

from rawsnr.runtime.compiled import kernel
from rawsnr.runtime.simd import (
    FLOATS,
    aligned_complex,
    load_some,
    spread,
    store_some,
    summed,
    swapped,
    turned,
)

_CHUNK = 4096


@kernel
def _add_in_phase(image: np.ndarray, total: np.ndarray) -> complex:
    """Turn an image to the phase of the sum so far, and add it. Both are real views."""
    re = im = 0.0
    for first in range(0, len(image), _CHUNK):
        straight = across = spread(0)
        for at in range(first, min(first + _CHUNK, len(image)), FLOATS):
            x, s = load_some(image, at, len(image) - at), load_some(total, at, len(image) - at)
            straight, across = straight + x * s, across + x * swapped(s)
        (re_re, im_im), (re_im, im_re) = summed(straight), summed(across)
        re, im = re + float(re_re + im_im), im + float(re_im - im_re)
    size = np.hypot(re, im)
    turn = complex(re / size, im / size) if 0 < size < np.inf else 1 + 0j
    # Backwards, since the end is still in the cache.
    for first in range((len(image) - 1) // _CHUNK * _CHUNK, -1, -_CHUNK):
        for at in range(first, min(first + _CHUNK, len(image)), FLOATS):
            x, s = load_some(image, at, len(image) - at), load_some(total, at, len(image) - at)
            store_some(total, at, s + turned(x, np.complex64(turn)), len(image) - at)
    return turn


class SignalMean:
    """Phase drifts by radians over a run, so a plain complex mean would shrink S."""

    def __init__(self, n_voxels: int, n_channels: int) -> None:
        self._total = aligned_complex((n_voxels, n_channels))
        self._total[:] = 0
        self.count = 0

    def add(self, image: np.ndarray) -> complex:
        """Add a volume, and return the unit factor that removes its global phase."""
        self.count += 1
        return _add_in_phase(image.view(np.float32).ravel(), self._total.view(np.float32).ravel())

    @property
    def single_precision_mean(self) -> np.ndarray:
        return (self._total.view(np.float32) / np.float32(self.count)).view(np.complex64)

    @property
    def mean(self) -> np.ndarray:
        return (self._total.view(np.float32) / np.float64(self.count)).view(complex)
