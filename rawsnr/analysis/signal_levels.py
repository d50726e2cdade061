"""Runs at several signal levels in units of σ′₀, and the κ and λ of each voxel."""

from dataclasses import dataclass

import numpy as np

from rawsnr.engine.run_maps import Analysis, ratio
from rawsnr.errors import require
from rawsnr.models.fit import LEAST_SPREAD, has_levels
from rawsnr.models.flip_angles import LOWEST_SNR
from rawsnr.models.voxelwise import fit_lines, fit_voxels, low_snr_variance
from rawsnr.stats.regions import region_mean
from rawsnr.study.masks import Regions, union
from rawsnr.study.study import Study
from rawsnr.warning import WarningKind

_MOST_CHANNELS = 32


@dataclass(frozen=True, eq=False)
class Levels:
    """Signal and variance as (read, phase, slice, run), in units of the apparent noise SD σ′₀.

    The model is variance = κ² + λ² power, where power is the square of the signal.
    """

    power: np.ndarray
    variance: np.ndarray
    floor: np.ndarray | None  # only at low SNR: what else the error of `variance` scales with
    thermal: np.ndarray | None  # κ_true², for raw runs
    signal: np.ndarray  # without magnitude bias


def signal_levels(analyses: list[Analysis], n_channels: int, low_snr: bool) -> Levels:
    """Stack the maps of runs on one grid, and divide each by its run's σ′₀.

    With `low_snr`, the noise floor is taken out of the power and the variance.
    """
    apparent_variance = np.stack(
        [analysis.apparent_sd(n_channels) ** 2 for analysis in analyses], axis=-1
    )

    def stacked(name: str) -> np.ndarray:
        """One statistic of every run, as (read, phase, slice, run)."""
        return np.stack([analysis.raw[name] for analysis in analyses], axis=-1)

    thermal = stacked("sd") ** 2 / apparent_variance if "sd" in analyses[0].raw else None
    signal = np.stack([analysis.amplitude for analysis in analyses], axis=-1) / np.sqrt(
        apparent_variance
    )
    if not low_snr:
        return Levels(
            stacked("mean") ** 2 / apparent_variance,
            stacked("variance") / apparent_variance,
            None,
            thermal,
            signal,
        )
    names = ("mean_square", "square_variance", "floor", "floor_variance")
    power, variance = low_snr_variance(*map(stacked, names))
    floor = stacked("floor_variance") / (4 * power)
    return Levels(
        power / apparent_variance,
        variance / apparent_variance,
        floor / apparent_variance,
        thermal,
        signal,
    )


def check_levels(study: Study, levels: Levels, regions: Regions, n_channels: int) -> None:
    """Refuse runs of one signal level, and warn where Hutton's fit would underestimate κ."""
    everywhere = union(regions)
    signal = np.array(
        [region_mean(run_signal, everywhere) for run_signal in np.moveaxis(levels.signal, 3, 0)]
    )
    names = ", ".join(run.name for run in study.runs)
    require(
        has_levels(signal),
        f"{names} have a single signal level (SNR′₀ {signal.min():.3g} to {signal.max():.3g}), "
        "which cannot separate κ from λ. Add a run at a clearly different flip angle.",
    )
    if levels.floor is not None:
        return
    remedy = "Hutton's fit then underestimates κ; --low-snr holds at any SNR."
    if signal.min() < LOWEST_SNR:
        study.warnings.add(
            WarningKind.KAPPA_TOO_LOW,
            f"{study.runs[signal.argmin()].name} has an SNR′₀ of {signal.min():.0f}, under the "
            f"paper's limit of {LOWEST_SNR:.0f}. {remedy}",
        )
    if n_channels > _MOST_CHANNELS:
        study.warnings.add(
            WarningKind.KAPPA_TOO_LOW,
            f"{n_channels} channels are more than the {_MOST_CHANNELS} that the paper tested, and "
            f"raise the noise floor. {remedy}",
        )


def fit_maps(
    levels: Levels, regions: Regions, pool: bool, paper: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Maps of κ² and λ² as (read, phase, slice); NaN where the runs' signal is alike, as in air.

    With `pool`, the voxels of a region share one λ. `paper` asks for Hutton's unweighted, bounded
    fit.
    """
    signal = levels.signal
    varies = (signal.max(axis=-1) > LEAST_SPREAD * signal.min(axis=-1)) & (signal.max(axis=-1) > 3)
    fits = np.full((2, *varies.shape), np.nan)

    def fit(voxels: np.ndarray, pooled: np.ndarray | None) -> None:
        """Fill `fits` in the mask `voxels`, with one λ from the mask `pooled` if there is one."""
        power, variance = levels.power[voxels], levels.variance[voxels]
        if pooled is None and levels.floor is None:
            snr = np.sqrt(power)
            fits[:, voxels] = fit_voxels(snr, ratio(snr, np.sqrt(variance)), paper=paper)
        else:
            floor = 0.0 if levels.floor is None else levels.floor[voxels]
            chosen = None if pooled is None else pooled[voxels]
            fits[:, voxels] = fit_lines(power, variance, chosen, floor)

    fit(varies, union(regions) if pool else None)
    for mask in regions.values() if pool and len(regions) > 1 else ():
        fit(varies & mask, mask)
    return fits[0], fits[1]
