"""An FFT that takes eight channels at a time, and pads, weights and crops on the way.

A library's FFT would need a pass over memory for each of those steps, and for putting the channels
last. Here they happen while the values are in the cache.
"""

from typing import Any, NamedTuple

import numpy as np

from rawsnr.runtime.compiled import inner, kernel
from rawsnr.runtime.simd import (
    FLOATS,
    LANES,
    aligned,
    gather,
    load,
    prefetch,
    spread,
    store,
    store_some,
    times_i,
    turned,
)

_RADICES = (4, 2, 3, 5, 7, 11, 13, 17, 19, 23)  # larger primes cost as much as a plain sum
_VECTORS_AT_ONCE = 16  # of one row, so that memory is read in long runs


class Fft(NamedTuple):
    """The sums Σₙ aₙ exp(2πi mn / size), made in place, which leaves them out of order."""

    radices: np.ndarray  # the factors of its size
    roots: np.ndarray  # (size,): exp(2πi n / size)
    places: np.ndarray  # (size,): where the sum m ends up

    @classmethod
    def of_size(cls, size: float) -> "Fft | None":
        """None unless `size` is a whole number with small prime factors."""
        count = rest = round(size)
        if count < 1 or abs(size - count) > 1e-9:
            return None
        radices, places, digits = [], np.zeros(count, np.intp), np.arange(count)
        for radix in _RADICES:
            while rest % radix == 0:
                radices.append(radix)
                rest //= radix
                places += digits % radix * rest
                digits //= radix
        roots = np.exp(2j * np.pi * np.arange(count) / count).astype(np.complex64)
        return cls(np.array(radices, np.intp), roots, places) if rest == 1 else None

    def work(self, n_vectors: int) -> np.ndarray:
        """Room for `n_vectors` transforms of eight values each, as (vector, place × float)."""
        # The spare places serve the odd radices, and keep the vectors apart in the cache.
        return aligned((n_vectors, (len(self.roots) + max(_RADICES)) * FLOATS))

    def along_rows(
        self,
        source: np.ndarray,
        target: np.ndarray,
        steps: np.ndarray,
        positions: np.ndarray,
        scale: float = 1.0,
    ) -> None:
        """target[:, j] = `scale` × Σᵢ source[:, i] exp(2πi `steps`[i] `positions`[j] / size).

        Both are (block, row, value) complex64 with contiguous values. They may start at the same
        address, with rows equally far apart, if a block of the target is no longer than one of the
        source. The memory of `source` must go on for a vector past its end.
        """
        size = len(self.roots)
        _transform_rows(
            *_flat(source),
            *_flat(target),
            len(source),
            2 * source.shape[2],
            (steps % size).astype(np.intp),
            self.places[positions % size],
            np.float32(scale),
            tuple(self),
            self.work(min(_VECTORS_AT_ONCE, -(-source.shape[2] // LANES))),
        )


def _flat(values: np.ndarray) -> tuple[np.ndarray, int, int]:
    """The start of a (block, row, value) array, and the floats from block to block and row to row.

    That gives the kernel one signature, whatever the array's layout.
    """
    return values[0, 0].view(np.float32), values.strides[0] // 4, values.strides[1] // 4


@inner
def _transform(values: np.ndarray, fft: tuple[Any, ...]) -> None:
    """One vector of `Fft.work`, by decimation in frequency."""
    radices, roots, _ = fft
    size = length = len(roots)
    for radix in radices:
        part, turn = length // radix, size // length
        gap = part * FLOATS
        for first in range(0, size, length):
            for n in range(part):
                at = (first + n) * FLOATS
                if radix == 4:
                    a, b = load(values, at), load(values, at + gap)
                    c, d = load(values, at + 2 * gap), load(values, at + 3 * gap)
                    a, b, c, d = a + c, b + d, a - c, times_i(b - d)
                    a, b, c, d = a + b, c + d, a - b, c - d
                    if n:
                        m = np.uintp(n * turn)
                        b, c = turned(b, roots[m]), turned(c, roots[m + m])
                        d = turned(d, roots[m + m + m])
                    store(values, at, a)
                    store(values, at + gap, b)
                    store(values, at + 2 * gap, c)
                    store(values, at + 3 * gap, d)
                elif radix == 2:
                    a, b = load(values, at), load(values, at + gap)
                    store(values, at, a + b)
                    store(values, at + gap, turned(a - b, roots[n * turn]))
                else:
                    for i in range(radix):
                        store(values, (size + i) * FLOATS, load(values, at + i * gap))
                    for j in range(radix):
                        total, power = load(values, size * FLOATS), 0
                        for i in range(1, radix):
                            power += j * part * turn
                            power -= size * (power >= size)
                            total = total + turned(load(values, (size + i) * FLOATS), roots[power])
                        store(values, at + j * gap, turned(total, roots[j * n * turn]))
        length = part


@kernel
def _transform_rows(
    source: np.ndarray,
    source_block: int,
    source_row: int,
    target: np.ndarray,
    target_block: int,
    target_row: int,
    n_blocks: int,
    n_floats: int,
    inputs: np.ndarray,
    outputs: np.ndarray,
    scale: np.float32,
    fft: tuple[Any, ...],
    work: np.ndarray,
) -> None:
    """See `Fft.along_rows`. `inputs` and `outputs` are each row's place in the transform."""
    n_vectors, pitch = work.shape
    for block in range(n_blocks):
        for first in range(0, n_floats, n_vectors * FLOATS):
            count = min(n_vectors, (n_floats - first + FLOATS - 1) // FLOATS)
            for at in range(0, count * pitch, FLOATS):
                store(work, at, spread(0))
            for row in range(len(inputs)):
                start = block * source_block + row * source_row + first
                for vector in range(count):
                    at = vector * pitch + inputs[row] * FLOATS
                    prefetch(source, start + 2 * source_row + vector * FLOATS)
                    store(work, at, load(work, at) + load(source, start + vector * FLOATS))
            for vector in range(count):
                _transform(work[vector], fft)
            for row in range(len(outputs)):
                start = block * target_block + row * target_row
                for vector in range(count):
                    values = spread(scale) * load(work, vector * pitch + outputs[row] * FLOATS)
                    at = first + vector * FLOATS
                    store_some(target, start + at, values, n_floats - at)


@kernel
def transform_lines(
    source: tuple[np.ndarray, np.ndarray, int, int],
    first_sample: int,
    sweeps: np.ndarray,
    weights: np.ndarray,
    outputs: np.ndarray,
    factors: np.ndarray,
    fft: tuple[Any, ...],
    work: np.ndarray,
    hybrid: np.ndarray,
    first_row: int,
) -> None:
    """Transform raw lines into the rows of `hybrid`, (x, row, channel × 2), from `first_row` on.

    Parameters
    ----------
    source
        A buffer, each line's start in it, the bytes between channels, and their number.
    sweeps : (line,)
    weights : (sweep, sample), real
        They multiply the samples, which must be no more than the size of the transform.
    outputs : (sweep, x)
        Each column's place in the transform.
    factors : (line, x)
        They multiply the result.
    """
    buffer, starts, stride, n_channels = source
    n_columns, n_rows, n_floats = hybrid.shape
    (n_vectors, pitch), n_samples = work.shape, weights.shape[1]
    for line in range(len(sweeps)):
        sweep = sweeps[line]
        for vector in range(n_vectors):
            start = starts[line] + vector * LANES * stride + 8 * first_sample
            last = n_channels - 1 - vector * LANES
            for n in range(n_samples):
                values = gather(buffer, start + 8 * n, stride, last)
                store(work, vector * pitch + n * FLOATS, spread(weights[sweep, n]) * values)
            for n in range(n_samples, len(fft[1])):
                store(work, vector * pitch + n * FLOATS, spread(0))
            _transform(work[vector], fft)
        for x in range(n_columns):
            start = (x * n_rows + first_row + line) * n_floats
            place, factor = outputs[sweep, x] * FLOATS, factors[line, x]
            for vector in range(n_vectors):
                values, at = turned(load(work, vector * pitch + place), factor), vector * FLOATS
                prefetch(hybrid, start + 4 * n_rows * n_floats + at)
                store_some(hybrid, start + at, values, n_floats - at)
