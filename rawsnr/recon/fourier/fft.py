"""An FFT down the rows of a small table, for use inside kernels.

A row holds the complex values of up to 32 channels. A library's FFT would need a pass over memory
each for putting the channels last, padding, weighting and cropping. The kernels do those on the way
in and out of the table, while the values are in the cache.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rawsnr.runtime.compiled import inner
from rawsnr.runtime.simd import FLOATS, aligned, load, padded, spread, store, times_i, turned

CHANNELS_AT_ONCE = 32
_RADICES = (4, 2, 3, 5, 7, 11, 13, 17, 19, 23)  # larger primes cost as much as a plain sum
_CACHED_ROWS = 96  # of a table, in the fastest cache


class Fft(NamedTuple):
    """The sums Σₙ aₙ exp(2πi mn / size), made in place, which leaves them out of order."""

    passes: np.ndarray  # (pass, 4): the radix, the length of its transforms, first and stop row
    roots: np.ndarray  # (size,): exp(2πi n / size)
    places: np.ndarray  # (size,): the row in which the sum m ends up

    def table(self, n_channels: int) -> np.ndarray:
        """Room for the transforms of so many channels, or of as many as are done at once."""
        return aligned((len(self.roots) + max(_RADICES), padded(min(n_channels, CHANNELS_AT_ONCE))))


@lru_cache(64)
def fft_of_size(size: float) -> Fft | None:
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
    if rest > 1:
        return None
    roots = np.exp(2j * np.pi * np.arange(count) / count).astype(np.complex64)
    return Fft(np.array(_passes(radices, count, 0, count), np.intp).reshape(-1, 4), roots, places)


def _passes(radices: list[int], length: int, first: int, stop: int) -> list[tuple[int, ...]]:
    """Those for the rows `first` to `stop`. A long table is finished part by part."""
    if not radices:
        return []
    part = length // radices[0]
    step = part if length > _CACHED_ROWS else stop - first
    later = (_passes(radices[1:], part, start, start + step) for start in range(first, stop, step))
    return [(radices[0], length, first, stop), *(each for passes in later for each in passes)]


@inner
def transform(table: np.ndarray, fft: tuple[Any, ...]) -> None:
    """Transform the first rows of an `Fft.table`, by decimation in frequency."""
    passes, roots, _ = fft
    size, width = len(roots), table.shape[1]
    for index in range(len(passes)):
        radix, length = passes[index, 0], passes[index, 1]
        part = length // radix
        gap, turn = part * width, size // length
        for n in range(part):
            m = np.uintp(n * turn)
            for row in range(passes[index, 2] + n, passes[index, 3], length):
                first, stop = row * width, (row + 1) * width
                if radix == 4:
                    _four(table, first, stop, gap, roots, m)
                    continue
                if radix == 2:
                    for at in range(first, stop, FLOATS):
                        a, b = load(table, at), load(table, at + gap)
                        store(table, at, a + b)
                        store(table, at + gap, a - b)
                elif radix == 3:
                    _three(table, first, stop, gap)
                elif radix == 5:
                    _five(table, first, stop, gap)
                else:
                    _any_odd(table, first, stop, gap, roots, radix)
                for j in range(1, radix if n else 1):
                    root = roots[j * n * turn]
                    for at in range(first + j * gap, stop + j * gap, FLOATS):
                        store(table, at, turned(load(table, at), root))


@inner
def _four(
    table: np.ndarray, first: int, stop: int, gap: int, roots: np.ndarray, m: np.uintp
) -> None:
    """Like the others, it transforms the floats `first` to `stop` of rows that lie `gap` apart.

    Only this one, the most frequent, also turns the results by the powers of `roots[m]`.
    """
    once, twice, thrice = roots[m], roots[m + m], roots[m + m + m]
    for at in range(first, stop, FLOATS):
        a, b = load(table, at), load(table, at + gap)
        c, d = load(table, at + 2 * gap), load(table, at + 3 * gap)
        a, b, c, d = a + c, b + d, a - c, times_i(b - d)
        a, b, c, d = a + b, c + d, a - b, c - d
        if m:
            b, c, d = turned(b, once), turned(c, twice), turned(d, thrice)
        store(table, at, a)
        store(table, at + gap, b)
        store(table, at + 2 * gap, c)
        store(table, at + 3 * gap, d)


@inner
def _three(table: np.ndarray, first: int, stop: int, gap: int) -> None:
    cosine, sine = spread(-0.5), spread(np.sin(2 * np.pi / 3))
    for at in range(first, stop, FLOATS):
        a, b, c = load(table, at), load(table, at + gap), load(table, at + 2 * gap)
        even, odd = a + cosine * (b + c), sine * times_i(b - c)
        store(table, at, a + (b + c))
        store(table, at + gap, even + odd)
        store(table, at + 2 * gap, even - odd)


@inner
def _five(table: np.ndarray, first: int, stop: int, gap: int) -> None:
    cos_1, cos_2 = spread(np.cos(2 * np.pi / 5)), spread(np.cos(4 * np.pi / 5))
    sin_1, sin_2 = spread(np.sin(2 * np.pi / 5)), spread(np.sin(4 * np.pi / 5))
    for at in range(first, stop, FLOATS):
        a, b, c = load(table, at), load(table, at + gap), load(table, at + 2 * gap)
        d, e = load(table, at + 3 * gap), load(table, at + 4 * gap)
        b, c, d, e = b + e, c + d, times_i(c - d), times_i(b - e)
        store(table, at, a + b + c)
        even, odd = a + cos_1 * b + cos_2 * c, sin_1 * e + sin_2 * d
        store(table, at + gap, even + odd)
        store(table, at + 4 * gap, even - odd)
        even, odd = a + cos_2 * b + cos_1 * c, sin_2 * e - sin_1 * d
        store(table, at + 2 * gap, even + odd)
        store(table, at + 3 * gap, even - odd)


@inner
def _any_odd(
    table: np.ndarray, first: int, stop: int, gap: int, roots: np.ndarray, radix: int
) -> None:
    """The sums and differences of opposite rows wait in the table's spare rows."""
    size = len(roots)
    spare, step = size * table.shape[1], size // radix
    for at in range(first, stop, FLOATS):
        total = a = load(table, at)
        for i in range(1, radix // 2 + 1):
            b, c = load(table, at + i * gap), load(table, at + (radix - i) * gap)
            store(table, spare + 2 * i * FLOATS, b + c)
            store(table, spare + (2 * i - 1) * FLOATS, times_i(b - c))
            total = total + (b + c)
        store(table, at, total)
        for j in range(1, radix // 2 + 1):
            even, odd, power = a, spread(0), 0
            for i in range(1, radix // 2 + 1):
                power += j * step
                power -= size * (power >= size)
                root = roots[np.uintp(power)]
                even = even + spread(root.real) * load(table, spare + 2 * i * FLOATS)
                odd = odd + spread(root.imag) * load(table, spare + (2 * i - 1) * FLOATS)
            store(table, at + j * gap, even + odd)
            store(table, at + (radix - j) * gap, even - odd)
