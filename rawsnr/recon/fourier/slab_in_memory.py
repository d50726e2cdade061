"""3D scans that fit in memory: the partitions become slices in place, in parts along x."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np

from rawsnr.recon.fourier.images import FourierImages
from rawsnr.recon.fourier.slab import PartitionTransform
from rawsnr.runtime.parallel import Workers, stop_if_cancelled

SLAB_BYTES = 2**30
_BESIDE_LARGE_WORK = 4  # unfolding and sums over time need most of the memory themselves
_PARTITIONS_PER_TASK = 16


@dataclass(frozen=True, eq=False)
class SliceInMemory:
    """The images of one slice of a slab."""

    values: np.ndarray  # (volume, voxel × channel)
    shape: tuple[int, int]
    n_values: int

    def volumes(self, numbers: Iterable[int]) -> Iterator[np.ndarray]:
        """The given volumes as (voxel, channel) images, which must be left as they are."""
        for volume in numbers:
            stop_if_cancelled()
            yield self.values[volume].reshape(-1, self.n_values)


def fits_in_memory(slab: FourierImages, transform: PartitionTransform, is_unfolded: bool) -> bool:
    """Whether the channel images of all volumes of a slab are within the budget."""
    n_bytes = 8 * slab.n_volumes * transform.n_planes * prod(slab.shape) * slab.n_values
    is_light = slab.n_volumes == 1 and not is_unfolded
    return n_bytes * (1 if is_light else _BESIDE_LARGE_WORK) <= SLAB_BYTES


def hold_slab(
    slab: FourierImages, transform: PartitionTransform, workers: Workers
) -> list[SliceInMemory]:
    """The slices of a slab, made by `workers` that are threads."""
    n_values, partitions = prod(slab.shape) * slab.n_values, range(len(transform.steps))
    values = transform.empty(slab.n_volumes, n_values)
    reads = [
        partial(_read, slab, volume, partitions[first : first + _PARTITIONS_PER_TASK], values)
        for volume in range(slab.n_volumes)
        for first in partitions[::_PARTITIONS_PER_TASK]
    ]
    workers.run("Partitions", reads, 16 * n_values)
    parts = [partial(transform.apply, values[..., part]) for part in transform.parts(n_values)]
    workers.run("Partition transform", parts)
    n_slices = transform.axis.size
    return [SliceInMemory(values[:, z], slab.shape, slab.n_values) for z in range(n_slices)]


def _read(slab: FourierImages, volume: int, partitions: range, values: np.ndarray) -> None:
    """Put the images of some partitions into `values`, (volume, partition, voxel × channel)."""
    deque(slab.partitions([volume], partitions, values), maxlen=0)
