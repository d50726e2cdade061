"""95% intervals of a region's SFNRs, from draws of the true variances that the runs allow."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rawsnr.engine.run_maps import Analysis
from rawsnr.models.variance import split_variance
from rawsnr.stats.variance_error import VarianceError

_DRAWS = 20_000
_TAILS = (2.5, 97.5)
_TAIL_Z = 1.96
_BLOCK_VOLUMES = 16
Interval = list[float | None]  # None: no upper limit


@dataclass(frozen=True)
class Instability:
    """The scanner's iSFNR, with its interval if a phantom's summary gives one."""

    isfnr: float
    interval: Interval | None = None

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        """Random values of 1 / iSFNR² as (draw,), spread on each side as the interval says."""
        centre, normal = self.isfnr**-2, generator.standard_normal(_DRAWS)
        low, high = self.interval or (self.isfnr, self.isfnr)
        above = (low or self.isfnr) ** -2 - centre
        below = centre - high**-2 if high else max(above, centre)
        return np.asarray((centre + np.where(normal > 0, above, below) * normal / _TAIL_Z).clip(0))


def variance_error(analysis: Analysis, mask: np.ndarray, of_squares: bool) -> VarianceError:
    """The sampling error of a run's variance over time, averaged in a (read, phase, slice) mask.

    The variance is that of the magnitude M, or with `of_squares` that of M² / 2A, where A is the
    signal without magnitude bias. The series is read twice: for its trend, then for its residuals.
    """
    design, amplitude = analysis.run.design, analysis.amplitude[mask].astype(float)
    mean = analysis.raw["mean"][mask].astype(float)

    def blocks() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows of the design's basis, and those volumes as (volume, voxel)."""
        for start in range(0, design.n_volumes, _BLOCK_VOLUMES):
            rows = range(start, min(start + _BLOCK_VOLUMES, design.n_volumes))
            values = np.array([analysis.volume(row)[mask] for row in rows], float)
            changes = (values**2 - mean**2) / (2 * amplitude) if of_squares else values - mean
            yield design.basis[rows], changes

    trend = sum(basis.T @ values for basis, values in blocks())
    pattern = amplitude / max(np.linalg.norm(amplitude) * np.sqrt(len(amplitude)), 1e-300)
    power, along_signal = [], []
    for basis, values in blocks():
        residuals = values - basis @ trend
        power.append(np.mean(residuals**2, axis=1))
        along_signal.append(residuals @ pattern)
    return VarianceError.of(np.concatenate(power), np.concatenate(along_signal), design)


def total_interval(mean: float, variance: float, error: VarianceError) -> Interval | None:
    """The 95% interval of SFNR = mean / √variance, given the variance's sampling error."""
    return _sfnr_interval(mean, variance + error.draw(np.random.default_rng(0), _DRAWS))


def part_intervals(
    runs: list[tuple[float, float]],
    errors: list[VarianceError],
    mean: float,
    instability: Instability | None,
) -> dict[str, Any]:
    """The 95% intervals of swSFNR and bgSFNR, by their keys in a region's summary.

    `runs` has the region's (signal, variance) at the high and then the low flip angle, and `errors`
    the errors of those variances. `mean` is the signal that bgSFNR refers to. With the scanner's
    `instability`, pSFNR, the percentages and the extra scan time get intervals too.
    """
    generator = np.random.default_rng(0)
    high_signal, low_signal = (np.full(_DRAWS, level) for level, _ in runs)
    high_variance, low_variance = (
        variance + error.draw(generator, _DRAWS)
        for (_, variance), error in zip(runs, errors, strict=True)
    )
    weighted, background = split_variance(high_signal, high_variance, low_signal, low_variance)
    intervals: dict[str, Any] = {
        "sw_sfnr_interval": _sfnr_interval(high_signal[0], weighted),
        "bg_sfnr_interval": _sfnr_interval(mean, background),
    }
    if instability is None:
        return intervals
    scanner = high_signal**2 * instability.draw(generator)
    physiological = weighted - scanner
    parts = {"physiological": physiological, "instability": scanner, "background": background}
    extra_time = _limits(100 * scanner / physiological.clip(1e-30 * high_signal**2))
    return intervals | {
        "p_sfnr_interval": _sfnr_interval(high_signal[0], physiological),
        "variance_percent_interval": {
            name: _limits((100 * part / high_variance).clip(0, 100)) for name, part in parts.items()
        },
        "extra_scan_time_percent_interval": [
            extra_time[0],
            extra_time[1] if _limits(physiological)[0] > 0 else None,
        ],
    }


def _limits(draws: np.ndarray) -> list[float]:
    """The lower and upper limit of the central 95% of (draw,) values."""
    return [float(limit) for limit in np.percentile(draws, _TAILS)]


def _sfnr_interval(mean: float, variances: np.ndarray) -> Interval | None:
    """The interval of mean / √variance, from (draw,) variances.

    It has no upper limit if the variance may be zero, and is None if that is surely negative.
    """
    least, most = _limits(variances)
    return [mean / most**0.5, mean / least**0.5 if least > 0 else None] if most > 0 else None
