"""The Fourier transform of one slice, as small real matrix products that stay in cache.

Inside, values are planar: the real parts of all channels, then their imaginary parts.
"""

import numpy as np

from rawsnr.compiled import kernel
from rawsnr.recon.readout import PackedReadout


@kernel
def _fold_line(
    buffer: np.ndarray,
    start: int,
    stride: int,
    readout: PackedReadout,
    polarity: int,
    even: np.ndarray,
    odd: np.ndarray,
) -> None:
    """Demodulate a line, and add and subtract its two halves."""
    n_channels, used = even.shape[0] // 2, even.shape[1]
    turn_re, turn_im = readout.modulation[polarity, 0], readout.modulation[polarity, 1]
    mirror = np.float32(readout.folded)
    for channel in range(n_channels):
        at = start + channel * stride + 8 * readout.first
        samples = buffer[at : at + 8 * readout.length].view(np.float32)
        last = np.uint64(2 * readout.length - 2)
        for n in range(np.uint64(used)):
            early, late = np.uint64(2) * n, last - np.uint64(2) * n
            a_re, a_im = samples[early], samples[early + np.uint64(1)]
            b_re, b_im = mirror * samples[late], mirror * samples[late + np.uint64(1)]
            sum_re, sum_im, gap_re, gap_im = a_re + b_re, a_im + b_im, a_re - b_re, a_im - b_im
            even[channel, n] = turn_re[n] * sum_re - turn_im[n] * gap_im
            even[n_channels + channel, n] = turn_re[n] * sum_im + turn_im[n] * gap_re
            odd[channel, n] = turn_re[n] * gap_re - turn_im[n] * sum_im
            odd[n_channels + channel, n] = turn_re[n] * gap_im + turn_im[n] * sum_re


@kernel
def _unfold_columns(
    cosine: np.ndarray, sine: np.ndarray, phase: np.ndarray, columns: np.ndarray
) -> None:
    """Column ±x is (cosine term ± i sine term), turned by its phase."""
    n_columns, n_channels = columns.shape[0], columns.shape[1] // 2
    for x in range(n_columns):
        distance = abs(x - n_columns // 2)
        side = np.float32(1 if x >= n_columns // 2 else -1)
        turn_re, turn_im = phase[x].real, phase[x].imag
        for c in range(n_channels):
            re = cosine[distance, c] - side * sine[distance, n_channels + c]
            im = cosine[distance, n_channels + c] + side * sine[distance, c]
            columns[x, c] = turn_re * re - turn_im * im
            columns[x, n_channels + c] = turn_re * im + turn_im * re


@kernel
def _workspace(readout: PackedReadout, n_channels: int) -> tuple[np.ndarray, np.ndarray]:
    _, n_distances, used = readout.cosine.shape
    halves = np.empty((2, 2 * n_channels, used), np.float32)
    return halves, np.empty((2, n_distances, 2 * n_channels), np.float32)


@kernel
def _transform_line(
    buffer: np.ndarray,
    start: int,
    stride: int,
    readout: PackedReadout,
    polarity: int,
    phase: np.ndarray,
    workspace: tuple[np.ndarray, np.ndarray],
    columns: np.ndarray,
) -> None:
    halves, terms = workspace
    _fold_line(buffer, start, stride, readout, polarity, halves[0], halves[1])
    np.dot(readout.cosine[polarity], halves[0].T, terms[0])
    np.dot(readout.sine[polarity], halves[1].T, terms[1])
    _unfold_columns(terms[0], terms[1], phase[polarity], columns)


@kernel
def transform_lines(
    buffer: np.ndarray,
    starts: np.ndarray,
    stride: int,
    polarities: np.ndarray,
    readout: PackedReadout,
    phase: np.ndarray,
    n_channels: int,
) -> np.ndarray:
    """Lines transformed along the readout only, as planar (line, x, 2 × channel)."""
    columns = np.empty((len(starts), phase.shape[1], 2 * n_channels), np.float32)
    workspace = _workspace(readout, n_channels)
    for line in range(len(starts)):
        polarity = int(polarities[line])
        _transform_line(
            buffer, starts[line], stride, readout, polarity, phase, workspace, columns[line]
        )
    return columns


@kernel
def transform_frame(
    buffer: np.ndarray,
    starts: np.ndarray,
    stride: int,
    polarities: np.ndarray,
    readout: PackedReadout,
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
    hybrid : (x, even and odd, pair, 2 × channel), overwritten
    image : (x, y, channel × real and imaginary), the result
    """
    n_columns, n_rows, n_values = image.shape
    n_channels = n_values // 2
    workspace = _workspace(readout, n_channels)
    both = np.empty((2, n_columns, n_values), np.float32)
    for pair in range(len(pairs)):
        for half in range(2):
            line = pairs[pair, half]
            if line < 0:
                both[half] = 0
            else:
                polarity = int(polarities[line])
                _transform_line(
                    buffer, starts[line], stride, readout, polarity, phase, workspace, both[half]
                )
        for x in range(n_columns):
            for v in range(n_values):
                hybrid[x, 0, pair, v] = both[0, x, v] + both[1, x, v]
            for v in range(n_values):
                hybrid[x, 1, pair, v] = both[0, x, v] - both[1, x, v]
    cosine = np.empty((waves.shape[1], n_values), np.float32)
    sine = np.empty_like(cosine)
    for x in range(n_columns):
        np.dot(waves[0], hybrid[x, 0], cosine)
        np.dot(waves[1], hybrid[x, 1], sine)
        for y in range(n_rows):
            distance = abs(y - n_rows // 2)
            side = np.float32(1 if y >= n_rows // 2 else -1)
            for c in range(n_channels):
                image[x, y, 2 * c] = cosine[distance, c] - side * sine[distance, n_channels + c]
                image[x, y, 2 * c + 1] = cosine[distance, n_channels + c] + side * sine[distance, c]
