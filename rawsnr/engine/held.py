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
    """Taking the mean keeps as many volumes as fit. A thread holds one of these at a time."""

    def __init__(self, source: Images, counted: np.ndarray) -> None:
        self.source, self._counted = source, counted
        self.shape, self.n_values = source.shape, source.n_values
        self._held: dict[int, np.ndarray] = {}

    @cached_property
    def mean(self) -> np.ndarray:
        """Free of phase drift."""
        numbers = self._counted.tolist()
        for place, image in enumerate(self.source.volumes(numbers)):
            if not place:
                total, slots = SignalMean(*image.shape), _slots(image, len(numbers))
            total.add(image)
            if place < len(slots):
                slots[place] = image
        self._held = dict(zip(numbers, slots, strict=False))
        return total.mean

    def volumes(self, numbers: Iterable[int]) -> Iterator[np.ndarray]:
        numbers = list(numbers)
        held, rest = self._held, self.source.volumes([n for n in numbers if n not in self._held])
        return (held[number] if number in held else next(rest) for number in numbers)


def _slots(image: np.ndarray, most: int) -> np.ndarray:
    count, (n_rows, n_values) = min(most, HELD_BYTES // image.nbytes), image.shape
    return _BUFFER.take((count, n_rows, 2 * n_values)).view(np.complex64)
