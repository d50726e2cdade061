"""Signal that an estimate from a spiral's stretches may still hold.

A spiral without oversampling leaves no air, and its object's spectrum can pass for noise behind a
filter. But signal fades toward the edge of k-space, and noise does not.
"""

import numpy as np

from rawsnr.noise.estimate.cells import Cells
from rawsnr.noise.estimate.frames import Frame
from rawsnr.noise.estimate.quiet import Quiet, signal_metric

_FADING = 3  # the power of an object with sharp edges falls as this power of k
_INNERMOST = 0.55  # of the radius of k-space; further in, the law need not hold
_CHANCE = 2.0  # standard errors


def fading_share(frames: list[Frame], cells: Cells, quiet: Quiet) -> float:
    """The share of the chosen cells' power that fades as signal does; 0 for other frames."""
    counted = quiet.chosen & quiet.pass_band
    by_tile, by_column = counted.sum(axis=(1, 2)), counted.sum(axis=(0, 1))
    is_difference = np.average(cells.is_difference, weights=by_tile) > 0.5
    radii = [frame.radii for frame in frames if frame.radii is not None]
    if len(radii) < len(frames):
        return 0.0
    height, width = cells.values.shape[1:3]
    metric, powers, places = signal_metric(cells), [], []
    for frame, of_rows in zip(frames, radii, strict=True):
        if frame.is_difference == is_difference:
            lines = frame.samples.swapaxes(1, 2).astype(complex) @ metric
            starts = cells.columns.starts(lines.shape[1])
            tiles = lines[:, starts[:, None] + np.arange(width)] * cells.columns.window[:, None]
            spectra = np.abs(np.fft.fftshift(np.fft.fft(tiles, axis=2), 2)) ** 2
            powers.append(spectra.sum(axis=3).mean(axis=1) @ by_column)
            places.append(of_rows)
    power, radius = np.concatenate(powers), np.concatenate(places)
    is_outer = radius > _INNERMOST * radius.max()
    if is_outer.sum() < 6 or np.ptp(radius[is_outer]) < 0.1 * radius.max():
        return 0.0
    of_tiles = [
        radii[frame][row : row + height].mean()
        for frame, row in zip(cells.frame, cells.corner[:, 0], strict=True)
    ]
    # 1 where the chosen cells lie, so that the slope is the signal there.
    signal = (np.average(of_tiles, weights=by_tile) / radius[is_outer]) ** _FADING
    (slope, floor), errors = np.polyfit(
        signal, power[is_outer] / power[is_outer].min(), 1, cov=True
    )
    # Fine texture can also rise toward the edge, which noise does no more than it fades.
    beyond_chance = max(abs(slope) - _CHANCE * errors[0, 0] ** 0.5, 0)
    return float(beyond_chance / max(slope + floor, 1))
