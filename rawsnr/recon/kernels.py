"""The Fourier transform of one slice, as small real matrix products that stay in cache.

Inside, a row holds the complex values of all channels, padded to whole vectors. The readout
comes in as a plain tuple, because numba takes far longer to recognise a named one on every call.
"""

from typing import Any

import numpy as np

from rawsnr.compiled import kernel
from rawsnr.recon.readout import PackedReadout
from rawsnr.simd import (
    FLOATS,
    LANES,
    Lanes,
    aligned,
    load,
    padded,
    prefetch,
    spread,
    store,
    times_i,
    transpose,
)


@kernel
def _transform_line(
    buffer: np.ndarray,
    start: int,
    upcoming: int,
    stride: int,
    n_channels: int,
    readout: PackedReadout,
    polarity: int,
    halves: np.ndarray,
    terms: np.ndarray,
) -> None:
    """Demodulate a line and fold its halves; `terms` gets its (cosine and sine, x ≥ 0) rows.

    Meanwhile the line at `upcoming` is brought into the cache.
    """
    _, used, width = halves.shape
    modulation, mirror = readout.modulation[polarity], spread(readout.folded)
    squares = np.empty((2, LANES, FLOATS), np.float32)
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
    np.dot(readout.cosine[polarity], halves[0], terms[0])
    np.dot(readout.sine[polarity], halves[1], terms[1])


@kernel
def _unfolded(terms: np.ndarray, position: int, at: int) -> Lanes:
    """The value at ±position is its cosine term ± i times its sine term."""
    _, n_distances, width = terms.shape
    place = abs(position) * width + at
    sine = spread(1 if position >= 0 else -1) * load(terms, place + n_distances * width)
    return load(terms, place) + times_i(sine)


@kernel
def _turned(values: Lanes, turn: complex) -> Lanes:
    return spread(turn.real) * values + spread(turn.imag) * times_i(values)


@kernel
def _workspace(readout: PackedReadout, n_channels: int) -> tuple[np.ndarray, np.ndarray]:
    (_, n_distances, used), width = readout.cosine.shape, padded(n_channels)
    return aligned((2, used, width)), aligned((2, 2, n_distances, width))


@kernel
def transform_lines(
    buffer: np.ndarray,
    starts: np.ndarray,
    stride: int,
    polarities: np.ndarray,
    packed: tuple[Any, ...],
    phase: np.ndarray,
    n_channels: int,
) -> np.ndarray:
    """Lines transformed along the readout only, as (line, x, channel)."""
    readout = PackedReadout(*packed)
    n_columns, width = phase.shape[1], padded(n_channels)
    columns = np.empty((len(starts), n_columns, width // 2), np.complex64)
    halves, both = _workspace(readout, n_channels)
    terms = both[0]
    for line in range(len(starts)):
        polarity = int(polarities[line])
        start, upcoming = starts[line], starts[(line + 1) % len(starts)]
        _transform_line(
            buffer, start, upcoming, stride, n_channels, readout, polarity, halves, terms
        )
        for x in range(n_columns):
            for at in range(0, width, FLOATS):
                values = _turned(_unfolded(terms, x - n_columns // 2, at), phase[polarity, x])
                store(columns, ((line * n_columns + x) * width + at) // 2, values)
    return columns[:, :, :n_channels]


@kernel
def transform_frame(
    buffer: np.ndarray,
    starts: np.ndarray,
    stride: int,
    polarities: np.ndarray,
    packed: tuple[Any, ...],
    phase: np.ndarray,
    pairs: np.ndarray,
    waves: np.ndarray,
    hybrid: np.ndarray,
    image: np.ndarray,
) -> None:
    """The channel images of one 2D k-space.

    Parameters
    ----------
    pairs : (pair, 2)
        The lines at +k and -k, or -1 for one that is not there.
    waves : (cosine and sine, y ≥ 0, pair)
    hybrid : (x, even and odd, pair, padded row), overwritten
    image : (x, y, channel × real and imaginary), the result
    """
    readout, (n_columns, n_rows, n_values) = PackedReadout(*packed), image.shape
    n_channels, n_pairs, width = n_values // 2, len(pairs), hybrid.shape[3]
    halves, both = _workspace(readout, n_channels)
    plus, minus, polarity = both[0], both[1], np.zeros(2, np.intp)
    for pair in range(n_pairs):
        for half in range(2):
            line = pairs[pair, half]
            if line < 0:
                both[half] = 0
                continue
            polarity[half] = polarities[line]
            start, upcoming = starts[line], starts[pairs[(pair + half) % n_pairs, 1 - half]]
            _transform_line(
                buffer,
                start,
                upcoming,
                stride,
                n_channels,
                readout,
                polarity[half],
                halves,
                both[half],
            )
        for x in range(n_columns):
            turn_plus, turn_minus = phase[polarity[0], x], phase[polarity[1], x]
            for at in range(0, width, FLOATS):
                a = _turned(_unfolded(plus, x - n_columns // 2, at), turn_plus)
                b = _turned(_unfolded(minus, x - n_columns // 2, at), turn_minus)
                place = (2 * x * n_pairs + pair) * width + at
                store(hybrid, place, a + b)
                store(hybrid, place + n_pairs * width, a - b)
    terms, rest = aligned((2, waves.shape[1], width)), np.empty(FLOATS, np.float32)
    whole = n_values // FLOATS * FLOATS
    for x in range(n_columns):
        np.dot(waves[0], hybrid[x, 0], terms[0])
        np.dot(waves[1], hybrid[x, 1], terms[1])
        for y in range(n_rows):
            for at in range(0, whole, FLOATS):
                store(
                    image, (x * n_rows + y) * n_values + at, _unfolded(terms, y - n_rows // 2, at)
                )
            if whole < n_values:
                store(rest, 0, _unfolded(terms, y - n_rows // 2, whole))
                for at in range(whole, n_values):
                    image[x, y, at] = rest[at - whole]
