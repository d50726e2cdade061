"""The channel images of one excitation, frame by frame."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from rawsnr.errors import RawSnrError
from rawsnr.recon.fourier_kernels import Source, navigated_phase, transform_frame, transform_lines
from rawsnr.recon.readout import Readout
from rawsnr.recon.shots import shot_offsets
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
    ghost_known: bool = False  # and corrected in the readout

    @property
    def shape(self) -> tuple[int, int]:
        return self.readout.axis.size, self.phase_axis.size

    @property
    def n_volumes(self) -> int:
        return len(self.frames.spans)

    def volumes(self, numbers: Iterable[int]) -> Iterator[np.ndarray]:
        """Images as (voxel, channel), of each partition in turn. Each is valid until the next."""
        transform = _FrameTransform(self)
        _, n_averages, n_partitions, _ = self.frames.spans.shape
        for volume in numbers:
            factors = self.factors(volume)
            for partition in range(n_partitions):
                stop_if_cancelled()
                image = transform.run((volume, 0, partition), factors)
                image = image.copy() if n_averages > 1 else image
                for average in range(1, n_averages):
                    if np.ptp(self.frames.spans[volume, average, partition]):
                        image += transform.run((volume, average, partition), factors)
                # Every sample reaches every voxel of its channel, so one voxel tells.
                if not np.vdot(image[0], image[0]).real < _LARGEST_VALUE**2:
                    raise RawSnrError(
                        f"{self.name}: volume {volume + 1} holds non-finite (NaN or infinite) or "
                        "absurd samples. The file is damaged; export it again."
                    )
                yield image

    def factors(self, volume: int) -> np.ndarray:
        """What each line of a volume is multiplied by: its weight, and its shot's alignment."""
        own, shots = self.frames.volume(volume), self.frames.shots
        factors = self.frames.entries["weight"][own].astype(np.complex64)
        if shots is not None and shots.per_volume > 1:
            numbers, of_line = np.unique(shots.of_line[own], return_inverse=True)
            places = shots.navigators[numbers]
            with np.errstate(all="ignore"):
                phase, rate = shot_offsets(
                    self._lines(places.ravel(), 0).reshape(*places.shape, -1)
                )
            factors *= np.exp(-1j * (phase[of_line] + rate[of_line] * shots.delay[own]))
        return factors

    def hybrid(self) -> np.ndarray:
        """The first frame, transformed along the readout only: (row, x, channel)."""
        places, count = self.frames.places((0, 0, 0))
        return self._lines(places, len(places) - count) * self.factors(0)[:count, None, None]

    def by_polarity(self, volume: int, partition: int) -> list[np.ndarray]:
        """A frame's (voxel, channel) image from its forward lines, and from its reversed ones."""
        transform, factors = _FrameTransform(self), self.factors(volume)
        backward = self.frames.entries["sweep"][self.frames.volume(volume)] % 2
        cell = volume, 0, partition
        return [transform.run(cell, factors * (backward == each)).copy() for each in (0, 1)]

    def _lines(self, places: np.ndarray, n_navigators: int) -> np.ndarray:
        lines, count = self.frames.entries.take(places), len(places) - n_navigators
        source = self.locate(lines, self.fetch(lines, None), tuple(self.readout.packed()))
        return transform_lines(source, slice(0, count), navigated_phase(source, count))

    def fetch(self, lines: np.ndarray, reuse: Block | None) -> Block:
        shape = self.n_channels, self.readout.n_samples
        return self.store.fetch(lines["offset"], lines["corrected"], shape, reuse)

    def locate(self, lines: np.ndarray, block: Block, readout: tuple[Any, ...]) -> Source:
        sweeps = lines["sweep"].astype(np.intp)
        return block.buffer, block.starts, block.stride, self.n_channels, sweeps, readout


class _FrameTransform:
    """Holds the buffers, and the phase-encoding operator of the latest set of rows."""

    def __init__(self, images: FourierImages) -> None:
        self._images = images
        self._readout = tuple(images.readout.packed())
        self._block: Block | None = None
        self._rows = b""

    def run(self, cell: tuple[int, int, int], factors: np.ndarray) -> np.ndarray:
        images = self._images
        places, count = images.frames.places(cell)
        lines, start = (
            images.frames.entries.take(places),
            places[0] - images.frames.volume(cell[0]).start,
        )
        self._block = images.fetch(lines, self._block)
        if self._rows != (rows := lines["row"][:count].tobytes()):
            self._rows = rows
            self._prepare(lines["row"][:count])
        source = images.locate(lines, self._block, self._readout)
        transform_frame(
            source,
            count,
            factors[start : start + count],
            self._pairs,
            self._waves,
            self._hybrid,
            self._image,
        )
        return self._image.view(np.complex64).reshape(-1, images.n_channels)

    def _prepare(self, rows: np.ndarray) -> None:
        images, axis = self._images, self._images.phase_axis
        distances, pair = np.unique(np.abs(rows), return_inverse=True)
        self._pairs = np.full((len(distances), 2), -1)
        self._pairs[pair, (rows < 0).astype(int)] = np.arange(len(rows))
        # Positions 0, -1, -2, ... all lie on the grid; their conjugates are those at +y.
        waves = axis.transform(distances, images.readout.sign)[axis.size // 2 :: -1].conj()
        self._waves = np.array([waves.real, waves.imag], np.float32)
        # Each image column overwrites only columns of the hybrid that are done with. Sharing one
        # buffer saves a trip through the cache.
        hybrid = images.shape[0], 2, len(distances), padded(images.n_channels)
        image = *images.shape, 2 * images.n_channels
        shared = aligned((-(-max(prod(hybrid), prod(image)) // FLOATS) * FLOATS,))
        self._hybrid = shared[-prod(hybrid) :].reshape(hybrid)
        self._image = shared[: prod(image)].reshape(image)
