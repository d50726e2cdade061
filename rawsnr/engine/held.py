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
        self._sum: SignalMean | None = None
        self._unsummed: set[int] = set()  # the volumes that a mean in passing still lacks

    def take_mean_in_passing(self) -> None:
        """Spare `mean` a pass of its own, if all counted volumes are asked for before it is."""
        if self._sum is None:
            self._unsummed = set(self._counted.tolist())

    @cached_property
    def mean(self) -> np.ndarray:
        """The (voxel, value) mean of the counted volumes, free of phase drift."""
        if self._sum is None or self._unsummed:
            numbers = self._counted.tolist()
            self._sum, self._unsummed = None, set(numbers)
            for index, image in enumerate(self.volumes(numbers)):
                if not index:
                    slots = _slots(image, len(numbers))
                if index < len(slots):
                    slots[index] = image
            self._held = dict(zip(numbers, slots, strict=False))
        assert self._sum is not None
        return self._sum.single_precision_mean

    def volumes(self, numbers: Iterable[int]) -> Iterator[np.ndarray]:
        """The given volumes as (voxel, value): from memory if they are held, else read again."""
        numbers = list(numbers)
        held = self._held
        not_held = self.source.volumes([number for number in numbers if number not in held])
        for number in numbers:
            image = held[number] if number in held else next(not_held)
            if number in self._unsummed:
                self._unsummed.remove(number)
                self._sum = self._sum or SignalMean(*image.shape)
                self._sum.add(image)
            yield image


def _slots(image: np.ndarray, n_wanted: int) -> np.ndarray:
    """Room for up to `n_wanted` arrays like `image`, as (volume, voxel, value)."""
    n_rows, n_values = image.shape
    count = min(n_wanted, HELD_BYTES // image.nbytes)
    return _BUFFER.take((count, n_rows, 2 * n_values)).view(np.complex64)
