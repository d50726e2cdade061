"""The Fourier kernels with their buffers, for one thread."""

from collections.abc import Callable
from math import prod

import numpy as np

from rawsnr.recon.epi.navigator_ghost import ghost_phase
from rawsnr.recon.fourier.kernels import transform_columns, transform_readout
from rawsnr.recon.fourier.phase_encoding import PhaseEncoding, phase_encodings
from rawsnr.recon.fourier.readout import Readout
from rawsnr.runtime.cached import cached_property
from rawsnr.runtime.simd import FLOATS, aligned, padded
from rawsnr.sampling.axes import Axis
from rawsnr.sampling.frames import Frames
from rawsnr.scan.stores import Block

_MOST_OPERATORS = 64

Ghosts = Callable[[int], np.ndarray]  # for a volume, the (x,) turn of its forward lines
_Part = tuple[PhaseEncoding, np.ndarray, np.ndarray, np.ndarray]  # with hybrid, terms and image


class LineTransform:
    """Reads lines, and transforms them along the readout. It keeps its buffers."""

    def __init__(
        self,
        fetch: Callable[[np.ndarray, Block | None], Block],
        frames: Frames,
        readout: Readout,
        n_channels: int,
        ghosts: Ghosts | None,
    ) -> None:
        self.frames, self.readout, self.n_channels = frames, readout, n_channels
        self._fetch, self._ghosts = fetch, ghosts
        self._plain_phase = readout.phase.astype(np.complex64)
        self._block: Block | None = None
        self.width = padded(n_channels)
        self._alone_range: tuple[int, int] | None = None

    @cached_property
    def _packed(self) -> tuple[object, ...]:
        return tuple(self.readout.packed)

    @cached_property
    def _work(self) -> tuple[np.ndarray, np.ndarray]:
        _, _, n_distances, used = self.readout.packed.waves.shape
        return aligned((2, used, self.width)), aligned((2, 2, n_distances, self.width))

    def read(self, places: np.ndarray, n_image_lines: int, volume: int) -> np.ndarray:
        """Load the lines at `places` in the entries, set their ghost correction.

        Any lines after the first `n_image_lines` are navigators.
        """
        lines = self.frames.entries.take(places)
        self._block = block = self._fetch(lines, self._block)
        self.source = block.buffer, block.starts, block.stride, self.n_channels
        self.sweeps, self.phase = lines["sweep"].astype(np.intp), self._plain_phase
        if self._ghosts is not None:
            self.phase, turn = self.phase.copy(), self._ghosts(volume)
            self.phase[::2] *= turn
            self.phase[1::2] *= turn.conj()
        if n_image_lines < len(lines):
            navigators = self.lines(n_image_lines, len(lines))
            self.phase = ghost_phase(navigators, self.sweeps[n_image_lines:], self.phase)
        return lines

    def lines(self, first: int, stop: int) -> np.ndarray:
        """The loaded lines `first` to `stop`, as (x, line, channel). Valid until the next call."""
        if (first, stop) != self._alone_range:
            pairs = np.column_stack([np.arange(first, stop), np.full(stop - first, -1)])
            hybrid = aligned((self.readout.axis.size, 2 * len(pairs), self.width))
            self._alone_range = first, stop
            self._alone = np.ones(stop, np.complex64), pairs, hybrid
        factors, pairs, hybrid = self._alone
        self.fill(factors, pairs, hybrid)
        return hybrid.view(np.complex64)[:, : len(pairs), : self.n_channels]

    def fill(
        self, factors: np.ndarray, pairs: np.ndarray, hybrid: np.ndarray, first_line: int = 0
    ) -> None:
        """Transform the loaded lines, times their (line,) `factors`, into `hybrid`.

        `pairs` is (pair, 2), the lines at ±k, and `hybrid` is (x, line, channel). Their sums and
        differences go into its lines from `first_line` on.
        """
        transform_readout(
            self.source,
            self._packed,
            self.sweeps,
            self.phase,
            factors,
            pairs,
            hybrid,
            first_line,
            *self._work,
        )


class FrameTransform:
    """Turns frames into images. It keeps its buffers, and the latest phase encodings."""

    def __init__(self, reader: LineTransform, axis: Axis, split: bool) -> None:
        self._reader, self._axis, self._split = reader, axis, split
        self._operators: dict[bytes, list[_Part]] = {}
        self._buffer = np.empty(0, np.float32)

    def run(self, cell: tuple[int, int, int], factors: np.ndarray) -> np.ndarray:
        """The (voxel, value) image of the frame at `cell`: (volume, average, partition).

        `factors` multiply the lines of that whole volume. The image is valid until the next call.
        """
        frames = self._reader.frames
        places, count = frames.places(cell)
        lines = self._reader.read(places, count, cell[0])[:count]
        start = places[0] - frames.volume(cell[0]).start
        if (key := lines["row"].tobytes() + lines["sweep"].tobytes()) not in self._operators:
            if len(self._operators) > _MOST_OPERATORS:
                self._operators.clear()
            self._operators[key] = self._prepare(lines)
        for part, (encoding, hybrid, terms, image) in enumerate(self._operators[key]):
            self._reader.fill(factors[start : start + count], encoding.pairs, hybrid)
            transform_columns(hybrid, 0, *encoding[1:], terms, image, part)
        return image.view(np.complex64).reshape(prod(image.shape[:2]), -1)

    def _prepare(self, lines: np.ndarray) -> list[_Part]:
        """For a frame with these entries: each polarity's phase encoding, with its buffers."""
        readout, width = self._reader.readout, self._reader.width
        encodings = phase_encodings(self._axis, readout.sign, lines, self._split)
        hybrids = [(readout.axis.size, 2 * len(encoding.pairs), width) for encoding in encodings]
        image = readout.axis.size, self._axis.size, len(encodings), 2 * self._reader.n_channels
        # A whole image column overwrites only columns of the hybrid that are done with. Sharing
        # their memory saves a trip through the cache.
        size = (sum if self._split else max)([prod(image), max(map(prod, hybrids))])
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
