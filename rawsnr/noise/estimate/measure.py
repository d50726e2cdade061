"""From a series' image lines to a noise measurement, or to the reason why they give none."""

import numpy as np

from rawsnr.errors import RawSnrError
from rawsnr.noise.checks import channel_faults
from rawsnr.noise.covariance import correlation, noise_covariance
from rawsnr.noise.estimate.cells import LEAST_SAMPLES, Cells, cut_into_cells, tilings_for
from rawsnr.noise.estimate.fading import fading_share
from rawsnr.noise.estimate.frames import Frame, read_frames
from rawsnr.noise.estimate.parts import compare_parts
from rawsnr.noise.estimate.quiet import Power, Quiet, power_along, signal_metric
from rawsnr.noise.estimate.receiver import Receiver, find_receiver
from rawsnr.noise.measure import NoiseMeasurement
from rawsnr.noise.model import NoiseModel
from rawsnr.noise.spectrum import FREQUENCIES
from rawsnr.sampling.plan import Plan
from rawsnr.scan.header import Header
from rawsnr.scan.model import Scan
from rawsnr.warning import WarningLog

_MOST_DISAGREEMENT = 0.10  # in SD
_MOST_UNCERTAINTY = 0.04  # so that an error of 10% stays rare
_LEAST_UNCERTAINTY = 0.003  # what faint signal adds without showing in any part
_LEAST_SAMPLES = 100  # with fewer, two halves cannot show a difference of 10% in SD
_LEAST_CONTRAST = 1.2  # of the brightest tile over the noise
_BRIGHT = 20.0  # times the noise power, which noise alone never reaches
_ONE_SOURCE = 0.9  # of the channels' power; coupled elements of an array stay far below it
_LEAST_RESOLVED = 1e-7  # of the largest sample: the rounding of single precision


class NoEstimate(RawSnrError):
    """The scan's samples do not show its noise. The message is a clause that says why."""


def estimate_from_lines(scan: Scan, plan: Plan, volumes: np.ndarray) -> NoiseMeasurement:
    """Ψ₀ and the receiver's filter at a series' own dwell time, from the given volumes."""
    frames = read_frames(scan, plan, volumes)
    if min(frame.samples.shape[2] for frame in frames) < LEAST_SAMPLES:
        raise NoEstimate(f"lines of under {LEAST_SAMPLES} samples cannot tell noise from signal")
    largest = max(float(np.abs(frame.samples).max()) for frame in frames)
    frames = [frame for frame in frames if np.abs(frame.samples).max() > _LEAST_RESOLVED * largest]
    if largest < 1e-15:
        raise NoEstimate("its samples are zero")
    cells, power, receiver = _quietest(frames, largest, scan.header)
    quiet = receiver.quiet
    _require_signal(cells, power, quiet)
    if (leaked := fading_share(frames, cells, quiet) / 2) > _MOST_UNCERTAINTY:
        raise NoEstimate(
            "signal fills the band of its spiral readouts out to the edge of k-space: even their "
            "quietest frequencies change from ring to ring, as noise would not"
        )
    noise = _unit_cells(cells, power, quiet)
    covariance, n_samples = noise_covariance(noise.T), int(cells.independent_count(quiet.chosen))
    uncertainty = float(np.hypot(_uncertainty(cells, power, receiver, noise, covariance), leaked))
    _require_many_sources(covariance, n_samples)
    shape = _filter_shape(cells, receiver)
    tilt = (1 + quiet.slope * FREQUENCIES).clip(0.1) if quiet.slope else None
    bandwidth = float(np.mean(shape if tilt is None else shape * tilt))
    covariance *= bandwidth * largest**2
    source = f"{scan.name} (its own image lines)"
    warnings = WarningLog()
    dead = channel_faults(covariance, scan.channel_labels, source, warnings)
    model = NoiseModel(
        covariance=covariance,
        labels=scan.channel_labels,
        dwell_us=plan.dwell_us if 0 < plan.dwell_us < 1e5 else 0.0,
        bandwidth=bandwidth,
        filter_shape=shape,
        n_samples=n_samples,
        line_samples=plan.sweeps.n_samples,
        source=source,
        dwell_origin="the run's own readout",
        bandwidth_origin=receiver.origin,
        warnings=tuple(warnings),
        tilt=tilt,
        estimate_uncertainty=uncertainty,
    )
    spectrum = np.interp(
        np.arange(-32, 32) / 64, FREQUENCIES, shape * (1 if tilt is None else tilt)
    )
    return NoiseMeasurement(model, spectrum, tuple(dead))


