"""Source images of several volumes, cut into strips that go through the steps within the cache."""

from collections.abc import Iterable, Iterator
from math import prod

import numpy as np

from rawsnr.matrix_field import VOLUMES_AT_ONCE
from rawsnr.runtime.thread_buffer import ThreadBuffer

BLOCK_BYTES = 100 * 2**20
_STRIP_BYTES = 2**19
_MOST_VOLUMES = 20 * VOLUMES_AT_ONCE

_BUFFER = ThreadBuffer()


def blocks(images: Iterable[np.ndarray], n_columns: int, n_volumes: int) -> Iterator[np.ndarray]:
    """The `n_volumes` images as (strip, volume, voxel, value) blocks, each valid until the next.

    An image is (voxel, value), with one column after another. A strip holds whole columns.
    """
    with _BUFFER.borrowed() as buffer:
        for count, image in enumerate(images):
            if count == 0:
                n_strips, size, *_ = shape = _block_shape(image, n_columns, n_volumes)
                block = buffer.take((2 * prod(shape),)).view(np.complex64).reshape(shape)
            block[:, count % size] = image.reshape(n_strips, -1, image.shape[1])
            n_filled = count % size + 1
            if n_filled == size or count + 1 == n_volumes:
                yield block[:, :n_filled]


def _block_shape(image: np.ndarray, n_columns: int, n_volumes: int) -> tuple[int, int, int, int]:
    size = max(1, min(_MOST_VOLUMES, BLOCK_BYTES // image.nbytes))
    if size > VOLUMES_AT_ONCE:
        size -= size % VOLUMES_AT_ONCE
    size = min(size, n_volumes)
    least = min(n_columns, size * image.nbytes // _STRIP_BYTES)
    n_strips = next(n for n in range(max(1, least), n_columns + 1) if n_columns % n == 0)
    return n_strips, size, len(image) // n_strips, image.shape[1]
