"""3D scans: after the partition transform, on disk, each slice is read like a 2D one."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from rawsnr.recon.slices import Images
from rawsnr.runtime.parallel import Workers, stop_if_cancelled
from rawsnr.runtime.scratch import Scratch

_CHUNK_VALUES = 2**22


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


def stage_slab(slab: Partitions, transform: np.ndarray, workers: Workers) -> list[StagedImages]:
    """The slices of a slab, given its (slice, partition) transform."""
    n_values = slab.shape[0] * slab.shape[1] * slab.n_values
    scratch = Scratch((slab.n_volumes, max(transform.shape), n_values), np.complex64)
    matrix = transform.astype(np.complex64)
    tasks = [
        partial(_write_slices, slab, matrix, scratch, volume) for volume in range(slab.n_volumes)
    ]
    workers.run("Partition transform", tasks, 48 * n_values + 24 * _CHUNK_VALUES)
    return [StagedImages(scratch, z, slab.shape, slab.n_values) for z in range(len(transform))]


def _write_slices(slab: Partitions, transform: np.ndarray, scratch: Scratch, volume: int) -> None:
    """Write one volume's partitions to `scratch`, then replace them by its slices, in chunks.

    `transform` is (slice, partition), and `scratch` is (volume, partition or slice, value), where a
    value is a voxel's channel. A slab's `volumes` yields one image for each partition.
    """
    n_partitions, n_values = transform.shape[1], scratch.shape[2]
    for partition, image in enumerate(slab.volumes([volume])):
        scratch.write((volume, partition), image)
    chunk_size = _CHUNK_VALUES // scratch.shape[1]
    for first in range(0, n_values, chunk_size):
        shape = (min(chunk_size, n_values - first),)
        pieces = np.stack([scratch.read((volume, p, first), shape) for p in range(n_partitions)])
        for index, piece in enumerate(transform @ pieces):
            scratch.write((volume, index, first), piece)
