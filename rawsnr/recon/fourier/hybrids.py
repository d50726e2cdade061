"""Bands that lie no whole number of rows apart share all but the transform along the phase axis."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rawsnr.noise.image import ImageNoise
from rawsnr.recon.fourier.images import FourierImages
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
        return self.images.shape

    @property
    def n_values(self) -> int:
        return self.images.n_values

    def encodings(self, offset: float = 0) -> list[PhaseEncoding]:
        images = self.images
        lines = images.frames.entries[images.frames.volume(0)]
        return phase_encodings(images.phase_axis, images.readout.sign, lines, images.split, offset)

    def volumes(self, numbers: Iterable[int]) -> Iterator[np.ndarray]:
        images, reader = self.images, self.images.reader()
        pairs = [each.pairs for each in self.encodings()]
        values = aligned((2 * self.shape[0] * sum(map(len, pairs)), reader.width))
        for volume in numbers:
            stop_if_cancelled()
            reader.read(*images.frames.places((volume, 0, 0)), volume)
            factors = images.factors(volume)
            for own, hybrid in zip(pairs, _parts(values, self.shape[0], pairs), strict=True):
                reader.fill(factors, own, hybrid)
                images.require_sound(hybrid[0], volume)
            values[:, 2 * images.n_channels :] = 0  # padding repeats the last channel
            yield values.view(np.complex64)


@dataclass(frozen=True, eq=False)
class PhaseTransform:
    """The step from hybrids to the images of one band. A further step must follow it."""

    source: Hybrids
    offset: float  # the band's voxel y shows in the collapsed image at y less this

    @cached_property
    def _encodings(self) -> list[PhaseEncoding]:
        return self.source.encodings(self.offset)

    def apply(self, hybrids: np.ndarray) -> np.ndarray:
        images, encodings = self.source.images, self._encodings
        found = _BUFFER.take((len(hybrids), *images.shape, len(encodings), 2 * images.n_channels))
        terms = [aligned((4, each.waves.shape[1], padded(images.n_channels))) for each in encodings]
        for values, image in zip(hybrids.view(np.float32), found, strict=True):
            parts = _parts(values, images.shape[0], [each.pairs for each in encodings])
            for part, (hybrid, encoding) in enumerate(zip(parts, encodings, strict=True)):
                transform_columns(hybrid, *encoding[1:], terms[part], image, part)
        return found.view(np.complex64).reshape(len(found), -1, images.n_values)

    def noise(self, before: ImageNoise) -> ImageNoise:
        """The noise of hybrids is stated as that of their images."""
        return before


def _parts(values: np.ndarray, n_columns: int, pairs: list[np.ndarray]) -> list[np.ndarray]:
    parts = np.split(values, [2 * n_columns * len(each) for each in pairs[:-1]])
    return [each.reshape(n_columns, 2, -1, values.shape[1]) for each in parts]
