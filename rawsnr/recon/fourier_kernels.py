"""The Fourier transform of one slice, as small real matrix products that stay in cache.

Inside, a row holds the complex values of all channels, padded to whole vectors.
"""

from typing import Any

import numpy as np

from rawsnr.recon.navigator_ghost import ghost_phase
from rawsnr.recon.readout import PackedReadout
from rawsnr.runtime.compiled import inner, kernel
from rawsnr.runtime.simd import (
    FLOATS,
    LANES,
    Lanes,
    aligned,
    load,
    multiply,
    padded,
    prefetch,
    spread,
    store,
    times_i,
    transpose,
)

# A buffer, each line's start in it, the bytes between channels, their number, each line's sweep
# and a `PackedReadout`. Both are plain tuples, which numba recognises far faster than named ones.
Source = tuple[np.ndarray, np.ndarray, int, int, np.ndarray, tuple[Any, ...]]
Work = tuple[np.ndarray, np.ndarray, np.ndarray]


@inner
def _transform_line(
    source: Source,
    line: int,
    next_line: int,
    halves: np.ndarray,
    squares: np.ndarray,
    terms: np.ndarray,
) -> None:
    """Demodulate a line and fold its halves; `terms` gets its (cosine and sine, x ≥ 0) rows."""
    buffer, starts, stride, n_channels, sweeps, packed = source
    readout, sweep = PackedReadout(*packed), sweeps[line]
    start, upcoming = starts[line], starts[next_line]
    _, used, width = halves.shape
    modulation, mirror = readout.modulation[sweep], spread(readout.folded)
    early, late = squares[0], squares[1]
    for channel in range(0, n_channels, LANES):
        at, last = start + channel * stride + 8 * readout.first, n_channels - 1 - channel
        for first in range(0, used, LANES):
            count = min(LANES, used - first)
            transpose(buffer, at + 8 * first, stride, last, early)
            transpose(buffer, at + 8 * (readout.length - first - count), stride, last, late)
            for n in range(count):
                prefetch(buffer, upcoming)
                prefetch(buffer, upcoming + 64)
                upcoming += 128
                a, b = load(early, n * FLOATS), mirror * load(late, (count - 1 - n) * FLOATS)
                re, im = spread(modulation[0, first + n]), spread(modulation[1, first + n])
                place = (first + n) * width + 2 * channel
                store(halves, place, re * (a + b) + im * times_i(a - b))
                store(halves, place + used * width, re * (a - b) + im * times_i(a + b))
    multiply(readout.cosine[sweep], halves[0], terms[0])
    multiply(readout.sine[sweep], halves[1], terms[1])


@inner
def _unfolded(terms: np.ndarray, position: int, at: int) -> Lanes:
    """The value at ±position is its cosine term ± i times its sine term."""
    _, n_distances, width = terms.shape
    place = abs(position) * width + at
    sine = spread(1 if position >= 0 else -1) * load(terms, place + n_distances * width)
    return load(terms, place) + times_i(sine)


@inner
def _turned(values: Lanes, turn: complex) -> Lanes:
    return spread(turn.real) * values + spread(turn.imag) * times_i(values)


def workspace(source: Source) -> Work:
    (_, n_distances, used), width = PackedReadout(*source[5]).cosine.shape, padded(source[3])
    return (
        aligned((2, used, width)),
        aligned((2, 2, n_distances, width)),
        aligned((2, LANES, FLOATS)),
    )


def transform_lines(
    source: Source, first: int, stop: int, phase: np.ndarray, work: Work
) -> np.ndarray:
    """Lines transformed along the readout only, as (line, x, channel)."""
    columns = np.empty((stop - first, phase.shape[1], padded(source[3]) // 2), np.complex64)
    _transform_lines(source, first, phase, columns, *work)
    return columns[:, :, : source[3]]


@kernel
def _transform_lines(
    source: Source,
    first: int,
    phase: np.ndarray,
    columns: np.ndarray,
    halves: np.ndarray,
    both: np.ndarray,
    squares: np.ndarray,
) -> None:
    n_lines, n_columns, width = columns.shape[0], columns.shape[1], 2 * columns.shape[2]
    terms = both[0]
    for row in range(n_lines):
        line = first + row
        sweep = source[4][line]
        _transform_line(source, line, (line + 1) % len(source[1]), halves, squares, terms)
        for x in range(n_columns):
            for at in range(0, width, FLOATS):
                values = _turned(_unfolded(terms, x - n_columns // 2, at), phase[sweep, x])
                store(columns, ((row * n_columns + x) * width + at) // 2, values)


def navigated_phase(source: Source, n_image_lines: int, work: Work) -> np.ndarray:
    """The phase that each sweep needs, from the navigators that follow the image lines."""
    phase, sweeps = source[5][-1], source[4][n_image_lines:]
    if not len(sweeps):
        return phase
    navigators = transform_lines(source, n_image_lines, len(source[1]), phase, work)
    return ghost_phase(navigators, sweeps, phase)


@kernel
def transform_frame(
    source: Source,
    phase: np.ndarray,
    factors: np.ndarray,
    pairs: np.ndarray,
    waves: np.ndarray,
    hybrid: np.ndarray,
    image: np.ndarray,
    halves: np.ndarray,
    both: np.ndarray,
    squares: np.ndarray,
    terms: np.ndarray,
) -> None:
    """The channel images of one 2D k-space.

    Parameters
    ----------
    factors : (line,) complex
    pairs : (pair, 2)
        The lines at +k and -k, or -1 for one that is not there.
    waves : (cosine and sine, y ≥ 0, pair)
    hybrid : (x, even and odd, pair, padded row), overwritten
    image : (x, y, channel × real and imaginary), the result
    halves, both, squares : from `workspace`
    terms : (2, y ≥ 0, padded row), overwritten
    """
    n_columns, n_rows, n_values = image.shape
    n_pairs, width, plus, minus = len(pairs), hybrid.shape[3], both[0], both[1]
    for pair in range(n_pairs):
        for half in range(2):
            line, next_line = pairs[pair, half], pairs[(pair + half) % n_pairs, 1 - half]
            if line < 0:
                for at in range(0, plus.size, FLOATS):
                    store(both[half], at, spread(0))
            else:
                _transform_line(source, line, next_line, halves, squares, both[half])
        for x in range(n_columns):
            turn_plus = phase[source[4][pairs[pair, 0]], x] * factors[pairs[pair, 0]]
            turn_minus = phase[source[4][pairs[pair, 1]], x] * factors[pairs[pair, 1]]
            for at in range(0, width, FLOATS):
                a = _turned(_unfolded(plus, x - n_columns // 2, at), turn_plus)
                b = _turned(_unfolded(minus, x - n_columns // 2, at), turn_minus)
                place = (2 * x * n_pairs + pair) * width + at
                store(hybrid, place, a + b)
                store(hybrid, place + n_pairs * width, a - b)
    rest = halves[0, 0]
    whole = n_values // FLOATS * FLOATS
    for x in range(n_columns):
        multiply(waves[0], hybrid[x, 0], terms[0])
        multiply(waves[1], hybrid[x, 1], terms[1])
        for y in range(n_rows):
            for at in range(0, whole, FLOATS):
                store(
                    image, (x * n_rows + y) * n_values + at, _unfolded(terms, y - n_rows // 2, at)
                )
            if whole < n_values:
                store(rest, 0, _unfolded(terms, y - n_rows // 2, whole))
                for at in range(whole, n_values):
                    image[x, y, at] = rest[at - whole]
