"""The channel images of one excitation, frame by frame."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.recon.epi.shots import shot_offsets
from rawsnr.recon.fourier.readout import Readout
from rawsnr.recon.fourier.transforms import FrameTransform, Ghosts, LineTransform
from rawsnr.runtime.parallel import stop_if_cancelled
from rawsnr.sampling.axes import Axis
from rawsnr.sampling.frames import Frames
from rawsnr.scan.stores import Block, LineStore

# Squares of larger values overflow single precision; scanners write values near 1e-3.
_LARGEST_VALUE = 1e15


def require_sound(name: str, values: np.ndarray, volume: int) -> None:
    """Raise an error that names scan and volume if `values` are not finite, or absurdly large."""
    if not np.vdot(values, values).real < _LARGEST_VALUE**2:
        raise RawSnrError(
            f"{name}: volume {volume + 1} holds non-finite (NaN or infinite) or absurd samples. "
            "The file is damaged; export it again."
        )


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
    ghosts: Ghosts | None = None  # in place of the navigators'

    @property
    def n_values(self) -> int:
        """Values per voxel: the channels, or twice that if the polarities are split."""
        return self.n_channels * (1 + self.split)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of voxels along the read and the phase axis."""
        return self.readout.axis.size, self.phase_axis.size

    @property
    def n_volumes(self) -> int:
        """The number of volumes that it can give."""
        return len(self.frames.spans)

    def volumes(self, numbers: Iterable[int]) -> Iterator[np.ndarray]:
        """Images as (voxel, channel), of each partition in turn. Each is valid until the next."""
        return self.partitions(numbers, range(self.frames.spans.shape[2]))

    def partitions(
        self, numbers: Iterable[int], indices: Sequence[int], out: np.ndarray | None = None
    ) -> Iterator[np.ndarray]:
        """Like `volumes`, but only the partitions at `indices` of each volume.

        They are made in their places in `out`, (volume, partition, voxel × value), if it is given.
        """
        reader, n_averages = self.reader(), self.frames.spans.shape[1]
        transform = FrameTransform(reader, self.phase_axis, self.split)
        for volume in numbers:
            factors = self.line_factors(volume)
            for partition in indices:
                stop_if_cancelled()
                place = None if out is None else out[volume, partition]
                image = transform.run((volume, 0, partition), factors, place)
                image = image.copy() if n_averages > 1 and out is None else image
                for average in range(1, n_averages):
                    if np.ptp(self.frames.spans[volume, average, partition]):
                        image += transform.run((volume, average, partition), factors)
                # Every sample reaches every voxel of its channel, so one voxel tells.
                require_sound(self.name, image[0], volume)
                yield image

    def line_factors(self, volume: int) -> np.ndarray:
        """(line,): what each line of a volume is multiplied by, its weight times its phasor."""
        return (
            self._line_phasors(volume) * self.frames.entries["weight"][self.frames.volume(volume)]
        )

    def _line_phasors(self, volume: int) -> np.ndarray:
        """(line,): unit factors that align a volume's shots and take out its shift and drift."""
        span, shots = self.frames.volume(volume), self.frames.shots
        is_segmented = shots is not None and shots.per_volume > 1
        if not (is_segmented or self.shift or self.drift is not None):
            return np.ones(span.stop - span.start, np.complex64)
        angles = 2 * np.pi * self.shift * self.frames.entries["row"][span]
        if shots is not None and is_segmented:
            phase, rate = self.shot_offsets(volume)
            angles += phase + rate * shots.delay[span]
        if self.drift is not None:
            angles = angles + self.drift[span]
        return np.exp(-1j * angles).astype(np.complex64)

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
        """A volume's lines within `reach` rows of the centre, transformed along the readout.

        For each partition it gives the numbers of the rows, and the lines as (row, x, channel).
        """
        turns, start = self._line_phasors(volume), self.frames.volume(volume).start
        by_partition = []
        for partition in partitions:
            places, count = self.frames.places((volume, 0, partition))
            central = places[:count][np.abs(self.frames.entries["row"][places[:count]]) <= reach]
            lines = (
                self._lines(np.r_[central, places[count:]], len(places) - count, volume)
                if len(central)
                else np.zeros((0, self.shape[0], self.n_channels))
            )
            require(
                np.abs(lines).max(initial=0) < _LARGEST_VALUE,
                f"{self.name}: lines that calibrate it hold non-finite (NaN or infinite) or absurd "
                "samples. The file is damaged; export it again.",
            )
            by_partition.append(
                (self.frames.entries["row"][central], lines * turns[central - start, None, None])
            )
        return by_partition

    def signs(self, volume: int) -> np.ndarray:
        """For the lines of a volume's first frame: 1 if forward, −1 if reversed."""
        sweeps = self.frames.entries["sweep"][slice(*self.frames.spans[volume, 0, 0])]
        return np.where(sweeps % 2, -1, 1)

    def ghost_turn(self, volume: int, reader: LineTransform | None = None) -> np.ndarray:
        """(x,): the unit factor by which ghost correction multiplies a volume's forward lines.

        Reversed lines get its conjugate. Many calls are quicker if they share a `reader`.
        """
        if self.ghosts is not None:
            return self.ghosts(volume) * self.readout.turn
        places, n_image_lines = self.frames.places((volume, 0, 0))  # first average and partition
        reader = reader or self.reader()
        # Reading one image line with the navigators that follow it sets the reader's phase.
        reader.read(places[n_image_lines - 1 :], 1, volume)
        return reader.phase[0] / self.readout.phase[0] * self.readout.turn

    def _lines(self, places: np.ndarray, n_navigators: int, volume: int) -> np.ndarray:
        """The lines at `places` in the entries, transformed to (line, x, channel).

        The last `n_navigators` of them only correct the ghost of the others, and are left out.
        """
        reader, count = self.reader(), len(places) - n_navigators
        reader.read(places, count, volume)
        return np.ascontiguousarray(reader.lines(0, count).swapaxes(0, 1))

    def reader(self) -> LineTransform:
        """A new transform of its lines along the readout, with buffers for one thread."""
        return LineTransform(self.fetch, self.frames, self.readout, self.n_channels, self.ghosts)

    def fetch(self, lines: np.ndarray, reuse: Block | None) -> Block:
        """The raw samples of some entries of its frames, in the memory of `reuse` if it can."""
        shape = self.n_channels, self.readout.n_samples
        return self.store.fetch(lines["offset"], lines["corrected"], shape, reuse)
