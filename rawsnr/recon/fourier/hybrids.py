"""Hybrids: lines that are transformed along the readout, but not yet along the phase axis.

Multiband slices that lie no whole number of rows apart each need their own transform along the
phase axis. They can still share their hybrids, so that the lines are read only once.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from rawsnr.matrix_field import ALL
from rawsnr.noise.image import ImageNoise
from rawsnr.recon.fourier.images import FourierImages, require_sound
from rawsnr.recon.fourier.kernels import transform_columns
from rawsnr.recon.fourier.phase_encoding import PhaseEncoding, phase_encodings
from rawsnr.runtime.cached import cached_property
from rawsnr.runtime.parallel import stop_if_cancelled
from rawsnr.runtime.simd import aligned


@dataclass(frozen=True, eq=False)
class Hybrids:
    """The lines of images, transformed along the readout. Every volume must have the same rows."""

    images: FourierImages

    @property
    def shape(self) -> tuple[int, int]:
        """That of the images: voxels along the read and the phase axis."""
        return self.images.shape

    @property
    def n_values(self) -> int:
        """The values in each voxel of the images."""
        return self.images.n_values

    def encodings(self, offset: float = 0) -> list[PhaseEncoding]:
        """The phase transform of each polarity that is kept apart, moved by `offset` voxels."""
        images = self.images
        lines = images.frames.entries[images.frames.volume(0)]
        return phase_encodings(images.phase_axis, images.readout.sign, lines, images.split, offset)

    def volumes(self, numbers: Iterable[int]) -> Iterator[np.ndarray]:
        """The hybrids of the given volumes as (x × line, channel), with the polarities in turn."""
        images, reader, encodings = self.images, self.images.reader(), self.encodings()
        *first_lines, n_lines = _first_lines(encodings)
        hybrid = aligned((self.shape[0], n_lines, reader.width))
        for volume in numbers:
            stop_if_cancelled()
            reader.read(*images.frames.places((volume, 0, 0)), volume)
            factors = images.line_factors(volume)
            for encoding, first_line in zip(encodings, first_lines, strict=True):
                reader.fill(factors, encoding.pairs, hybrid, first_line)
            require_sound(images.name, hybrid[0], volume)
            hybrid[..., 2 * images.n_channels :] = 0  # padding repeats the last channel
            yield hybrid.view(np.complex64).reshape(-1, reader.width // 2)


@dataclass(frozen=True, eq=False)
class PhaseTransform:
    """The step from hybrids to the images of one band. A further step must follow it."""

    source: Hybrids
    offset: float  # the band's voxel y shows in the collapsed image at y less this

    @cached_property
    def _encodings(self) -> list[PhaseEncoding]:
        """The phase transform of each polarity, for this band."""
        return self.source.encodings(self.offset)

    def apply(self, hybrids: np.ndarray, voxels: slice = ALL) -> np.ndarray:
        """(volume, voxel, value) images from the same columns of some volumes' hybrids."""
        images, encodings = self.source.images, self._encodings
        *first_lines, n_lines = _first_lines(encodings)
        columns = np.ascontiguousarray(hybrids).view(np.float32)
        columns = columns.reshape(-1, n_lines, columns.shape[2])
        shape = len(columns), images.shape[1], len(encodings), 2 * images.n_channels
        band_images = aligned(shape)
        for part, (encoding, first_line) in enumerate(zip(encodings, first_lines, strict=True)):
            terms = aligned((4, encoding.waves.shape[1], columns.shape[2]))
            transform_columns(columns, first_line, *encoding[1:], terms, band_images, part)
        return band_images.view(np.complex64).reshape(len(hybrids), -1, images.n_values)

    def noise(self, before: ImageNoise) -> ImageNoise:
        """The noise of hybrids is stated as that of their images."""
        return before


def _first_lines(encodings: list[PhaseEncoding]) -> list[int]:
    """Where each polarity's lines start in a hybrid, and then the number of all its lines."""
    return [*accumulate((2 * len(encoding.pairs) for encoding in encodings), initial=0)]
