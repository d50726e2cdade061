"""Slices as streams of channel images with known noise, and the units that they come in.

A unit is a set of slices that alias onto each other, such as a multiband group. They are made from
the same lines, so one task reads those lines once for all of them.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from rawsnr.matrix_field import VOLUMES_AT_ONCE
from rawsnr.noise.image import ImageNoise
from rawsnr.recon.steps import Step, Unfolding
from rawsnr.recon.unfold.aliases import aliased_signals
from rawsnr.recon.unfold.unfolders import Unfolder
from rawsnr.runtime.simd import aligned_complex

_BLOCK_BYTES = 100 * 2**20  # of the volumes that go through the steps together
_STRIP_BYTES = 2**19  # of the columns of those that do so together, within the cache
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
    def working_bytes(self) -> int:
        """Roughly the memory that streaming this slice takes."""
        image_bytes = _COMPLEX_BYTES * self.n_voxels * self.images.n_values
        block_bytes = 2 * _BLOCK_BYTES if self.unfolder else 0
        return 12 * image_bytes + self.matrix_bytes + block_bytes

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

    def through_steps(self, strips: np.ndarray) -> np.ndarray:
        """(volume, voxel, channel) images from source images as (strip, volume, voxel, value).

        The strips are equally many columns each. One goes through all steps before the next does.
        """
        n_voxels = self.n_voxels // len(strips)
        for index, images in enumerate(strips):
            voxels = slice(index * n_voxels, (index + 1) * n_voxels)
            for step in self.steps:
                images = step.apply(images, voxels)
            if self.combine:
                images = self.combine(images)[..., None]
            if not index:
                whole = np.empty((len(images), self.n_voxels, images.shape[2]), np.complex64)
            whole[:, voxels] = images
        return whole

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
    for block in _blocks(unit[0], numbers):
        for index, member in enumerate(unit):
            yield from ((index, image) for image in member.through_steps(block))


def _blocks(member: Slice, numbers: Sequence[int] | np.ndarray) -> Iterator[np.ndarray]:
    """A slice's source images as (strip, volume, voxel, value), each valid until the next."""
    for count, image in enumerate(member.images.volumes(map(int, numbers))):
        if count == 0:
            block = _empty_block(image, member.shape[0], len(numbers))
            n_strips, block_size = block.shape[:2]
        block[:, count % block_size] = image.reshape(n_strips, -1, image.shape[1])
        n_filled = count % block_size + 1
        if n_filled == block_size or count + 1 == len(numbers):
            yield block[:, :n_filled]


def _empty_block(image: np.ndarray, n_columns: int, n_volumes: int) -> np.ndarray:
    """Room for some of `n_volumes` source images, as (strip, volume, voxel, value)."""
    size = max(1, min(20 * VOLUMES_AT_ONCE, _BLOCK_BYTES // image.nbytes))
    if size > VOLUMES_AT_ONCE:
        size -= size % VOLUMES_AT_ONCE
    size = min(size, n_volumes)
    least = min(n_columns, size * image.nbytes // _STRIP_BYTES)
    n_strips = next(n for n in range(max(1, least), n_columns + 1) if n_columns % n == 0)
    return aligned_complex((n_strips, size, len(image) // n_strips, image.shape[1]))


def units_of(slices: Sequence[Slice]) -> list[list[int]]:
    """For each unit, the indices in `slices` of its members."""
    members: dict[int, list[int]] = {}
    for z, member in enumerate(slices):
        members.setdefault(member.group, []).append(z)
    return list(members.values())
