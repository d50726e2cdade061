"""Slices as streams of channel images with known noise, and the units that they come in."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from rawsnr.errors import require
from rawsnr.noise.image import ImageNoise
from rawsnr.recon.fourier import FourierImages
from rawsnr.recon.grappa import calibrate
from rawsnr.recon.image_ghost import without_ghost
from rawsnr.recon.slab import StagedImages
from rawsnr.recon.steps import Step, Unfolding

_UNFOLD_BYTES = 2**26


@dataclass(frozen=True, eq=False)
class Slice:
    """Picklable until `open`, which a task calls first."""

    images: FourierImages | StagedImages
    noise: ImageNoise | None
    acceleration: int = 1
    reference: FourierImages | None = None
    example: int = 0  # a volume with signal
    steps: tuple[Step, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.images.shape

    @property
    def n_voxels(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def n_channels(self) -> int:
        return self.images.n_channels

    @property
    def working_bytes(self) -> int:
        """Roughly what streaming this slice takes."""
        image = 8 * self.n_voxels * self.n_channels
        return 12 * image + (self.acceleration > 1) * (image * self.n_channels + _UNFOLD_BYTES)

    def open(self) -> "Slice":
        """The slice with its GRAPPA kernel and its ghost calibrated, if it needs them."""
        opened = self._calibrated()
        if isinstance(self.images, StagedImages):
            return opened
        return replace(opened, images=without_ghost(self.images, self.example, 0, opened.steps))

    def _calibrated(self) -> "Slice":
        if self.reference is None:
            return self
        hybrid = without_ghost(self.reference, 0).hybrid()
        require(
            np.abs(hybrid).max() < 1e15,
            f"{self.reference.name}: its reference lines hold non-finite (NaN or infinite) "
            "samples. The file is damaged; export it again.",
        )
        whitener = None if self.noise is None else self.noise.whitener
        axis, sign = self.reference.phase_axis, self.reference.readout.sign
        unfolding = calibrate(hybrid.astype(complex), self.acceleration, axis, sign, whitener)
        return self.then(Unfolding(unfolding))

    def then(self, step: Step) -> "Slice":
        return replace(self, steps=(*self.steps, step), noise=self.noise and step.noise(self.noise))

    def volumes(self, numbers: Sequence[int] | np.ndarray) -> Iterator[np.ndarray]:
        """Channel images as (voxel, channel). Each is valid until the next is asked for."""
        return (image for _, image in stream_unit([self], numbers))


def stream_unit(
    unit: Sequence[Slice], numbers: Sequence[int] | np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Open slices that share their source, which is read once: each one's place, and its images."""
    source = unit[0].images
    images = source.volumes(map(int, numbers))
    if not unit[0].steps:
        yield from ((0, image) for image in images)
        return
    shape = unit[0].n_voxels, source.n_channels
    size = max(1, min(len(numbers), 32, _UNFOLD_BYTES // (8 * shape[0] * shape[1])))
    block = np.empty((size, *shape), np.complex64)
    for first in range(0, len(numbers), size):
        part = block[: len(numbers) - first]
        for target, image in zip(part, images, strict=False):
            target[:] = image
        for place, each in enumerate(unit):
            done = reduce(lambda data, step: step.apply(data), each.steps, part)
            yield from ((place, image) for image in done)


def units_of(slices: Sequence[Slice]) -> list[list[int]]:
    """The places of slices that alias together, and so are one task's work."""
    units: dict[int, list[int]] = {}
    for place, each in enumerate(slices):
        units.setdefault(id(each.images), []).append(place)
    return list(units.values())
