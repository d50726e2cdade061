"""The Fourier transform of one slice, as small real matrix products that stay in cache.

Inside, a row holds the complex values of all channels, padded to whole vectors. Between the two
directions lies the hybrid, (x, line, row). From some line on, it holds the sum of each pair of
lines at ±k, and then i times their differences. The sums take the cosines of the phase encoding,
and the differences its sines.
"""

from typing import Any

import numpy as np

from rawsnr.runtime.compiled import kernel
from rawsnr.runtime.simd import (
    FLOATS,
    LANES,
    gather,
    load,
    multiply,
    prefetch,
    spread,
    store,
    store_some,
    times_i,
    turned,
)


@kernel
def transform_readout(
    source: tuple[np.ndarray, np.ndarray, int, int],
    readout: tuple[Any, ...],
    sweeps: np.ndarray,
    phase: np.ndarray,
    factors: np.ndarray,
    pairs: np.ndarray,
    hybrid: np.ndarray,
    first_line: int,
    halves: np.ndarray,
    terms: np.ndarray,
) -> None:
    """Fill the hybrid. The tuples are plain, which numba recognises far faster than named ones.

    Parameters
    ----------
    source
        A buffer, each line's start in it, the bytes between channels, and their number.
    readout : a `PackedReadout`
    sweeps, factors : (line,)
    phase : (sweep, x)
    pairs : (pair, 2)
        The lines at +k and -k, or -1 for one that is not there.
    halves : (sum and difference, sample, row), overwritten
    terms : (+k and -k, cosine and sine, x ≥ 0, row), overwritten
    """
    buffer, starts, stride, n_channels = source
    first, length, is_folded, is_modulated, modulation, waves = readout
    (n_columns, n_lines, width), n_pairs = hybrid.shape, len(pairs)
    used, size = halves.shape[1], terms.shape[2] * width
    for pair in range(n_pairs):
        for half in range(2):
            line = pairs[pair, half]
            if line < 0:
                for at in range(0, 2 * size, FLOATS):
                    store(terms, 2 * half * size + at, spread(0))
                continue
            sweep, upcoming = sweeps[line], starts[pairs[(pair + half) % n_pairs, 1 - half]]
            for channel in range(0, n_channels, LANES):
                start, last = starts[line] + channel * stride + 8 * first, n_channels - 1 - channel
                for n in range(used):
                    prefetch(buffer, upcoming)
                    prefetch(buffer, upcoming + 64)
                    upcoming += 128
                    even = odd = gather(buffer, start + 8 * n, stride, last)
                    if is_folded:
                        mirrored = gather(buffer, start + 8 * (length - 1 - n), stride, last)
                        even, odd = even + mirrored, odd - mirrored
                    if is_modulated:
                        re, im = (
                            spread(modulation[sweep, n].real),
                            spread(modulation[sweep, n].imag),
                        )
                        even, odd = re * even + im * times_i(odd), re * odd + im * times_i(even)
                    store(halves, n * width + 2 * channel, even)
                    store(halves, (used + n) * width + 2 * channel, odd)
            for kind in range(2):
                multiply(waves[sweep, kind], halves[kind], terms[half, kind])
        plus, minus = pairs[pair, 0], pairs[pair, 1]
        for x in range(n_columns):
            turn_plus = phase[sweeps[plus], x] * factors[plus]
            turn_minus = phase[sweeps[minus], x] * factors[minus]
            # The value at ±x is its cosine term ± i times its sine term.
            row, side = abs(x - n_columns // 2) * width, spread(1 - 2 * (x < n_columns // 2))
            for at in range(0, width, FLOATS):
                a = load(terms, row + at) + side * times_i(load(terms, size + row + at))
                b = load(terms, 2 * size + row + at)
                b = b + side * times_i(load(terms, 3 * size + row + at))
                a, b = turned(a, turn_plus), turned(b, turn_minus)
                place = (x * n_lines + first_line + pair) * width + at
                store(hybrid, place, a + b)
                store(hybrid, place + n_pairs * width, times_i(a - b))


@kernel
def transform_columns(
    hybrid: np.ndarray,
    first_line: int,
    n_periodic: int,
    waves: np.ndarray,
    places: np.ndarray,
    terms: np.ndarray,
    image: np.ndarray,
    part: int,
) -> None:
    """Fill one part of the image, (x, y, part, channel × real and imaginary).

    `terms` is (4, position, row), and is overwritten. `PhaseEncoding` explains the others.
    """
    n_columns, n_rows, n_parts, n_values = image.shape
    (n_lines, width), n_pairs = hybrid.shape[1:], waves.shape[2]
    size = terms.shape[1] * width
    for x in range(n_columns):
        for term in range(4):
            start, stop = (0, n_periodic) if term < 2 else (n_periodic, n_pairs)
            lines = hybrid[x, first_line + term % 2 * n_pairs :]
            multiply(waves[term % 2, :, start:stop], lines[start:stop], terms[term])
        upcoming = ((x + 1) * n_lines + first_line) * width
        for y in range(n_rows):
            row, side, sign = places[y, 0] * width, spread(places[y, 1]), spread(places[y, 2])
            voxel = ((x * n_rows + y) * n_parts + part) * n_values
            for at in range(0, n_values, FLOATS):
                prefetch(hybrid, upcoming + y * width + at)
                values = load(terms, row + at) + side * load(terms, size + row + at)
                other = load(terms, 2 * size + row + at) + side * load(terms, 3 * size + row + at)
                store_some(image, voxel + at, values + sign * other, n_values - at)
