"""Hybrids: lines that are transformed along the readout, but not yet along the phase axis.

Multiband slices that lie no whole number of rows apart each need their own transform along the
phase axis. They can still share their hybrids, so that the lines are read only once.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from rawsnr.matrix_field import ALL
from rawsnr.noise.image import ImageNoise
from rawsnr.recon.fourier.images import FourierImages, require_sound
from rawsnr.recon.fourier.row_transform import RowTransform, polarity_transforms
from rawsnr.runtime.cached import cached_property
from rawsnr.runtime.parallel import stop_if_cancelled
from rawsnr.runtime.simd import aligned_complex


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

    @cached_property
    def lines(self) -> np.ndarray:
        """The entries of one volume."""
        return self.images.frames.entries[self.images.frames.volume(0)]

    def volumes(self, numbers: Iterable[int]) -> Iterator[np.ndarray]:
        """The hybrids of the given volumes as (x × line, channel). Each is valid until the next."""
        images, reader = self.images, self.images.reader()
        hybrid = aligned_complex((self.shape[0], len(self.lines), images.n_channels))
        for volume in numbers:
            stop_if_cancelled()
            reader.frame((volume, 0, 0), images.line_factors(volume), hybrid)
            require_sound(images.name, hybrid[0], volume)
            yield hybrid.reshape(-1, images.n_channels)


@dataclass(frozen=True)
class PhaseTransform:
    """The step from hybrids to the images of one band. Bands with one offset have equal steps."""

    source: Hybrids
    offset: float  # the band's voxel y shows in the collapsed image at y less this

    @cached_property
    def _transforms(self) -> list[RowTransform]:
        """The phase transform of each polarity that is kept apart."""
        images, lines = self.source.images, self.source.lines
        return polarity_transforms(
            images.phase_axis,
            images.readout.sign,
            lines,
            images.split,
            images.n_channels,
            self.offset,
        )

    def apply(self, hybrids: np.ndarray, voxels: slice = ALL) -> np.ndarray:
        """(volume, voxel, value) images from the same columns of some volumes' hybrids."""
        images, transforms = self.source.images, self._transforms
        columns = hybrids.reshape(-1, len(self.source.lines), images.n_channels)
        shape = len(columns), images.shape[1], len(transforms), images.n_channels
        band_images = aligned_complex(shape)
        for part, transform in enumerate(transforms):
            transform.apply(columns, band_images[:, :, part])
        return band_images.reshape(len(hybrids), -1, images.n_values)

    def noise(self, before: ImageNoise) -> ImageNoise:
        """The noise of hybrids is stated as that of their images."""
        return before
