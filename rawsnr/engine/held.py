"""Images that are needed twice, as for weights that come from the run's own mean."""

from collections.abc import Iterable, Iterator

import numpy as np

from rawsnr.recon.slices import Images
from rawsnr.runtime.cached import cached_property
from rawsnr.runtime.thread_buffer import ThreadBuffer
from rawsnr.stats.signal import SignalMean

HELD_BYTES = 300 * 2**20

_BUFFER = ThreadBuffer()


class HeldImages:
    """Source images that stay in memory once their mean has been taken, as far as they fit.

    The memory belongs to the thread, so a thread can use only one of these at a time.
    """

    def __init__(self, source: Images, counted: np.ndarray) -> None:
        self.source, self._counted = source, counted
        self.shape, self.n_values = source.shape, source.n_values
        self._held: dict[int, np.ndarray] = {}

    @cached_property
    def mean(self) -> np.ndarray:
        """The (voxel, value) mean of the counted volumes, free of phase drift."""
        numbers = self._counted.tolist()
        for index, image in enumerate(self.source.volumes(numbers)):
            if not index:
                total, slots = SignalMean(*image.shape), _slots(image, len(numbers))
            total.add(image)
            if index < len(slots):
                slots[index] = image
        self._held = dict(zip(numbers, slots, strict=False))
        return total.mean

    def volumes(self, numbers: Iterable[int]) -> Iterator[np.ndarray]:
        """The given volumes as (voxel, value): from memory if they are held, else read again."""
        numbers = list(numbers)
        held = self._held
        not_held = self.source.volumes([number for number in numbers if number not in held])
        return (held[number] if number in held else next(not_held) for number in numbers)


def _slots(image: np.ndarray, n_wanted: int) -> np.ndarray:
    """Room for up to `n_wanted` arrays like `image`, as (volume, voxel, value)."""
    n_rows, n_values = image.shape
    count = min(n_wanted, HELD_BYTES // image.nbytes)
    return _BUFFER.take((count, n_rows, 2 * n_values)).view(np.complex64)
