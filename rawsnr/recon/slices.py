"""Slices as streams of channel images with known noise, and the units that they come in.

A unit is a set of slices that alias onto each other, such as a multiband group. They are made from
the same lines, so one task reads those lines once for all of them.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from rawsnr.noise.image import ImageNoise
from rawsnr.recon.blocks import BLOCK_BYTES, blocks
from rawsnr.recon.steps import Step, Unfolding
from rawsnr.recon.unfold.aliases import aliased_signals
from rawsnr.recon.unfold.unfolders import Unfolder

_COMPLEX_BYTES = 8


class Images(Protocol):
    """What a slice's steps start from, volume by volume."""

    @property
    def shape(self) -> tuple[int, int]:
        """The number of voxels along the read and the phase axis."""

    @property
    def n_values(self) -> int:
        """Values per voxel: the channels, or twice that if EPI polarities are kept apart."""

    def volumes(self, numbers: Iterable[int]) -> Iterator[np.ndarray]:
        """The given volumes as complex64 arrays, each valid until the next is asked for.

        They are (voxel, value) images, unless the slice's first step makes such images of them.
        Their first axis always runs through one column after another.
        """


@dataclass(frozen=True, eq=False)
class Slice:
    """Source images, the linear steps that make channel images of them, and the noise of those.

    It is small and picklable until `open` builds its matrices, so a task calls that first.
    """

    images: Images
    noise: ImageNoise | None  # after the steps so far
    n_channels: int  # after all steps
    group: int  # the slices of one unit have the same number
    example: int = 0  # a volume with signal
    unfolder: Unfolder | None = None
    steps: tuple[Step, ...] = ()
    lattice_moves: bool = False  # its source images then have no phase in common
    # If it is unfolded: the rows of k-space of each polarity that its images keep apart.
    acquired_rows: list[np.ndarray] = field(default_factory=list)
    other_bands: tuple[Unfolder, ...] = ()  # the unfolders of the slices excited with it
    # After the steps: (..., channel) to (...) values, which then stand in for the channels.
    combine: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The number of voxels along the read and the phase axis."""
        return self.images.shape

    @property
    def n_voxels(self) -> int:
        """The number of voxels in the slice."""
        return self.shape[0] * self.shape[1]

    @property
    def acceleration(self) -> int:
        """The factor R by which k-space is undersampled, not counting bands."""
        return self.unfolder.place.geometry.lattice.factor if self.unfolder else 1

    @property
    def leaves_out_air(self) -> bool:
        """Whether its images are set to zero outside the object."""
        return self.unfolder is not None and self.unfolder.leaves_out_air

    @property
    def matrix_bytes(self) -> int:
        """The size of its unfolding matrices, once it is open."""
        if self.unfolder is None:
            return 0
        n_matrices = self.shape[0] * self.unfolder.matrices_per_column
        return _COMPLEX_BYTES * n_matrices * self.n_channels * self.images.n_values

    @property
    def image_bytes(self) -> int:
        """The size of one source image."""
        return _COMPLEX_BYTES * self.n_voxels * self.images.n_values

    @property
    def working_bytes(self) -> int:
        """Roughly the memory that streaming this slice takes."""
        block_bytes = 2 * BLOCK_BYTES if self.unfolder else 0
        return 12 * self.image_bytes + self.matrix_bytes + block_bytes

    def open(self) -> "Slice":
        """The slice ready to stream: its unfolding matrices are built, and are its last step."""
        return self.then(self.unfolder.step()) if self.unfolder else self

    def then(self, step: Step) -> "Slice":
        """The slice with one more step, and with the noise that comes out of it."""
        return replace(self, steps=(*self.steps, step), noise=self.noise and step.noise(self.noise))

    def witness(self) -> "Slice | None":
        """If this open slice's unfolding also combines: the slice unfolded channel by channel.

        None if there is no such second unfolding.
        """
        if self.unfolder is None or self.unfolder.witness is None:
            return None
        return replace(self, steps=(*self.steps[:-1], self.unfolder.witness.step()))

    def aliased_signals(self, numbers: np.ndarray) -> np.ndarray:
        """(voxel, alias, channel): what this open slice keeps of each voxel that aliases onto it.

        It comes from the mean of the given volumes. A slice that is not folded has no aliases.
        """
        if self.unfolder is None or self.n_channels == 1:
            return np.zeros((self.n_voxels, 0, self.n_channels), np.complex64)
        unfolding = next(step for step in self.steps if isinstance(step, Unfolding))
        if self.lattice_moves:  # the aliases would cancel in a mean over different lattices
            numbers = numbers[(numbers - numbers[0]) % self.acceleration == 0]
        folded = replace(self, steps=self.steps[: self.steps.index(unfolding)])
        images = (image for _, image in stream_unit([folded], numbers))
        total = next(images).astype(complex)
        for image in images:
            total += image * np.exp(1j * np.angle(np.vdot(image, total)))  # without phase drift
        mean = total[unfolding.source_voxels] / len(numbers)
        return aliased_signals(self.unfolder, self.other_bands, unfolding.matrices, mean)

    def through_steps(self, image: np.ndarray) -> np.ndarray:
        """The (voxel, channel) image from one source image."""
        return np.asarray(_through_steps([self], image[None, None])[0][0])

    def volumes(self, numbers: Sequence[int] | np.ndarray) -> Iterator[np.ndarray]:
        """Channel images as (voxel, channel). Each is valid until the next is asked for."""
        return (image for _, image in stream_unit([self], numbers))


def stream_unit(
    unit: Sequence[Slice], numbers: Sequence[int] | np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Stream the given volumes of open slices that share their source images, reading them once.

    It yields a slice's index in `unit` with a (voxel, channel) image. The slices take turns, a few
    volumes at a time, and each slice's volumes come in order.
    """
    if len(unit) == 1 and not unit[0].steps:
        for image in unit[0].images.volumes(map(int, numbers)):
            yield 0, image
        return
    # Slices that give one value per voxel have room to go through the steps together.
    are_small = all(member.combine or member.n_channels == 1 for member in unit)
    turns = [range(len(unit))] if are_small else [range(i, i + 1) for i in range(len(unit))]
    sources = unit[0].images.volumes(map(int, numbers))
    for block in blocks(sources, unit[0].shape[0], len(numbers)):
        for indices in turns:
            results = _through_steps([unit[index] for index in indices], block)
            for index, images in zip(indices, results, strict=True):
                yield from ((index, image) for image in images)


def _through_steps(members: list[Slice], block: np.ndarray) -> list[np.ndarray]:
    """Each slice's (volume, voxel, channel) images, from a (strip, volume, voxel, value) block.

    A strip goes through all steps before the next does. A first step that is equal for several
    slices is made once.
    """
    n_voxels, results = members[0].n_voxels // len(block), []
    for number, strip in enumerate(block):
        voxels = slice(number * n_voxels, (number + 1) * n_voxels)
        after_first: dict[Step, np.ndarray] = {}
        for index, member in enumerate(members):
            images = strip
            for step in member.steps[:1]:
                if step not in after_first:
                    after_first[step] = step.apply(strip, voxels)
                images = after_first[step]
            for step in member.steps[1:]:
                images = step.apply(images, voxels)
            if member.combine:
                images = member.combine(images)[..., None]
            if not number:
                results.append(
                    np.empty((len(images), member.n_voxels, images.shape[2]), np.complex64)
                )
            results[index][:, voxels] = images
    return results


def units_of(slices: Sequence[Slice]) -> list[list[int]]:
    """For each unit, the indices in `slices` of its members."""
    members: dict[int, list[int]] = {}
    for z, member in enumerate(slices):
        members.setdefault(member.group, []).append(z)
    return list(members.values())
