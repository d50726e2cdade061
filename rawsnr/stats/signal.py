"""The mean complex signal S of each voxel, free of phase drift."""

import numpy as np

from rawsnr.runtime.compiled import kernel

_CHUNK = 4096


@kernel
def _add_in_phase(image: np.ndarray, total: np.ndarray) -> complex:
    """Turn an image to the phase of the sum so far, and add it. Both are real views."""
    re = im = 0.0
    for first in range(0, len(image), _CHUNK):
        x, s = image[first : first + _CHUNK], total[first : first + _CHUNK]
        part_re = part_im = np.float32(0)
        for i in range(len(x) // 2):
            part_re += x[2 * i] * s[2 * i] + x[2 * i + 1] * s[2 * i + 1]
            part_im += x[2 * i] * s[2 * i + 1] - x[2 * i + 1] * s[2 * i]
        re, im = re + float(part_re), im + float(part_im)
    size = np.hypot(re, im)
    turn = complex(re / size, im / size) if 0 < size < np.inf else 1 + 0j
    turn_re, turn_im = np.float32(turn.real), np.float32(turn.imag)
    # Backwards, since the end is still in the cache.
    for first in range((len(image) - 1) // _CHUNK * _CHUNK, -1, -_CHUNK):
        x, s = image[first : first + _CHUNK], total[first : first + _CHUNK]
        for i in range(len(x) // 2):
            s[2 * i] += turn_re * x[2 * i] - turn_im * x[2 * i + 1]
            s[2 * i + 1] += turn_re * x[2 * i + 1] + turn_im * x[2 * i]
    return turn


class SignalMean:
    """Phase drifts by radians over a run, so a plain complex mean would shrink S."""

    def __init__(self, n_voxels: int, n_channels: int) -> None:
        self._total = np.zeros((n_voxels, n_channels), np.complex64)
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
