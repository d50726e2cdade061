"""The channel images of one excitation, frame by frame."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from rawsnr.errors import RawSnrError
from rawsnr.recon.kernels import Source, navigated_phase, transform_frame, transform_lines
from rawsnr.recon.readout import Readout
from rawsnr.runtime.parallel import stop_if_cancelled
from rawsnr.runtime.simd import FLOATS, aligned, padded
from rawsnr.sampling.axes import Axis
from rawsnr.sampling.frames import Frames
from rawsnr.scan.stores import Block, LineStore

# Squares of larger values overflow single precision; scanners write values near 1e-3.
_LARGEST_VALUE = 1e15


@dataclass(frozen=True, eq=False)
class FourierImages:
    """A picklable recipe for the zero-filled images of a slice, or of a slab's partitions."""

    name: str  # for messages
    store: LineStore
    frames: Frames
    readout: Readout
    phase_axis: Axis
    n_channels: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.readout.axis.size, self.phase_axis.size

    @property
    def n_volumes(self) -> int:
        return len(self.frames.spans)

    def volumes(self, numbers: Iterable[int], partition: int = 0) -> Iterator[np.ndarray]:
        """Images as (voxel, channel). Each is valid until the next is asked for."""
        transform = _FrameTransform(self)
        n_averages = self.frames.spans.shape[1]
        for volume in numbers:
            stop_if_cancelled()
            image = transform.run((volume, 0, partition))
            for average in range(1, n_averages):
                image = image.copy() + transform.run((volume, average, partition))
            # Every sample reaches every voxel of its channel, so one voxel tells.
            if not np.vdot(image[0], image[0]).real < _LARGEST_VALUE**2:
                raise RawSnrError(
                    f"{self.name}: volume {volume + 1} holds non-finite (NaN or infinite) or "
                    "absurd samples. The file is damaged; export it again."
                )
            yield image

    def hybrid(self) -> np.ndarray:
        """The first frame, transformed along the readout only: (row, x, channel)."""
        lines, count = self.frames.lines((0, 0, 0))
        source = self.locate(lines, self.fetch(lines, None), tuple(self.readout.packed()))
        return transform_lines(source, slice(0, count), navigated_phase(source, count))

    def fetch(self, lines: np.ndarray, reuse: Block | None) -> Block:
        shape = self.n_channels, self.readout.n_samples
        return self.store.fetch(lines["offset"], lines["corrected"], shape, reuse)

    def locate(self, lines: np.ndarray, block: Block, readout: tuple[Any, ...]) -> Source:
        polarities = lines["reversed"].astype(np.intp)
        return block.buffer, block.starts, block.stride, self.n_channels, polarities, readout


class _FrameTransform:
    """Holds the buffers, and the phase-encoding operator of the latest set of rows."""

    def __init__(self, images: FourierImages) -> None:
        self._images = images
        self._readout = tuple(images.readout.packed())
        self._block: Block | None = None
        self._rows: tuple[int, int] | None = None

    def run(self, cell: tuple[int, int, int]) -> np.ndarray:
        images = self._images
        lines, count = images.frames.lines(cell)
        self._block = images.fetch(lines, self._block)
        if self._rows != (rows := (int(lines["row"][0]), count)):
            self._rows = rows
            self._prepare(lines["row"][:count])
        source = images.locate(lines, self._block, self._readout)
        transform_frame(source, count, self._pairs, self._waves, self._hybrid, self._image)
        return self._image.view(np.complex64).reshape(-1, images.n_channels)

    def _prepare(self, rows: np.ndarray) -> None:
        images, axis = self._images, self._images.phase_axis
        distances, pair = np.unique(np.abs(rows), return_inverse=True)
        self._pairs = np.full((len(distances), 2), -1)
        self._pairs[pair, (rows < 0).astype(int)] = np.arange(len(rows))
        # Positions 0, -1, -2, ... all lie on the grid; their conjugates are those at +y.
        waves = axis.transform(distances, images.readout.sign)[axis.size // 2 :: -1].conj()
        self._waves = np.array([waves.real, waves.imag], np.float32) / images.frames.spans.shape[1]
        # Each image column overwrites only columns of the hybrid that are done with. Sharing one
        # buffer saves a trip through the cache.
        hybrid = images.shape[0], 2, len(distances), padded(images.n_channels)
        image = *images.shape, 2 * images.n_channels
        shared = aligned((-(-max(prod(hybrid), prod(image)) // FLOATS) * FLOATS,))
        self._hybrid = shared[-prod(hybrid) :].reshape(hybrid)
        self._image = shared[: prod(image)].reshape(image)
