"""The transform from lines of k-space to positions, along the phase or the partition axis."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rawsnr.recon.fourier.fft import CHANNELS_AT_ONCE, Fft, fft_of_size, transform
from rawsnr.runtime.compiled import kernel
from rawsnr.runtime.simd import (
    FLOATS,
    aligned,
    load,
    load_some,
    multiply,
    padded,
    prefetch,
    spread,
    store,
    store_some,
    times_i,
    turned,
)
from rawsnr.sampling.axes import Axis

_MOST_PADDING = 4  # an FFT's size, over the lines and positions together
_PREFETCHED_LINES = 6

_Rows = tuple[np.ndarray, int, int]  # the first row, and the floats to the next block and row


@dataclass(frozen=True, eq=False)
class RowTransform:
    """A kernel with its tables. It holds work space, so only one thread may use it."""

    kernel: Callable[..., None]
    tables: tuple[Any, ...]

    def apply(self, source: np.ndarray, target: np.ndarray) -> None:
        """Fill `target` (block, position, value) from `source` (block, line, value).

        Both are complex64 with contiguous values. They may start at the same address, with rows
        equally far apart, if a block of the target is no longer than one of the source.
        """
        self.kernel(_rows(source), _rows(target), len(source), 2 * source.shape[2], *self.tables)


def _rows(values: np.ndarray) -> _Rows:
    """A form that gives the kernels one signature, whatever the array's layout."""
    return values[0, 0].view(np.float32), values.strides[0] // 4, values.strides[1] // 4


