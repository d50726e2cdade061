"""The channel images of one excitation, frame by frame."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.recon.fourier_kernels import (
    Source,
    Work,
    navigated_phase,
    transform_frame,
    transform_lines,
    workspace,
)
from rawsnr.recon.readout import PackedReadout, Readout
from rawsnr.recon.shots import shot_offsets
from rawsnr.runtime.parallel import stop_if_cancelled
from rawsnr.runtime.simd import FLOATS, aligned, padded
from rawsnr.sampling.axes import Axis
from rawsnr.sampling.frames import Frames
from rawsnr.scan.stores import Block, LineStore

# Squares of larger values overflow single precision; scanners write values near 1e-3.
_LARGEST_VALUE = 1e15
_MOST_OPERATORS = 64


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
    shift: float = 0.0  # a multiband shift to take out, in cycles per row
    split: bool = False  # each voxel holds the channels of the forward lines, then of the reversed
    drift: np.ndarray | None = None  # a phase to take out of each image line
    ghosts: np.ndarray | None = None  # (volume, x): `ghost_turn`, in place of the navigators'

    @property
    def n_values(self) -> int:
        return self.n_channels * (1 + self.split)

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
        """What each line of a volume is multiplied by."""
        return self.turns(volume) * self.frames.entries["weight"][self.frames.volume(volume)]

    def turns(self, volume: int) -> np.ndarray:
        """The phases that align a volume's shots, and take out its shift and its drift."""
        own, shots = self.frames.volume(volume), self.frames.shots
        is_segmented = shots is not None and shots.per_volume > 1
        if not (is_segmented or self.shift or self.drift is not None):
            return np.ones(own.stop - own.start, np.complex64)
        angles = 2 * np.pi * self.shift * self.frames.entries["row"][own]
        if shots is not None and is_segmented:
            phase, rate = self.shot_offsets(volume)
            angles += phase + rate * shots.delay[own]
        return np.exp(-1j * (angles if self.drift is None else angles + self.drift[own])).astype(
            np.complex64
        )

    def shot_offsets(self, volume: int) -> tuple[np.ndarray, np.ndarray]:
        """For each line of a volume, its shot's phase and rate beside those of the other shots."""
        shots = self.frames.shots
        assert shots is not None
        numbers, of_line = np.unique(shots.of_line[self.frames.volume(volume)], return_inverse=True)
        places = shots.navigators[numbers]
        with np.errstate(all="ignore"):
            phase, rate = shot_offsets(
                self._lines(places.ravel(), 0, volume).reshape(*places.shape, -1)
            )
        return phase[of_line], rate[of_line]

    def hybrid(
        self, volume: int = 0, reach: float = np.inf, partitions: Iterable[int] = (0,)
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each partition, its rows near the centre, and those lines as (row, x, channel)."""
        turns, start, found = self.turns(volume), self.frames.volume(volume).start, []
        for partition in partitions:
            places, count = self.frames.places((volume, 0, partition))
            near = places[:count][np.abs(self.frames.entries["row"][places[:count]]) <= reach]
            lines = (
                self._lines(np.r_[near, places[count:]], len(places) - count, volume)
                if len(near)
                else np.zeros((0, self.shape[0], self.n_channels))
            )
            require(
                np.abs(lines).max(initial=0) < _LARGEST_VALUE,
                f"{self.name}: lines that calibrate it hold non-finite (NaN or infinite) or absurd "
                "samples. The file is damaged; export it again.",
            )
            found.append(
                (self.frames.entries["row"][near], lines * turns[near - start, None, None])
            )
        return found

    def ghost_turn(self, volume: int) -> np.ndarray:
        """The phase along x that ghost correction gives forward lines, and takes from reversed."""
        if self.ghosts is not None:
            return self.ghosts[volume] * self.readout.turn
        places, count = self.frames.places((volume, 0, 0))
        lines = self.frames.entries.take(places[count - 1 :])
        source = self.locate(lines, self.fetch(lines, None), self.operator(volume))
        return (
            navigated_phase(source, 1, workspace(source))[0]
            / self.readout.phase[0]
            * self.readout.turn
        )

    def _lines(self, places: np.ndarray, n_navigators: int, volume: int) -> np.ndarray:
        lines, count = self.frames.entries.take(places), len(places) - n_navigators
        source = self.locate(lines, self.fetch(lines, None), self.operator(volume))
        work = workspace(source)
        return transform_lines(source, 0, count, navigated_phase(source, count, work), work)

    @cached_property
    def _packed(self) -> PackedReadout:
        return self.readout.packed()

    def operator(self, volume: int) -> tuple[Any, ...]:
        """A volume's readout, as the kernels take it."""
        if self.ghosts is None:
            return tuple(self._packed)
        phase, turn = self._packed.phase.copy(), self.ghosts[volume]
        phase[::2] *= turn
        phase[1::2] *= turn.conj()
        return tuple(self._packed._replace(phase=phase))

    def fetch(self, lines: np.ndarray, reuse: Block | None) -> Block:
        shape = self.n_channels, self.readout.n_samples
        return self.store.fetch(lines["offset"], lines["corrected"], shape, reuse)

    def locate(self, lines: np.ndarray, block: Block, readout: tuple[Any, ...]) -> Source:
        sweeps = lines["sweep"].astype(np.intp)
        return block.buffer, block.starts, block.stride, self.n_channels, sweeps, readout


class _FrameTransform:
    """Holds the buffers, and the phase-encoding operators of the latest sets of rows."""

    def __init__(self, images: FourierImages) -> None:
        self._images = images
        self._block: Block | None = None
        self._operators: dict[bytes, list[tuple[np.ndarray, ...]]] = {}
        self._work: Work | None = None
        self._buffer = np.empty(0, np.float32)
        self._both = np.empty(
            (prod(images.shape) * images.split, 2, images.n_channels), np.complex64
        )

    def run(self, cell: tuple[int, int, int], factors: np.ndarray) -> np.ndarray:
        images = self._images
        places, count = images.frames.places(cell)
        lines, start = (
            images.frames.entries.take(places),
            places[0] - images.frames.volume(cell[0]).start,
        )
        self._block = images.fetch(lines, self._block)
        rows, sides = lines["row"][:count], lines["sweep"][:count] % 2 * images.split
        if (key := (2 * rows + sides).tobytes()) not in self._operators:
            if len(self._operators) > _MOST_OPERATORS:
                self._operators.clear()
            chosen = [np.flatnonzero(sides == side) for side in range(1 + images.split)]
            self._operators[key] = [self._prepare(rows, each) for each in chosen]
        source = images.locate(lines, self._block, images.operator(cell[0]))
        work = self._work = self._work or workspace(source)
        phase, own = navigated_phase(source, count, work), factors[start : start + count]
        for side, (pairs, waves, hybrid, image, terms) in enumerate(self._operators[key]):
            transform_frame(source, phase, own, pairs, waves, hybrid, image, *work, terms)
            values = image.view(np.complex64).reshape(-1, images.n_channels)
            if not images.split:
                return values
            self._both[:, side] = values
        return self._both.reshape(len(self._both), -1)

    def _prepare(self, rows: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, ...]:
        images, axis, rows = self._images, self._images.phase_axis, rows[chosen]
        distances, pair = np.unique(np.abs(rows) if len(rows) else [0], return_inverse=True)
        pairs = np.full((len(distances), 2), -1)
        pairs[pair[: len(rows)], (rows < 0).astype(int)] = chosen
        # Positions 0, -1, -2, ... all lie on the grid; their conjugates are those at +y.
        waves = axis.transform(distances, images.readout.sign)[axis.size // 2 :: -1].conj()
        # Each image column overwrites only columns of the hybrid that are done with. Sharing one
        # buffer saves a trip through the cache.
        hybrid = images.shape[0], 2, len(distances), padded(images.n_channels)
        image = *images.shape, 2 * images.n_channels
        size = -(-max(prod(hybrid), prod(image)) // FLOATS) * FLOATS
        if len(self._buffer) < size:
            self._buffer = aligned((size,))
        shared = self._buffer[:size]
        parts = shared[-prod(hybrid) :].reshape(hybrid), shared[: prod(image)].reshape(image)
        terms = aligned((2, len(waves), hybrid[3]))
        return pairs, np.array([waves.real, waves.imag], np.float32), *parts, terms
