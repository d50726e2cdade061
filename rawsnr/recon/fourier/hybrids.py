"""Hybrids: lines that are transformed along the readout, but not yet along the phase axis.

Multiband slices that lie no whole number of rows apart each need their own transform along the
phase axis. They can still share their hybrids, so that the lines are read only once.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rawsnr.noise.image import ImageNoise
from rawsnr.recon.fourier.images import FourierImages, require_sound
from rawsnr.recon.fourier.kernels import transform_columns
from rawsnr.recon.fourier.phase_encoding import PhaseEncoding, phase_encodings
from rawsnr.runtime.parallel import stop_if_cancelled
from rawsnr.runtime.simd import aligned, padded
from rawsnr.runtime.thread_buffer import ThreadBuffer

_BUFFER = ThreadBuffer()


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
        """The hybrids of the given volumes, in one table each that `_by_polarity` takes apart."""
        images, reader = self.images, self.images.reader()
        pairs = [encoding.pairs for encoding in self.encodings()]
        values = aligned((2 * self.shape[0] * sum(map(len, pairs)), reader.width))
        for volume in numbers:
            stop_if_cancelled()
            reader.read(*images.frames.places((volume, 0, 0)), volume)
            factors = images.line_factors(volume)
            for part_pairs, hybrid in zip(
                pairs, _by_polarity(values, self.shape[0], pairs), strict=True
            ):
                reader.fill(factors, part_pairs, hybrid)
                require_sound(images.name, hybrid[0], volume)
            values[:, 2 * images.n_channels :] = 0  # padding repeats the last channel
            yield values.view(np.complex64)


@dataclass(frozen=True, eq=False)
class PhaseTransform:
    """The step from hybrids to the images of one band. A further step must follow it."""

    source: Hybrids
    offset: float  # the band's voxel y shows in the collapsed image at y less this

    @cached_property
    def _encodings(self) -> list[PhaseEncoding]:
        """The phase transform of each polarity, for this band."""
        return self.source.encodings(self.offset)

    def apply(self, hybrids: np.ndarray) -> np.ndarray:
        """(volume, voxel, value) images from a stack of the tables that `Hybrids` gives."""
        images, encodings = self.source.images, self._encodings
        band_images = _BUFFER.take(
            (len(hybrids), *images.shape, len(encodings), 2 * images.n_channels)
        )
        terms = [
            aligned((4, encoding.waves.shape[1], padded(images.n_channels)))
            for encoding in encodings
        ]
        for values, image in zip(hybrids.view(np.float32), band_images, strict=True):
            parts = _by_polarity(
                values, images.shape[0], [encoding.pairs for encoding in encodings]
            )
            for part, (hybrid, encoding) in enumerate(zip(parts, encodings, strict=True)):
                transform_columns(hybrid, *encoding[1:], terms[part], image, part)
        return band_images.view(np.complex64).reshape(len(band_images), -1, images.n_values)

    def noise(self, before: ImageNoise) -> ImageNoise:
        """The noise of hybrids is stated as that of their images."""
        return before


def _by_polarity(values: np.ndarray, n_columns: int, pairs: list[np.ndarray]) -> list[np.ndarray]:
    """Views of a table of hybrids: each polarity's, as (x, sum and difference, pair, channel)."""
    parts = np.split(values, [2 * n_columns * len(part_pairs) for part_pairs in pairs[:-1]])
    return [part.reshape(n_columns, 2, -1, values.shape[1]) for part in parts]
