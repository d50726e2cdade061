"""`rawsnr kappa`: Hutton's method (doi:10.1371/journal.pone.0052075), and its check."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rawsnr.engine.analysis import Analysis, ratio, root
from rawsnr.engine.magnitude_noise import measure_floor, with_floor
from rawsnr.engine.masks import OBJECT, Regions, given_regions, union
from rawsnr.engine.options import ANALYSIS, Options, Source, listed
from rawsnr.engine.pipeline import analyse
from rawsnr.engine.result import Contents, Result
from rawsnr.engine.slice_task import Wanted
from rawsnr.engine.study import Study, open_study
from rawsnr.errors import require
from rawsnr.models.fit import LEAST_SPREAD, has_levels, region_point
from rawsnr.models.flip_angles import LOWEST_SNR
from rawsnr.models.voxelwise import fit_lines, fit_voxels, low_snr_variance
from rawsnr.stats.regions import find_object, region_mean
from rawsnr.workflows.fits import fit_points

_MOST_CHANNELS = 32
_NOISY_RATIO = 0.2


@dataclass(frozen=True, eq=False)
class _Levels:
    """(read, phase, slice, run), in units of σ′₀. The model is variance = κ² + λ² power."""

    power: np.ndarray
    variance: np.ndarray
    floor: np.ndarray | None  # only at low SNR: what else the error of `variance` scales with
    thermal: np.ndarray | None  # κ_true², for raw runs
    signal: np.ndarray  # without magnitude bias


def fit_kappa(
    runs: Sequence[Source],
    *,
    low_snr: bool = False,
    pool_lambda: bool = False,
    paper_fit: bool = False,
    **options: Any,
) -> Result:
    """κ and λ from runs at several flip angles; from raw runs, also the true κ.

    Parameters
    ----------
    runs : paths or Scans
        Raw, or magnitude NIfTI with `channels` and a no-RF NIfTI as `noise`.
    low_snr
        Fit the variance of the squared magnitude, which holds at any SNR.
    pool_lambda
        One λ for each region, which makes the κ map more precise.
    paper_fit
        Hutton's unweighted fit with λ² ≥ 0, for comparison.
    **options
        The shared options.
    """
    settings = Options.parse(options, (*ANALYSIS, "channels"))
    return Result(kappa_contents(listed(runs), settings, low_snr, pool_lambda, paper_fit))


def kappa_contents(
    runs: Sequence[Source], options: Options, low_snr: bool, pool_lambda: bool, paper_fit: bool
) -> Contents:
    require(
        len(runs) >= 2,
        "One run is a single signal level, and κ needs at least two. Add other flip angles.",
    )
    require(
        not paper_fit or not (low_snr or pool_lambda),
        "--paper-fit is Hutton's fit as published. Use it without --low-snr and --pool-lambda.",
    )
    study = open_study("kappa", runs, options, accepts_nifti=True)
    contents = study.contents
    contents.settings |= {"low_snr": low_snr, "pool_lambda": pool_lambda, "paper_fit": paper_fit}
    n_channels = _check_study(study)
    given, floor = given_regions(study)[0], measure_floor(study)
    analyses = with_floor(analyse(study, Wanted(squares=low_snr)), floor)
    brightest = max(analyses, key=lambda analysis: np.nansum(analysis.amplitude))
    regions = given or {OBJECT: find_object(brightest.amplitude)}
    levels = _levels(analyses, n_channels, low_snr)
    _check_levels(study, levels, regions, n_channels)

    kappa_squared, lambda_squared = _fit_maps(levels, regions, pool_lambda, paper_fit)
    apparent_sd = brightest.apparent_sd(n_channels)
    apparent, kappa = ratio(brightest.raw["mean"], apparent_sd), root(kappa_squared)
    maps = {
        "kappa_fit": kappa,
        "lambda": root(lambda_squared),
        "mean": brightest.raw["mean"],
        "tsnr": brightest.tsnr,
        "snr0_apparent": apparent,
        "snr0_from_kappa": ratio(apparent, kappa),
    }
    if study.is_raw:
        maps["snr0"], maps["kappa_true"] = brightest.snr0, ratio(brightest.raw["sd"], apparent_sd)
        if low_snr:  # SNR′₀ still holds the noise floor, which no κ removes
            maps["snr0_from_kappa"] = ratio(brightest.amplitude, apparent_sd * kappa)
        maps["validation_ratio"] = ratio(maps["snr0_from_kappa"], maps["snr0"])
        maps["alpha"] = ratio(kappa_squared, maps["kappa_true"] ** 2) - 1
    contents.add_maps(maps, brightest.run.grid, regions)
    contents.entries["brightest_run"] = brightest.run.number
    for name, mask in regions.items():
        contents.regions[name] |= _summarise(study, name, mask, levels, maps)
    return contents


def _check_study(study: Study) -> int:
    """The number of channels, once the runs are known to suit the method."""
    options, first = study.options, study.runs[0]
    require(
        study.method.name == "rss",
        f"κ is defined for the root sum of squares, not {study.method.name}. Leave out --combine, "
        "or use `rawsnr pnc`.",
    )
    study.require_one_series_each()
    study.require_one_grid()
    study.require_volumes()
    if not study.is_raw:
        require(
            options.channels and options.noise is not None,
            f"{first.name} is a NIfTI image, so σ′₀ needs both the channel count (--channels) and "
            "a no-RF NIfTI (--noise).",
        )
        return options.channels or 0
    for run in study.runs[1:]:
        alike = [(each.series.scan.n_channels, each.acceleration) for each in (first, run)]
        require(
            alike[0] == alike[1],
            f"{first.name} and {run.name} differ in channels or acceleration, so they have no "
            "common κ. Give runs of one protocol.",
        )
    return first.series.scan.n_channels


def _levels(analyses: list[Analysis], n_channels: int, low_snr: bool) -> _Levels:
    unit = np.stack([each.apparent_sd(n_channels) ** 2 for each in analyses], axis=-1)

    def stacked(name: str) -> np.ndarray:
        return np.stack([each.raw[name] for each in analyses], axis=-1)

    thermal = stacked("sd") ** 2 / unit if "sd" in analyses[0].raw else None
    signal = np.stack([each.amplitude for each in analyses], axis=-1) / np.sqrt(unit)
    if not low_snr:
        return _Levels(
            stacked("mean") ** 2 / unit, stacked("variance") / unit, None, thermal, signal
        )
    names = ("mean_square", "square_variance", "floor", "floor_variance")
    power, variance = low_snr_variance(*map(stacked, names))
    floor = stacked("floor_variance") / (4 * power)
    return _Levels(power / unit, variance / unit, floor / unit, thermal, signal)


def _check_levels(study: Study, levels: _Levels, regions: Regions, n_channels: int) -> None:
    everywhere = union(regions)
    signal = np.array([region_mean(each, everywhere) for each in np.moveaxis(levels.signal, 3, 0)])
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
        study.warnings.append(
            f"{study.runs[signal.argmin()].name} has an SNR′₀ of {signal.min():.0f}, under the "
            f"paper's limit of {LOWEST_SNR:.0f}. {remedy}"
        )
    if n_channels > _MOST_CHANNELS:
        study.warnings.append(
            f"{n_channels} channels are more than the {_MOST_CHANNELS} that the paper tested, and "
            f"raise the noise floor. {remedy}"
        )


def _fit_maps(
    levels: _Levels, regions: Regions, pool: bool, paper: bool
) -> tuple[np.ndarray, np.ndarray]:
    """κ² and λ²; undefined where the signal does not change between runs, as in air."""
    signal = levels.signal
    varies = (signal.max(axis=-1) > LEAST_SPREAD * signal.min(axis=-1)) & (signal.max(axis=-1) > 3)
    fits = np.full((2, *varies.shape), np.nan)

    def fit(voxels: np.ndarray, pooled: np.ndarray | None) -> None:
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


def _summarise(
    study: Study, name: str, mask: np.ndarray, levels: _Levels, maps: dict[str, np.ndarray]
) -> dict[str, Any]:
    mask = mask & np.all(np.isfinite(levels.power * levels.variance), axis=-1)
    power, variance = levels.power[mask], levels.variance[mask]
    snr, tsnr = region_point(power, variance)
    points = {"snr0_apparent": snr, "tsnr": tsnr}
    models = {"kg": ("kg", "snr0_apparent"), "kappa": ("kappa", "snr0_apparent")}
    summary: dict[str, Any] = {}
    if levels.thermal is not None:
        thermal = levels.thermal[mask]
        # The same tSNR on both axes, as in the paper, so that the SSEs can be compared.
        points["snr0"] = tsnr * np.divide(*region_point(power / thermal, variance / thermal))
        models |= {"kg_snr0": ("kg", "snr0"), "pnc": ("pnc", "snr0")}
        ratios = maps["validation_ratio"][mask]
        ratios = ratios[np.isfinite(ratios)]
        sd = ratios.std(ddof=1) if len(ratios) > 1 else np.nan
        median = np.median(ratios) if len(ratios) else np.nan
        summary |= {"validation_ratio_sd": sd, "validation_ratio_median": median}
        if sd > _NOISY_RATIO * median:
            study.warnings.append(
                f"Region {name}: κ is uncertain in single voxels, which raises the mean of the "
                f"validation ratio; its median is {median:.3f}. Try --pool-lambda, or longer runs."
            )
    fits = fit_points(points, models, f"Region {name}", study.warnings)
    if "pnc" in fits:
        kappa, alpha = fits["kappa"]["kappa"], fits["pnc"]["alpha"]
        physiological = None if alpha is None else (1 + alpha) ** 0.5
        summary["kappa_physiological"] = physiological
        summary["kappa_thermal"] = kappa / physiological if kappa and physiological else None
    return summary | {"points": points, "fits": fits}
