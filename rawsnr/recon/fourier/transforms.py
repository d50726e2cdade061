"""The Fourier kernels with their buffers, for one thread."""

from collections.abc import Callable
from math import prod

import numpy as np

from rawsnr.recon.epi.navigator_ghost import ghost_phase
from rawsnr.recon.fourier.fft import CHANNELS_AT_ONCE
from rawsnr.recon.fourier.readout import Readout
from rawsnr.recon.fourier.readout_kernels import fft_lines, multiply_lines
from rawsnr.recon.fourier.row_transform import RowTransform, polarity_transforms
from rawsnr.runtime.cached import cached_property
from rawsnr.runtime.simd import aligned, aligned_complex, padded
from rawsnr.sampling.axes import Axis
from rawsnr.sampling.frames import Frames
from rawsnr.scan.stores import SAMPLE_BYTES, Block

_MOST_OPERATORS = 64
_READ_BYTES = 2**22  # at a time, so that the samples are still in the cache when they are used

Ghosts = Callable[[int], np.ndarray]  # for a volume, the (x,) turn of its forward lines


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

    @cached_property
    def _kernel(self) -> tuple[Callable[..., None], tuple[object, ...]]:
        """The kernel that suits the readout, and its last arguments."""
        if by_fft := self.readout.by_fft:
            return fft_lines, ((*by_fft[:-1], tuple(by_fft.fft)), by_fft.fft.table(self.n_channels))
        packed, width = self.readout.packed, padded(min(self.n_channels, CHANNELS_AT_ONCE))
        _, _, n_distances, n_used = packed.waves.shape
        work = aligned((2 * n_used, width)), aligned((2, n_distances, width))
        return multiply_lines, (tuple(packed), *work)

    def read(self, places: np.ndarray, n_image_lines: int, volume: int) -> None:
        """Load the lines at `places` in the entries, and set their ghost correction.

        Any lines after the first `n_image_lines` are navigators.
        """
        self._load(places)
        self.phase = self._plain_phase
        if self._ghosts is not None:
            self.phase, turn = self.phase.copy(), self._ghosts(volume)
            self.phase[::2] *= turn
            self.phase[1::2] *= turn.conj()
        if n_image_lines < len(places):
            navigators = self.lines(n_image_lines, len(places))
            self.phase = ghost_phase(navigators, self._sweeps[n_image_lines:], self.phase)

    def _load(self, places: np.ndarray) -> None:
        lines = self.frames.entries.take(places)
        self._block, self._sweeps = self._fetch(lines, self._block), lines["sweep"].astype(np.intp)

    def lines(self, first: int, stop: int) -> np.ndarray:
        """The loaded lines `first` to `stop`, transformed to (x, line, channel)."""
        hybrid = np.empty((self.readout.axis.size, stop - first, self.n_channels), np.complex64)
        self._fill(first, np.ones(stop - first, np.complex64), hybrid, 0)
        return hybrid

    def frame(self, cell: tuple[int, int, int], factors: np.ndarray, hybrid: np.ndarray) -> None:
        """Put the frame at `cell` (volume, average, partition) into the first rows of `hybrid`.

        `hybrid` is (x, line, channel), and `factors` multiply the lines of the whole volume.
        """
        places, count = self.frames.places(cell)
        start = places[0] - self.frames.volume(cell[0]).start
        factors = factors[start : start + count].astype(np.complex64, copy=False)
        line_bytes = SAMPLE_BYTES * self.n_channels * self.readout.n_samples
        n_at_once = max(1, _READ_BYTES // line_bytes)
        for first in range(0, count, n_at_once):
            stop = min(first + n_at_once, count)
            if first:
                self._load(places[first:stop])
            else:  # with the navigators
                self.read(np.concatenate([places[:stop], places[count:]]), stop, cell[0])
            self._fill(0, factors[first:stop], hybrid, first)

    def _fill(self, first: int, factors: np.ndarray, hybrid: np.ndarray, first_row: int) -> None:
        """Transform one loaded line for each of the `factors`, from `first` on, into `hybrid`."""
        (kernel, tables), block, some = (
            self._kernel,
            self._block,
            slice(first, first + len(factors)),
        )
        assert block is not None and first_row + len(factors) <= hybrid.shape[1]
        source = block.buffer, block.starts[some], block.stride, self.n_channels
        real_hybrid = hybrid.view(np.float32)
        kernel(source, self._sweeps[some], factors, self.phase, real_hybrid, first_row, *tables)


class FrameTransform:
    """Turns frames into images. It keeps its buffers, and the latest phase transforms."""

    def __init__(self, reader: LineTransform, axis: Axis, split: bool) -> None:
        self._reader, self._axis, self._split = reader, axis, split
        self._operators: dict[bytes, list[RowTransform]] = {}
        n_columns, n_channels = reader.readout.axis.size, reader.n_channels
        n_lines = int(np.diff(reader.frames.spans).max())
        # An odd number of rows keeps the columns apart in the cache.
        self._hybrid = aligned_complex((n_columns, max(n_lines, axis.size) | 1, n_channels))
        shape = n_columns, axis.size, 1 + split, n_channels
        # Each column of the image overwrites only columns of the hybrid that are done with. Sharing
        # their memory saves a trip through the cache.
        memory = aligned_complex(shape) if split else self._hybrid
        self._image = memory.ravel()[: prod(shape)].reshape(shape)

    def run(
        self, cell: tuple[int, int, int], factors: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        """The (voxel, value) image of the frame at `cell`: (volume, average, partition).

        `factors` multiply the lines of that whole volume. The image is valid until the next call,
        unless it goes into the contiguous array `out`.
        """
        reader, image = self._reader, self._image if out is None else out.reshape(self._image.shape)
        reader.frame(cell, factors, self._hybrid)
        lines = reader.frames.entries[slice(*reader.frames.spans[cell])]
        if (key := lines["row"].tobytes() + lines["sweep"].tobytes()) not in self._operators:
            if len(self._operators) > _MOST_OPERATORS:
                self._operators.clear()
            self._operators[key] = polarity_transforms(
                self._axis, reader.readout.sign, lines, self._split, reader.n_channels
            )
        for part, transform in enumerate(self._operators[key]):
            transform.apply(self._hybrid, image[:, :, part])
        return image.reshape(prod(image.shape[:2]), -1)
