"""The gridded channel images of one excitation, frame by frame."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from rawsnr.recon.fourier.apodisation import hann
from rawsnr.recon.fourier.images import require_sound
from rawsnr.recon.gridding.transform import GridTransform
from rawsnr.runtime.parallel import stop_if_cancelled
from rawsnr.sampling.frames import Frames
from rawsnr.sampling.noncartesian.coverage import Coverage, Samples
from rawsnr.scan.stores import LineStore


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
    n_threads: int = 1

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
        transform = GridTransform(self.shape, self.sign, self.n_channels, self.n_threads)
        planes = np.empty((self.n_channels, *self.shape), np.complex64)
        image = np.empty((*self.shape, self.n_channels), np.complex64)
        line_shape, block, placed = (self.n_channels, self.n_samples), None, b""
        for volume in numbers:
            for partition in range(self.frames.spans.shape[2]):
                stop_if_cancelled()
                if (courses := self.courses(volume, partition)) != placed:
                    k, weights = self.samples(volume, partition)
                    transform.place(k)
                    if len(courses) != len(placed):
                        weighted = np.empty((self.n_channels, *k.shape), np.complex64)
                    placed = courses
                lines = self.frames.entries[self.frames.of_all_averages(volume, partition)]
                block = self.store.fetch(lines["offset"], lines["corrected"], line_shape, block)
                with np.errstate(all="ignore"):  # damaged samples get their error below
                    for index, line_weights in enumerate(weights.astype(np.complex64)):
                        line = block.line(index, *line_shape)[:, self.coverage.window]
                        np.multiply(line, line_weights, out=weighted[:, index])
                transform.images(weighted.reshape(self.n_channels, -1), planes)
                for x in range(self.shape[0]):  # a row at a time stays in the cache
                    image[x] = planes[:, x].T
                # Every sample reaches every voxel of its channel, so one voxel tells.
                require_sound(self.name, image[0, 0], volume)
                yield image.reshape(-1, self.n_channels)