def _quietest(frames: list[Frame], unit: float, header: Header) -> tuple[Cells, Power, Receiver]:
    """Of the ways to cut frames into cells, the one with the lowest upper bound on the noise."""
    best, lowest, metric = None, np.inf, None
    for rows, columns in tilings_for(frames):
        cells = cut_into_cells(frames, rows, columns, unit)
        if np.percentile(np.abs(cells.values[:, ::2, ::2]).max(axis=3), 10) < _LEAST_RESOLVED:
            raise NoEstimate("its samples hold no noise, as those of a plain simulation do")
        metric = signal_metric(cells) if metric is None else metric
        power = power_along(cells, metric)
        if receiver := find_receiver(cells, power, header):
            error = np.hypot(_sampling_error(cells, power, receiver.quiet), receiver.shape_error)
            if (bound := np.log(receiver.quiet.level) + 4 * error) < lowest:
                best, lowest = (cells, power, receiver), bound
    if best is None:
        raise NoEstimate("signal covers all but the ends of its readout")
    return best


def _sampling_error(cells: Cells, power: Power, quiet: Quiet) -> float:
    """Of the level, relative and in power."""
    return float(np.sqrt(power.variance / cells.independent_count(quiet.chosen & quiet.pass_band)))


def _require_signal(cells: Cells, power: Power, quiet: Quiet) -> None:
    """Without a contrast to brighter cells, the quiet ones could be signal throughout."""
    by_tile = (power.values / (quiet.level * quiet.spectrum(cells.frequencies))).mean(axis=(1, 2))
    if by_tile.max() < _LEAST_CONTRAST + 5 * power.error_of_one / power.values[0].size ** 0.5:
        raise NoEstimate(
            "all of its k-space looks alike, so that it holds either no signal or signal "
            "throughout; if it is a no-RF run, it can serve as its own --noise"
        )


def _unit_cells(cells: Cells, power: Power, quiet: Quiet) -> np.ndarray:
    """The chosen cells as (cell, channel), scaled to the noise at the centre of the band."""
    spectrum = np.broadcast_to(quiet.spectrum(cells.frequencies), quiet.chosen.shape)[quiet.chosen]
    # Cells beyond the pass band add to the correlations, and must not move the level.
    level = np.mean(power.values[quiet.chosen] / spectrum) / quiet.level
    return cells.values[quiet.chosen] / np.sqrt(spectrum * level)[:, None]


def _uncertainty(
    cells: Cells, power: Power, receiver: Receiver, noise: np.ndarray, covariance: np.ndarray
) -> float:
    """The relative standard error of SNR₀, if the cells bear the estimate out."""
    quiet = receiver.quiet
    disagreements = compare_parts(cells, power, quiet, noise, covariance)
    worst = max(disagreements, key=lambda found: found.beyond_chance, default=None)
    if worst and worst.beyond_chance > np.log1p(_MOST_DISAGREEMENT):
        raise NoEstimate(
            f"no place in it is free of signal, or its noise is uneven: {worst.parts} differ by "
            f"{np.expm1(worst.ratio):.0%} in SD, where thermal noise would be the same"
        )
    # Where the object lies, signal that is too faint to be seen may be as large as chance.
    sampling = (
        _sampling_error(cells, power, quiet)
        / 2
        * np.hypot(1, _share_in_object(cells, power, quiet))
    )
    errors = sampling, receiver.shape_error / 2, worst.beyond_chance / 2 if worst else 0
    uncertainty = float(np.linalg.norm([*errors, _LEAST_UNCERTAINTY]))
    if worst is None or uncertainty > _MOST_UNCERTAINTY:
        raise NoEstimate(
            f"too little of it is free of signal, so that SNR₀ would be uncertain by "
            f"{uncertainty:.0%}"
        )
    return uncertainty


def _share_in_object(cells: Cells, power: Power, quiet: Quiet) -> float:
    """Of the chosen cells: those at a position where some other tile is bright."""
    is_bright = power.values > _BRIGHT * quiet.level
    inside = np.zeros_like(is_bright)
    for tiles, _ in cells.witnesses:
        inside[tiles] = is_bright[tiles].any(axis=0)
    return float(inside[quiet.chosen & quiet.pass_band].mean())


def _require_many_sources(covariance: np.ndarray, n_samples: int) -> None:
    """Each channel adds noise of its own, while a signal is one source that all of them share."""
    n_channels = len(covariance)
    if n_samples < max(3 * n_channels, _LEAST_SAMPLES):
        raise NoEstimate(
            f"too little of it is free of signal: {n_samples} samples are too few for the noise "
            f"of {n_channels} channels"
        )
    strengths = np.linalg.eigvalsh(correlation(covariance))
    if strengths.sum() > 1.5 and strengths[-1] > _ONE_SOURCE * strengths.sum():
        raise NoEstimate(
            "no place in it is free of signal: even in the darkest, all channels show one source"
        )


def _filter_shape(cells: Cells, receiver: Receiver) -> np.ndarray:
    """At `FREQUENCIES`, and 1 over the central half."""
    shape = np.interp(FREQUENCIES, cells.frequencies, receiver.quiet.roll_off, period=1)
    return np.where(np.abs(FREQUENCIES) < 0.25, 1.0, shape)
