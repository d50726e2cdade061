"""The gridded channel images of one excitation, frame by frame."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rawsnr.recon.fourier.apodisation import hann
from rawsnr.recon.fourier.images import require_sound
from rawsnr.recon.gridding.transform import GridTransform
from rawsnr.runtime.parallel import stop_if_cancelled
from rawsnr.sampling.frames import Frames
from rawsnr.sampling.noncartesian.coverage import Coverage, Samples
from rawsnr.scan.stores import Block, LineStore


@dataclass(frozen=True, eq=False)
class GriddedImages:
    """A picklable recipe for the images of a slice, or of a stack's partitions."""

    name: str  # for messages
    store: LineStore
    frames: Frames
    coverage: Coverage
    shape: tuple[int, int]  # voxels along the read and the phase axis
    sign: int  # of the exponent from k-space to the image
    n_channels: int
    n_samples: int  # of a stored line
    is_filtered: bool = False  # by a Hann window
    n_threads: int = 1  # that share the channels

    @property
    def n_values(self) -> int:
        """Values per voxel: the channels."""
        return self.n_channels

    @property
    def n_volumes(self) -> int:
        """The number of volumes that it can give."""
        return len(self.frames.spans)

    def courses(self, volume: int, partition: int) -> bytes:
        """A key that frames share only if they have the same `samples`."""
        return self.coverage.trajectory.courses[self.frames.lines_of(volume, partition)].tobytes()

    def samples(self, volume: int, partition: int) -> Samples:
        """A frame's positions in k-space, and all that its samples are multiplied by.

        The image has the scale that a Cartesian scan without oversampling gives the same signal.
        """
        k, weights = self.coverage.samples(self.frames.lines_of(volume, partition))
        weights = weights * (self.shape[0] * self.shape[1]) ** -0.5
        if self.is_filtered:
            weights = weights * hann(k.real / self.shape[0]) * hann(k.imag / self.shape[1])
        return Samples(k, weights)

    def volumes(self, numbers: Iterable[int]) -> Iterator[np.ndarray]:
        """Images as (voxel, channel), of each partition in turn. Each is valid until the next."""
        image = np.empty((*self.shape, self.n_channels), np.complex64)
        limits = np.linspace(0, self.n_channels, min(self.n_threads, self.n_channels) + 1)
        groups = [_ChannelGroup(self, slice(*pair)) for pair in pairwise(limits.astype(int))]
        line_shape, block, last_courses = (self.n_channels, self.n_samples), None, b""
        with ThreadPoolExecutor(len(groups)) as pool:
            for volume in numbers:
                for partition in range(self.frames.spans.shape[2]):
                    stop_if_cancelled()
                    if (courses := self.courses(volume, partition)) != last_courses:
                        samples, last_courses = self.samples(volume, partition), courses
                    lines = self.frames.entries[self.frames.of_all_averages(volume, partition)]
                    block = self.store.fetch(lines["offset"], lines["corrected"], line_shape, block)
                    others = [
                        pool.submit(group.grid, block, samples, image) for group in groups[1:]
                    ]
                    groups[0].grid(block, samples, image)
                    for other in others:
                        other.result()
                    # Every sample reaches every voxel of its channel, so one voxel tells.
                    require_sound(self.name, image[0, 0], volume)
                    yield image.reshape(-1, self.n_channels)


class _ChannelGroup:
    """Grids some channels of frame after frame. It keeps its transform and its buffers."""

    def __init__(self, images: GriddedImages, channels: slice) -> None:
        self._images, self._channels = images, channels
        count = channels.stop - channels.start
        self._transform = GridTransform(images.shape, images.sign, count)
        self._planes = np.empty((count, *images.shape), np.complex64)
        self._placed: Samples | None = None

    def grid(self, block: Block, samples: Samples, image: np.ndarray) -> None:
        """Write its channels of the (x, y, channel) `image`, from the lines in `block`."""
        images, count = self._images, len(self._planes)
        if samples is not self._placed:
            self._transform.place(samples.k)
            if self._placed is None or self._placed.k.shape != samples.k.shape:
                self._weighted = np.empty((count, *samples.k.shape), np.complex64)
            self._placed = samples
        with np.errstate(all="ignore"):  # damaged samples get their error later
            for index, weights in enumerate(samples.weights.astype(np.complex64)):
                line = block.line(index, images.n_channels, images.n_samples)
                used = line[self._channels, images.coverage.window]
                np.multiply(used, weights, out=self._weighted[:, index])
        self._transform.images(self._weighted.reshape(count, -1), self._planes)
        for x in range(len(image)):  # a row at a time stays in the cache
            image[x, :, self._channels] = self._planes[:, x].T
