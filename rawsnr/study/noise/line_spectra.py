"""The noise that a series' own image lines show along the readout."""

import numpy as np

from rawsnr.noise.floor import Floor, Spectra
from rawsnr.noise.model import NoiseModel
from rawsnr.recon.series import Series

_VALUES = 2**19  # enough for 0.5% in power
_MOST_VALUES, _PLENTY_OF_LINES = 2**21, 64  # of a frame that is larger than both, a part is used
_LEAST_LINES = _LEAST_SAMPLES = 12
_LEAST_PIECES, _LONGEST_PIECE = 8, 128
# Filters are flat to here; further out, their shape is known less well than the level is wanted.
_PASS_BAND = 0.29


def line_spectra(series: Series) -> Spectra | None:
    """The readout spectra of some image lines, spread over the series' slices and volumes.

    They are in units of the predicted noise. None if the lines are too few or too short, differ in
    gain correction, or hold no usable values.
    """
    plan, scan, sweeps = series.plan, series.scan, series.plan.sweeps
    used_samples = sweeps.first + np.flatnonzero(sweeps.width.all(axis=0))
    n_lines_wanted = max(2 * _LEAST_LINES, _VALUES // (sweeps.n_samples * scan.n_channels))
    cells = len(plan.excitations), plan.n_volumes, len(plan.partitions)
    lines_per_frame = np.diff(plan.excitations[0].frames.spans[0, 0]).max()
    n_frames = min(-(-n_lines_wanted // lines_per_frame), int(np.prod(cells)))
    parts = []
    for place in ((np.arange(n_frames) + 0.5) * np.prod(cells) / n_frames).astype(int):
        excitation, volume, partition = np.unravel_index(place, cells)
        frames = plan.excitations[excitation].frames
        parts.append(frames.entries[slice(*frames.spans[volume, 0, partition])])
    lines = np.concatenate(parts)
    if plan.coverage is not None:  # any of these lines is as good as another
        lines = lines[:: max(1, len(lines) // n_lines_wanted)]
    elif n_frames == 1:
        most = max(_PLENTY_OF_LINES, _MOST_VALUES // (sweeps.n_samples * scan.n_channels))
        lines = lines[:: len(lines) // most | 1]  # an odd step meets both directions
    n_lines = (
        len(lines) if plan.coverage is None else len(lines) * len(used_samples) // _LONGEST_PIECE
    )
    if (
        max(len(lines), n_lines) < _LEAST_LINES
        or len(used_samples) < _LEAST_SAMPLES
        or np.ptp(lines["corrected"] + 0)
    ):
        return None
    shape = scan.n_channels, sweeps.n_samples
    block = scan.store.fetch(lines["offset"], lines["corrected"], shape)
    samples = np.stack([block.line(index, *shape)[:, used_samples] for index in range(len(lines))])
    if not scan.header.turned:
        samples[lines["sweep"] % 2 == 1] = samples[lines["sweep"] % 2 == 1, :, ::-1]
    assert series.covariance is not None
    with np.errstate(all="ignore"):
        largest = np.abs(samples).max() / np.sqrt(series.covariance.real.max())
    if not 0 < largest < 1e12:
        return None
    noise, backward, distances = series.noise, lines["sweep"] % 2 == 1, np.abs(lines["row"])
    if plan.coverage is not None:
        samples, distances = _in_pieces(samples, sweeps.k[0])
        backward = np.zeros(len(samples), bool)
    is_tilted = noise is not None and noise.tilt is not None
    tilt = noise.tilt_over(samples.shape[2], series.band_ratio) if noise and is_tilted else None
    return Spectra(samples, distances, series.covariance, backward, tilt)


def _in_pieces(samples: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut (line, channel, sample) readouts that all pass the centre of k-space into short lines.

    `distances` (sample,) are from that centre, and the pieces in the outer half of k-space are
    returned with their mean distance. They hold little signal, like outer Cartesian lines.
    """
    n_lines, n_channels, n_samples = samples.shape
    length = min(max(n_samples // _LEAST_PIECES, _LEAST_SAMPLES), _LONGEST_PIECE)
    stop = n_samples - n_samples % length
    pieces = samples[..., :stop].reshape(n_lines, n_channels, -1, length).swapaxes(1, 2)
    by_piece = distances[:stop].reshape(-1, length).mean(axis=1)
    is_outer = by_piece >= by_piece.max() / 2
    return pieces[:, is_outer].reshape(-1, n_channels, length), np.tile(by_piece[is_outer], n_lines)


def readout_density(noise: NoiseModel, n_samples: int, filtered: bool) -> np.ndarray:
    """The relative noise power (n_samples,) at each readout frequency, in FFT order.

    It has the receiver filter's roll-off if `filtered`. Otherwise it is flat, since lines lose the
    roll-off together with their oversampling.
    """
    return noise.density(n_samples) if filtered else np.full(n_samples, 1 / noise.bandwidth)


def density_at_frequencies(series: Series, spectra: Spectra) -> np.ndarray:
    """The series' predicted noise density (frequency,), interpolated to those of `spectra`."""
    assert series.density is not None
    frequencies = np.fft.fftfreq(len(series.density))
    return np.interp(spectra.frequencies, frequencies, series.density, period=1).clip(1e-3)


def noise_floor(series: Series, spectra: Spectra) -> Floor:
    """The noise power in the darkest columns of `spectra`, relative to what `series` predicts.

    Only the filter's flat band is used. With oversampling, columns just outside the field of view
    take over if those within it are clearly noisier.
    """
    density = density_at_frequencies(series, spectra)
    is_even = np.ptp(density) < 0.2 and series.scan.header.oversampling[0] == 1
    allowed = (np.abs(spectra.frequencies) <= _PASS_BAND) | is_even
    floor = spectra.floor(density, spectra.darkest(density, allowed))
    beyond = np.abs(np.abs(spectra.frequencies) - 0.3) <= 0.04
    if series.scan.header.oversampling[0] >= 2 and beyond.sum() > 2:
        # An object that fills the field of view can add noise of its own to every column there.
        margin = spectra.floor(density, spectra.darkest(density, beyond))
        return margin if floor.level > max(1, margin.level * (1.1 + 2 * margin.error)) else floor
    return floor
