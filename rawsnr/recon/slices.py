"""The unit of work: one slice of one run, as a stream of channel images with known noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rawsnr.errors import require
from rawsnr.noise.image import ImageNoise
from rawsnr.recon.fourier import FourierImages
from rawsnr.recon.grappa import calibrate, unfold
from rawsnr.recon.slab import StagedImages
from rawsnr.recon.unguided import without_ghost

_UNFOLD_BYTES = 2**26


@dataclass(frozen=True, eq=False)
class Slice:
    """Picklable until `open`, which a task calls first."""

    images: FourierImages | StagedImages
    noise: ImageNoise | None
    acceleration: int = 1
    reference: FourierImages | None = None
    example: int = 0  # a volume with signal
    unfolding: np.ndarray | None = None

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
        return replace(opened, images=without_ghost(self.images, self.example, 0, opened.unfolding))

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
        noise = None if self.noise is None else replace(self.noise, unfolding=unfolding)
        return replace(self, noise=noise, unfolding=unfolding)

    def volumes(self, numbers: Sequence[int] | np.ndarray) -> Iterator[np.ndarray]:
        """Channel images as (voxel, channel). Each is valid until the next is asked for."""
        images = self.images.volumes(map(int, numbers))
        if self.reference is None:
            yield from images
            return
        assert self.unfolding is not None, "open() the slice first"
        size = max(1, min(len(numbers), 32, _UNFOLD_BYTES // (8 * self.n_voxels * self.n_channels)))
        block = np.empty((size, self.n_voxels, self.n_channels), np.complex64)
        for first in range(0, len(numbers), size):
            part = block[: len(numbers) - first]
            for target, image in zip(part, images, strict=False):
                target[:] = image
            unfold(self.unfolding, part)
            yield from part
