"""Raw lines to a hybrid, (x, line, channel): by FFT if they allow it, else by matrix products.

Both kernels take the same first arguments. Their tuples are plain, which numba recognises far
faster than named ones.

source
    A buffer, each line's start in it, the bytes between channels, and their number.
sweeps, factors : (line,)
phase : (sweep, x)
    The result is multiplied by this and by the factors.
hybrid, first_row
    The real view of the hybrid, and the row in it of the first line.
"""

from typing import Any

import numpy as np

from rawsnr.recon.fourier.fft import transform
from rawsnr.runtime.compiled import inner, kernel
from rawsnr.runtime.simd import (
    FLOATS,
    LANES,
    gather,
    gather_two,
    load,
    multiply,
    prefetch,
    spread,
    store,
    store_some,
    times_i,
    turned,
)

Source = tuple[np.ndarray, np.ndarray, int, int]


@inner
def _copy_samples(
    source: Source, line: int, first: int, count: int, channel: int, table: np.ndarray
) -> None:
    """Put `count` samples from `first` on into the rows of `table`, from that channel on."""
    buffer, starts, stride, n_channels = source
    width = table.shape[1]
    upcoming = starts[min(line + 1, len(starts) - 1)] + channel * stride + 8 * first
    for at in range(0, min(width, 2 * (n_channels - channel)), FLOATS):
        lowest = channel + at // 2
        start, last = starts[line] + lowest * stride + 8 * first, n_channels - 1 - lowest
        for n in range(0, count - 1, 2):
            prefetch(buffer, upcoming)
            prefetch(buffer, upcoming + 64)
            upcoming += 16 * LANES
            this, following = gather_two(buffer, start + 8 * n, stride, last)
            store(table, n * width + at, this)
            store(table, (n + 1) * width + at, following)
        if count % 2:
            store(
                table, (count - 1) * width + at, gather(buffer, start + 8 * count - 8, stride, last)
            )


@kernel
def fft_lines(
    source: Source,
    sweeps: np.ndarray,
    factors: np.ndarray,
    phase: np.ndarray,
    hybrid: np.ndarray,
    first_row: int,
    readout: tuple[Any, ...],
    table: np.ndarray,
) -> None:
    """`readout` is an `FftReadout`, and `table` its FFT's."""
    first, weights, outputs, ramps, fft = readout
    (n_columns, n_rows, n_floats), width, n_samples = (
        hybrid.shape,
        table.shape[1],
        weights.shape[1],
    )
    for line in range(len(sweeps)):
        sweep = sweeps[line]
        for skipped in range(0, n_floats, width):
            _copy_samples(source, line, first, n_samples, skipped // 2, table)
            for n in range(len(fft[1])):
                weight = weights[sweep, n] if n < n_samples else np.float32(0)
                for at in range(n * width, (n + (weight != 1)) * width, FLOATS):
                    store(table, at, spread(weight) * load(table, at) if weight else spread(0))
            transform(table, fft)
            count = min(width, n_floats - skipped)
            for x in range(n_columns):
                start = (x * n_rows + first_row + line) * n_floats + skipped
                place, turn = outputs[sweep, x] * width, phase[sweep, x] * ramps[sweep, x]
                turn *= factors[line]
                for at in range(0, count, FLOATS):
                    prefetch(hybrid, start + 8 * n_rows * n_floats + at)
                    store_some(
                        hybrid, start + at, turned(load(table, place + at), turn), count - at
                    )


@kernel
def multiply_lines(
    source: Source,
    sweeps: np.ndarray,
    factors: np.ndarray,
    phase: np.ndarray,
    hybrid: np.ndarray,
    first_row: int,
    readout: tuple[Any, ...],
    samples: np.ndarray,
    terms: np.ndarray,
) -> None:
    """`readout` is a `PackedReadout`.

    `samples` is (2 × sample, row) and `terms` (cosine and sine, x ≥ 0, row). Both are overwritten.
    """
    first, length, is_folded, is_modulated, modulation, waves = readout
    (n_columns, n_rows, n_floats), width, used = hybrid.shape, samples.shape[1], waves.shape[3]
    centre, sines = n_columns // 2, terms.shape[1] * width
    for line in range(len(sweeps)):
        sweep = sweeps[line]
        for skipped in range(0, n_floats, width):
            _copy_samples(source, line, first, length, skipped // 2, samples)
            # The cosines' inputs replace the first samples. The sines' go backward from the end.
            for n in range(used if is_folded or is_modulated else 0):
                here, mirror, end = n * width, (length - 1 - n) * width, (2 * used - 1 - n) * width
                turn = modulation[sweep, n]
                for at in range(0, width, FLOATS):
                    even = odd = load(samples, here + at)
                    if is_folded:
                        mirrored = load(samples, mirror + at)
                        even, odd = even + mirrored, odd - mirrored
                    if is_modulated:
                        re, im = spread(turn.real), spread(turn.imag)
                        even, odd = re * even + im * times_i(odd), re * odd + im * times_i(even)
                    store(samples, here + at, even)
                    store(samples, end + at, odd)
            multiply(waves[sweep, 0], samples[:used], terms[0])
            odds = (
                samples[2 * used - 1 : used - 1 : -1]
                if is_folded or is_modulated
                else samples[:used:1]
            )
            multiply(waves[sweep, 1], odds, terms[1])
            count = min(width, n_floats - skipped)
            for x in range(n_columns):
                # The value at ±x is its cosine term ± i times its sine term.
                start = (x * n_rows + first_row + line) * n_floats + skipped
                place, turn = abs(x - centre) * width, phase[sweep, x] * factors[line]
                across = turn * np.complex64(1j if x >= centre else -1j)
                for at in range(0, count, FLOATS):
                    prefetch(hybrid, start + n_floats + at)
                    values = turned(load(terms, place + at), turn)
                    values = values + turned(load(terms, sines + place + at), across)
                    store_some(hybrid, start + at, values, count - at)
