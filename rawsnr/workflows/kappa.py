"""`rawsnr kappa`: Hutton's method (doi:10.1371/journal.pone.0052075), and its check."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from rawsnr.analysis.limits import record_one_run
from rawsnr.analysis.signal_levels import Levels, check_levels, fit_maps, signal_levels
from rawsnr.engine.magnitude_noise import measure_floor, with_floor
from rawsnr.engine.masks import given_regions
from rawsnr.engine.passes import analyse
from rawsnr.engine.run_maps import ratio, root
from rawsnr.engine.unit import Wanted
from rawsnr.errors import require
from rawsnr.models.fit import region_point
from rawsnr.models.points import fit_points
from rawsnr.option import takes
from rawsnr.stats.regions import find_object
from rawsnr.study.contents import Contents
from rawsnr.study.masks import OBJECT
from rawsnr.study.options import Options, Source, listed
from rawsnr.study.study import Study, open_study
from rawsnr.warning import WarningKind
from rawsnr.workflows.result import Result

_NOISY_RATIO = 0.2


@dataclass(frozen=True, eq=False)
class KappaSettings(Options):
    runs: Sequence[Source]
    """RUN RUN...: Raw or image runs at several flip angles."""
    _: KW_ONLY
    low_snr: bool = False
    """Use the fit that holds below SNR 50."""
    pool_lambda: bool = False
    """Fit one λ per region, for a more precise κ map."""
    paper_fit: bool = False
    """Use Hutton's own unweighted fit, with λ² ≥ 0."""


@takes(KappaSettings)
def fit_kappa(settings: KappaSettings) -> Result:
    """κ and λ from runs at several flip angles; from raw runs, also the true κ."""
    return Result(kappa_contents(settings))


def kappa_contents(settings: KappaSettings) -> Contents:
    runs, low_snr = listed(settings.runs), settings.low_snr
    pool_lambda, paper_fit = settings.pool_lambda, settings.paper_fit
    require(
        len(runs) >= 2,
        "One run is a single signal level, and κ needs at least two. Add other flip angles.",
    )
    require(
        not paper_fit or not (low_snr or pool_lambda),
        "--paper-fit is Hutton's fit as published. Use it without --low-snr and --pool-lambda.",
    )
    study = open_study("kappa", runs, settings, accepts_nifti=True)
    contents = study.contents
    n_channels = _check_study(study)
    given, floor = given_regions(study)[0], measure_floor(study)
    analyses = with_floor(analyse(study, Wanted(squares=low_snr)), floor)
    brightest = max(analyses, key=lambda analysis: np.nansum(analysis.amplitude))
    regions = given or {OBJECT: find_object(brightest.amplitude)}
    levels = signal_levels(analyses, n_channels, low_snr)
    check_levels(study, levels, regions, n_channels)

    kappa_squared, lambda_squared = fit_maps(levels, regions, pool_lambda, paper_fit)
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
    record_one_run(study, brightest, regions)
    for name, mask in regions.items():
        contents.regions[name] |= _summarise(study, name, mask, levels, maps)
    return contents


def _check_study(study: Study) -> int:
    """The number of channels, once the runs are known to suit the method."""
    options, first = study.options, study.runs[0]
    study.require_channel_images("`kappa`")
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
        alike = [(each.series.n_channels, each.acceleration) for each in (first, run)]
        require(
            alike[0] == alike[1],
            f"{first.name} and {run.name} differ in channels or acceleration, so they have no "
            "common κ. Give runs of one protocol.",
        )
    return first.series.n_channels


def _summarise(
    study: Study, name: str, mask: np.ndarray, levels: Levels, maps: dict[str, np.ndarray]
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
            study.warnings.add(
                WarningKind.KAPPA_UNCERTAIN,
                f"Region {name}: κ is uncertain in single voxels, which raises the mean of the "
                f"validation ratio; its median is {median:.3f}. Try --pool-lambda, or longer runs.",
            )
    fits = fit_points(points, models, f"Region {name}", study.warnings)
    if "pnc" in fits:
        kappa, alpha = fits["kappa"]["kappa"], fits["pnc"]["alpha"]
        physiological = None if alpha is None else (1 + alpha) ** 0.5
        summary["kappa_physiological"] = physiological
        summary["kappa_thermal"] = kappa / physiological if kappa and physiological else None
    return summary | {"points": points, "fits": fits}
