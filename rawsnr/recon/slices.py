"""Slices as streams of channel images with known noise, and the units that they come in."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Protocol

import numpy as np

from rawsnr.noise.image import ImageNoise
from rawsnr.recon.epi.ghost_fit import GhostPhase
from rawsnr.recon.epi.ghost_steps import PolarityMerge, unfolding_without_ghost
from rawsnr.recon.epi.image_ghost import needs_line, without_ghost
from rawsnr.recon.fourier.images import FourierImages
from rawsnr.recon.steps import Step
from rawsnr.recon.unfold.unfolders import GrappaUnfolder, Unfolder
from rawsnr.runtime.simd import ROWS

_UNFOLD_BYTES = 2**26


class Images(Protocol):
    """A slice before its steps: (voxel, value), or what its first step makes that of."""

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def n_values(self) -> int: ...
    def volumes(self, numbers: Iterable[int]) -> Iterator[np.ndarray]: ...


@dataclass(frozen=True, eq=False)
class Slice:
    """Picklable until `open`, which a task calls first."""

    images: Images
    noise: ImageNoise | None
    n_channels: int  # after all steps
    group: int  # slices that alias together share it
    example: int = 0  # a volume with signal
    unfolder: Unfolder | None = None
    steps: tuple[Step, ...] = ()
    lattice_moves: bool = False  # its source images then have no phase in common
    ghost: GhostPhase | None = None  # for its unfolding to take out

    @property
    def shape(self) -> tuple[int, int]:
        return self.images.shape

    @property
    def n_voxels(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def acceleration(self) -> int:
        return self.unfolder.place.geometry.lattice.factor if self.unfolder else 1

    @property
    def matrix_bytes(self) -> int:
        return 8 * self.n_voxels * self.n_channels * self.images.n_values * bool(self.unfolder)

    @property
    def working_bytes(self) -> int:
        """Roughly what streaming this slice takes."""
        image = 8 * self.n_voxels * self.images.n_values
        return 12 * image + self.matrix_bytes + 2 * _UNFOLD_BYTES * bool(self.unfolder)

    def open(self) -> "Slice":
        """The slice with its matrices built and its ghost corrected, if it needs that."""
        if self.ghost and isinstance(self.unfolder, GrappaUnfolder):
            opened = self.then(unfolding_without_ghost(self.unfolder, self.ghost))
        else:
            opened = self.then(self.unfolder.step()) if self.unfolder else self
        if not isinstance(self.images, FourierImages) or not needs_line(self.images):
            return opened
        # The straight line comes first, and is judged without what was fitted on top of it.
        steps = [step for step in opened.steps if not isinstance(step, PolarityMerge)]
        if self.ghost and self.unfolder:
            steps[-1] = self.unfolder.step()
        return replace(opened, images=without_ghost(self.images, self.example, steps))

    def then(self, step: Step) -> "Slice":
        return replace(self, steps=(*self.steps, step), noise=self.noise and step.noise(self.noise))

    def through_steps(self, images: np.ndarray) -> np.ndarray:
        """Channel images from (volume, voxel, value) source images."""
        return reduce(lambda data, step: step.apply(data), self.steps, images)

    def volumes(self, numbers: Sequence[int] | np.ndarray) -> Iterator[np.ndarray]:
        """Channel images as (voxel, channel). Each is valid until the next is asked for."""
        return (image for _, image in stream_unit([self], numbers))


def stream_unit(
    unit: Sequence[Slice], numbers: Sequence[int] | np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Open slices that share their source, which is read once: each one's place, and its images."""
    source = unit[0].images
    images = source.volumes(map(int, numbers))
    if len(unit) == 1 and not unit[0].steps:
        yield from ((0, image) for image in images)
        return
    room = min(5 * ROWS, _UNFOLD_BYTES // (8 * unit[0].n_voxels * source.n_values))
    size = max(1, min(len(numbers), room - room % ROWS or room))
    for count, image in enumerate(images):
        if not count:
            block = np.empty((size, *image.shape), np.complex64)
        block[count % size] = image
        if count % size + 1 == size or count + 1 == len(numbers):
            for place, each in enumerate(unit):
                yield from ((place, done) for done in each.through_steps(block[: count % size + 1]))


def units_of(slices: Sequence[Slice]) -> list[list[int]]:
    """The places of slices that alias together, and so are one task's work."""
    groups = dict.fromkeys(each.group for each in slices)
    return [[z for z, each in enumerate(slices) if each.group == group] for group in groups]
