"""3D scans: after the partition transform, each slice is read like a 2D one."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from rawsnr.recon.fourier.row_transform import row_transform
from rawsnr.recon.slices import Images
from rawsnr.runtime.parallel import Workers, stop_if_cancelled
from rawsnr.runtime.scratch import Scratch
from rawsnr.runtime.simd import aligned_complex
from rawsnr.sampling.axes import Axis

_PART_VALUES = 2**22
_SPARE = 32  # values after each plane, which keep the planes apart in the cache


class Partitions(Images, Protocol):
    """Images whose `volumes` yields one image for each partition of a slab."""

    @property
    def n_volumes(self) -> int:
        """The number of volumes that it can give."""


@dataclass(frozen=True, eq=False)
class StagedImages:
    """The images of the slice at `index` of a slab, in a scratch file."""

    scratch: Scratch  # (volume, partition or slice, voxel × channel)
    index: int
    shape: tuple[int, int]
    n_values: int

    def volumes(self, numbers: Iterable[int]) -> Iterator[np.ndarray]:
        """The given volumes as (voxel, channel) images."""
        for volume in numbers:
            stop_if_cancelled()
            yield self.scratch.read((volume, self.index)).reshape(-1, self.n_values)


@dataclass(frozen=True, eq=False)
class PartitionTransform:
    """Takes a slab's partitions to its slices, a part of the image at a time."""

    axis: Axis
    steps: np.ndarray  # each partition's distance from the centre, times the exponent's sign
    window: np.ndarray | None = None  # (partition,): weights

    @property
    def n_planes(self) -> int:
        """The room that it needs: the number of partitions or of slices, whichever is larger."""
        return max(len(self.steps), self.axis.size)

    def parts(self, n_values: int) -> list[slice]:
        """The pieces in which an image's values are transformed. Each spans a few columns."""
        size = max(1, _PART_VALUES // self.n_planes)
        return [slice(first, min(first + size, n_values)) for first in range(0, n_values, size)]

    def empty(self, n_volumes: int, n_values: int) -> np.ndarray:
        """A (volume, plane, value) array for `apply`."""
        return aligned_complex((n_volumes, self.n_planes, n_values + _SPARE))[..., :n_values]

    def apply(self, values: np.ndarray) -> None:
        """Replace the partitions by the slices, in an array from `empty` or a part of one."""
        if self.window is not None:
            values[:, : len(self.steps)] *= self.window[:, None].astype(np.float32)
        partitions = np.arange(len(self.steps))
        row_transform(self.axis, self.steps, partitions, values.shape[2]).apply(values, values)


def stage_slab(
    slab: Partitions, transform: PartitionTransform, workers: Workers
) -> list[StagedImages]:
    """The slices of a slab, in a scratch file."""
    n_values = slab.shape[0] * slab.shape[1] * slab.n_values
    scratch = Scratch((slab.n_volumes, transform.n_planes, n_values), np.complex64)
    tasks = [
        partial(_write_slices, slab, transform, scratch, volume) for volume in range(slab.n_volumes)
    ]
    workers.run("Partition transform", tasks, 48 * n_values + 24 * _PART_VALUES)
    return [StagedImages(scratch, z, slab.shape, slab.n_values) for z in range(transform.axis.size)]


def _write_slices(
    slab: Partitions, transform: PartitionTransform, scratch: Scratch, volume: int
) -> None:
    """Write one volume's partitions to `scratch`, then replace them by its slices, in parts.

    `scratch` is (volume, partition or slice, value), where a value is a voxel's channel. A slab's
    `volumes` yields one image for each partition.
    """
    for partition, image in enumerate(slab.volumes([volume])):
        scratch.write((volume, partition), image)
    for part in transform.parts(scratch.shape[2]):
        values = transform.empty(1, part.stop - part.start)
        for partition in range(len(transform.steps)):
            values[0, partition] = scratch.read((volume, partition, part.start), values.shape[2:])
        transform.apply(values)
        for z in range(transform.axis.size):
            scratch.write((volume, z, part.start), values[0, z])
