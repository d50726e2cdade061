"""The Fourier kernels with their buffers, for one thread."""

from math import prod
from typing import TYPE_CHECKING

import numpy as np

from rawsnr.recon.fourier_kernels import transform_columns, transform_readout
from rawsnr.recon.navigator_ghost import ghost_phase
from rawsnr.recon.phase_encoding import PhaseEncoding
from rawsnr.runtime.simd import FLOATS, aligned, padded
from rawsnr.scan.stores import Block

if TYPE_CHECKING:
    from rawsnr.recon.fourier import FourierImages

_MOST_OPERATORS = 64

_Part = tuple[PhaseEncoding, np.ndarray, np.ndarray, np.ndarray]  # with hybrid, terms and image


class LineTransform:
    """Reads lines, and transforms them along the readout. It keeps its buffers."""

    def __init__(self, images: "FourierImages") -> None:
        self._images, self._readout = images, tuple(images.packed)
        self._plain_phase = images.readout.phase.astype(np.complex64)
        self._block: Block | None = None
        self.width = padded(images.n_channels)
        _, _, n_distances, used = images.packed.waves.shape
        self._work = aligned((2, used, self.width)), aligned((2, 2, n_distances, self.width))
        self._alone: dict[tuple[int, int], tuple[np.ndarray, ...]] = {}

    def read(self, places: np.ndarray, n_image_lines: int, volume: int) -> np.ndarray:
        """The entries at some places. Any that follow the image lines are their navigators."""
        images = self._images
        lines = images.frames.entries.take(places)
        self._block = block = images.fetch(lines, self._block)
        self._source = block.buffer, block.starts, block.stride, images.n_channels
        self._sweeps, self.phase = lines["sweep"].astype(np.intp), self._plain_phase
        if images.ghosts is not None:
            self.phase = self.phase.copy()
            self.phase[::2] *= images.ghosts[volume]
            self.phase[1::2] *= images.ghosts[volume].conj()
        if n_image_lines < len(lines):
            navigators = self.lines(n_image_lines, len(lines))
            self.phase = ghost_phase(navigators, self._sweeps[n_image_lines:], self.phase)
        return lines

    def lines(self, first: int, stop: int) -> np.ndarray:
        """Each by itself, as (x, line, channel). Valid until the next call."""
        if (first, stop) not in self._alone:
            pairs = np.column_stack([np.arange(first, stop), np.full(stop - first, -1)])
            hybrid = aligned((self._images.shape[0], 2, len(pairs), self.width))
            self._alone = {(first, stop): (np.ones(stop, np.complex64), pairs, hybrid)}
        factors, pairs, hybrid = self._alone[first, stop]
        self.fill(factors, pairs, hybrid)
        return hybrid.view(np.complex64)[:, 0, :, : self._images.n_channels]

    def fill(self, factors: np.ndarray, pairs: np.ndarray, hybrid: np.ndarray) -> None:
        transform_readout(
            self._source,
            self._readout,
            self._sweeps,
            self.phase,
            factors,
            pairs,
            hybrid,
            *self._work,
        )


class FrameTransform:
    """Holds the buffers, and the phase encodings of the latest sets of rows."""

    def __init__(self, images: "FourierImages") -> None:
        self._images, self._reader = images, LineTransform(images)
        self._operators: dict[bytes, list[_Part]] = {}
        self._buffer = np.empty(0, np.float32)

    def run(self, cell: tuple[int, int, int], factors: np.ndarray) -> np.ndarray:
        images = self._images
        places, count = images.frames.places(cell)
        lines = self._reader.read(places, count, cell[0])[:count]
        start = places[0] - images.frames.volume(cell[0]).start
        if (key := lines["row"].tobytes() + lines["sweep"].tobytes()) not in self._operators:
            if len(self._operators) > _MOST_OPERATORS:
                self._operators.clear()
            self._operators[key] = self._prepare(lines)
        for part, (encoding, hybrid, terms, image) in enumerate(self._operators[key]):
            self._reader.fill(factors[start : start + count], encoding.pairs, hybrid)
            transform_columns(hybrid, *encoding[1:], terms, image, part)
        return image.view(np.complex64).reshape(-1, images.n_values)

    def _prepare(self, lines: np.ndarray) -> list[_Part]:
        images, width = self._images, self._reader.width
        encodings = images.encodings(lines)
        hybrids = [(images.shape[0], 2, len(each.pairs), width) for each in encodings]
        image = *images.shape, len(encodings), 2 * images.n_channels
        # A whole image column overwrites only columns of the hybrid that are done with. Sharing
        # their memory saves a trip through the cache.
        size = (sum if images.split else max)([prod(image), max(map(prod, hybrids))])
        size = -(-size // FLOATS) * FLOATS
        if len(self._buffer) < size:
            self._buffer = aligned((size,))
        shared = self._buffer[:size]
        return [
            (
                encoding,
                shared[-prod(hybrid) :].reshape(hybrid),
                aligned((4, encoding.waves.shape[1], width)),
                shared[: prod(image)].reshape(image),
            )
            for encoding, hybrid in zip(encodings, hybrids, strict=True)
        ]
