"""3D scans that fit in memory: the partitions become slices in place, in parts along x."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np

from rawsnr.recon.fourier.fft import Fft
from rawsnr.recon.fourier.images import FourierImages
from rawsnr.runtime.parallel import Workers, stop_if_cancelled
from rawsnr.runtime.simd import FLOATS, aligned
from rawsnr.sampling.axes import Axis

SLAB_BYTES = 2**30
_BESIDE_LARGE_WORK = 4  # unfolding and sums over time need most of the memory themselves
_PARTITIONS_PER_TASK = 16
_PART_VALUES = 2**16  # of each partition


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


def fits_in_memory(slab: FourierImages, transform: np.ndarray, is_unfolded: bool) -> bool:
    """Whether all volumes of a slab with this (slice, partition) transform are within budget."""
    n_bytes = 8 * slab.n_volumes * max(transform.shape) * prod(slab.shape) * slab.n_values
    is_light = slab.n_volumes == 1 and not is_unfolded
    return n_bytes * (1 if is_light else _BESIDE_LARGE_WORK) <= SLAB_BYTES


def hold_slab(
    slab: FourierImages, axis: Axis, steps: np.ndarray, workers: Workers
) -> list[SliceInMemory]:
    """The slices of a slab, made by `workers` that are threads.

    `steps` are the partitions' distances from the centre of k-space, times the exponent's sign.
    """
    shape = slab.n_volumes, max(len(steps), axis.size), prod(slab.shape) * slab.n_values
    # The FFT reads whole vectors, also at the very end.
    values = aligned((2 * prod(shape) + FLOATS,))[:-FLOATS].view(np.complex64).reshape(shape)
    partitions = range(len(steps))
    reads = [
        partial(_read, slab, volume, partitions[first : first + _PARTITIONS_PER_TASK], values)
        for volume in range(slab.n_volumes)
        for first in partitions[::_PARTITIONS_PER_TASK]
    ]
    workers.run("Partitions", reads, 16 * shape[2])
    parts = [
        partial(_to_slices, values[..., first : first + _PART_VALUES], axis, steps)
        for first in range(0, shape[2], _PART_VALUES)
    ]
    workers.run("Partition transform", parts, 8 * shape[1] * _PART_VALUES)
    return [SliceInMemory(values[:, z], slab.shape, slab.n_values) for z in range(axis.size)]


def _read(slab: FourierImages, volume: int, partitions: range, values: np.ndarray) -> None:
    """Put the images of some partitions into `values`, (volume, partition, voxel × channel)."""
    for partition, image in zip(partitions, slab.partitions([volume], partitions), strict=True):
        values[volume, partition] = image.ravel()


def _to_slices(values: np.ndarray, axis: Axis, steps: np.ndarray) -> None:
    """Replace the partitions in (volume, partition or slice, value) by the slices."""
    if fft := Fft.of_size(axis.period):
        positions = np.arange(axis.size) - axis.size // 2
        fft.along_rows(values, values, steps, positions, axis.period**-0.5)
        return
    matrix = axis.transform(steps, 1).astype(np.complex64)
    for volume in values:
        volume[: axis.size] = matrix @ volume[: len(steps)]