def row_transform(
    axis: Axis, steps: np.ndarray, lines: np.ndarray, n_values: int, offset: float = 0
) -> RowTransform:
    """The sums over i of source[`lines`[i]] exp(2πi `steps`[i] (y − `offset`) / period) / √period.

    y runs over the voxels of the axis, counted from its centre. `steps` must all differ.
    """
    steps, lines = steps.astype(np.intp), lines.astype(np.intp)
    y = np.arange(axis.size) - axis.size // 2
    # Lines that lie evenly far apart give an image that repeats, and need a shorter FFT.
    apart = int(np.gcd.reduce(np.r_[np.diff(steps), round(axis.period)])) or 1
    size = axis.period / apart
    fft = fft_of_size(size) if size <= _MOST_PADDING * (len(steps) + len(y)) else None
    if fft is None or len(np.unique(steps // apart % round(size))) < len(steps):
        return _by_products(axis.period, steps, lines, y - offset, n_values)
    before = np.exp(-2j * np.pi * steps * offset / axis.period) / np.sqrt(axis.period)
    remainder = steps[:1].sum() % apart
    after = np.exp(2j * np.pi * remainder * y / axis.period) if remainder else np.zeros(0)
    return _by_fft(fft, lines, steps // apart, before, y, after, n_values)


def _by_fft(
    fft: Fft,
    lines: np.ndarray,
    steps: np.ndarray,
    before: np.ndarray,
    y: np.ndarray,
    after: np.ndarray,
    n_values: int,
) -> RowTransform:
    """`before` (line,) and `after` (y,) multiply inputs and outputs. `after` may be empty."""
    size = len(fft.roots)
    inputs = lines, steps % size, before.astype(np.complex64)
    outputs = fft.places[y % size], after.astype(np.complex64)
    unfilled = np.flatnonzero(np.bincount(steps % size, minlength=size) == 0)
    return RowTransform(_fft_rows, (*inputs, unfilled, *outputs, tuple(fft), fft.table(n_values)))


@kernel
def _fft_rows(
    source: _Rows,
    target: _Rows,
    n_blocks: int,
    n_floats: int,
    lines: np.ndarray,
    inputs: np.ndarray,
    before: np.ndarray,
    unfilled: np.ndarray,
    outputs: np.ndarray,
    after: np.ndarray,
    fft: tuple[Any, ...],
    table: np.ndarray,
) -> None:
    """`inputs`, `unfilled` and `outputs` are the table's rows for the lines, zeros and y."""
    (values, source_block, source_row), (results, target_block, target_row) = source, target
    width = table.shape[1]
    for block in range(n_blocks):
        for first in range(0, n_floats, width):
            count = min(width, n_floats - first)
            for index in range(len(lines)):
                start = block * source_block + lines[index] * source_row + first
                # Where lines lie close the next block follows them, and else the next values.
                ahead = _PREFETCHED_LINES * source_row if n_floats <= width else width
                place, factor = inputs[index] * width, before[index]
                for at in range(0, count, FLOATS):
                    prefetch(values, start + ahead + at)
                    store(
                        table, place + at, turned(load_some(values, start + at, count - at), factor)
                    )
            for row in unfilled:
                for at in range(row * width, (row + 1) * width, FLOATS):
                    store(table, at, spread(0))
            transform(table, fft)
            for y in range(len(outputs)):
                start, place = block * target_block + y * target_row + first, outputs[y] * width
                for at in range(0, count, FLOATS):
                    sums = load(table, place + at)
                    if len(after):
                        sums = turned(sums, after[y])
                    store_some(results, start + at, sums, count - at)


def _by_products(
    period: float, steps: np.ndarray, lines: np.ndarray, y: np.ndarray, n_values: int
) -> RowTransform:
    """For any period. Lines at ±k share their cosine and sine terms, and so do the positions ±y."""
    distances = np.unique(np.abs(steps)) if len(steps) else np.zeros(1, int)
    pairs = np.full((len(distances), 2), -1)
    pairs[np.searchsorted(distances, np.abs(steps)), (steps < 0).astype(int)] = lines
    reaches, outputs = np.unique(np.abs(y).round(9), return_inverse=True)
    angles = 2 * np.pi * np.outer(reaches, distances) / period
    waves = np.array([np.cos(angles), np.sin(angles)], np.float32) / np.float32(np.sqrt(period))
    width = padded(min(n_values, CHANNELS_AT_ONCE))
    paired, terms = aligned((2, len(pairs), width)), aligned((2, len(reaches), width))
    sides = np.sign(y).astype(np.float32)
    return RowTransform(_multiply_rows, (pairs, waves, outputs, sides, paired, terms))


@kernel
def _multiply_rows(
    source: _Rows,
    target: _Rows,
    n_blocks: int,
    n_floats: int,
    pairs: np.ndarray,
    waves: np.ndarray,
    outputs: np.ndarray,
    sides: np.ndarray,
    paired: np.ndarray,
    terms: np.ndarray,
) -> None:
    """The sums of the lines at ±k take the cosines, and i times their differences the sines.

    `pairs` (pair, 2) are those lines, or −1 for one that is not there. `waves` is (cosine and sine,
    |y|, pair), and `outputs` and `sides` are each y's place in it and its sign.
    """
    (values, source_block, source_row), (results, target_block, target_row) = source, target
    width = paired.shape[2]
    for block in range(n_blocks):
        for first in range(0, n_floats, width):
            count, start = min(width, n_floats - first), block * source_block + first
            for pair in range(len(pairs)):
                plus, minus = pairs[pair, 0], pairs[pair, 1]
                for at in range(0, count, FLOATS):
                    a = b = spread(0)
                    if plus >= 0:
                        a = load_some(values, start + plus * source_row + at, count - at)
                    if minus >= 0:
                        b = load_some(values, start + minus * source_row + at, count - at)
                    store(paired, pair * width + at, a + b)
                    store(paired, (len(pairs) + pair) * width + at, times_i(a - b))
            for kind in range(2):
                multiply(waves[kind], paired[kind], terms[kind])
            for y in range(len(outputs)):
                place, side = outputs[y] * width, spread(sides[y])
                for at in range(0, count, FLOATS):
                    sums = load(terms, place + at) + side * load(terms[1], place + at)
                    start = block * target_block + y * target_row + first
                    store_some(results, start + at, sums, count - at)


def polarity_transforms(
    axis: Axis, sign: int, lines: np.ndarray, split: bool, n_channels: int, offset: float = 0
) -> list[RowTransform]:
    """The phase transform of one frame's `lines` (its entries), or of each polarity's if `split`.

    `sign` is that of the exponent. The voxel y gets what the lines encode at y − `offset`.
    """
    polarities = lines["sweep"] % 2 * split
    chosen = (np.flatnonzero(polarities == polarity) for polarity in range(1 + split))
    return [
        row_transform(axis, sign * lines["row"][indices], indices, n_channels, offset)
        for indices in chosen
    ]
