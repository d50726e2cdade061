"""Signal-weighted, background, instability and physiological variance, by voxel and by region.

Two flip angles tell the variance that grows with the signal from the background, which does not
(Greve et al. 2011). Each part has its own SFNR: swSFNR, bgSFNR, iSFNR and pSFNR.
"""

from typing import Any

import numpy as np

from rawsnr.analysis import sfnr_intervals
from rawsnr.analysis.sfnr_intervals import Instability, variance_error
from rawsnr.digits import rounded, with_interval
from rawsnr.engine.run_maps import Analysis, ratio, root
from rawsnr.errors import require
from rawsnr.models.fit import LEAST_SPREAD
from rawsnr.models.variance import NORMATIVE_SFNR, split_variance
from rawsnr.models.voxelwise import low_snr_variance
from rawsnr.stats.fbirn import outside_object
from rawsnr.stats.regions import region_mean
from rawsnr.study.masks import Regions, union
from rawsnr.study.study import Study
from rawsnr.warning import WarningKind

_NOTABLE_DISAGREEMENT = 0.1


def record_variance_parts(
    study: Study,
    analyses: list[Analysis],
    regions: Regions,
    in_object: np.ndarray,
    instability: Instability | None,
) -> None:
    """Add the SFNR maps and each region's figures to the result; with two runs, the parts too.

    `analyses` has the run at the high flip angle, and perhaps one at a low angle. `regions` and
    `in_object` are (read, phase, slice) masks. The scanner's `instability`, if known, splits the
    signal-weighted variance into the scanner's and the physiological part.
    """
    contents, high = study.contents, analyses[0]
    isfnr = instability.isfnr if instability else None
    maps = {"mean": high.raw["mean"], "sfnr": high.tsnr}
    if len(analyses) == 2:
        _require_order(analyses, union(regions))
        maps |= _part_maps(study, analyses)
    contents.add_maps(maps, high.run.grid, regions)
    for name, mask in regions.items():
        mask = mask & np.all(
            [np.isfinite(analysis.raw["variance"]) for analysis in analyses], axis=0
        )
        mean, variance = (region_mean(high.raw[key], mask) for key in ("mean", "variance"))
        entry = contents.regions[name]
        entry |= {"sfnr": _sfnr(mean, variance), "sw_sfnr": None, "bg_sfnr": None}
        if not variance > 0:
            study.warnings.add(
                WarningKind.NOT_COMPUTED,
                f"Region {name} has no variance over time, and so no SFNR.",
            )
            continue
        error = variance_error(high, mask, of_squares=False)
        entry["sfnr_interval"] = sfnr_intervals.total_interval(mean, variance, error)
        if len(analyses) == 2:
            entry |= _split_region(study, name, analyses, mask, in_object, instability)
            entry |= _cross_check(study, name, high, mask, entry["background_variance"])
            entry |= _physiology(study, name, entry, isfnr) if isfnr else {}
    contents.entries |= {
        "isfnr": isfnr,
        "isfnr_interval": instability and instability.interval,
        "normative_sfnr": NORMATIVE_SFNR,
    }


def _require_order(analyses: list[Analysis], mask: np.ndarray) -> None:
    """Refuse two runs unless the first is clearly the brighter in the mask."""
    high, low = (region_mean(analysis.amplitude, mask) for analysis in analyses)
    names = [analysis.run.name for analysis in analyses]
    require(
        not LEAST_SPREAD * high < low,
        f"The runs are in the wrong order: {names[1]} is {low / max(high, 1e-300):.2g} times as "
        f"bright as {names[0]}. Give the high flip angle first.",
    )
    require(
        high > LEAST_SPREAD * low,
        f"{names[0]} and {names[1]} have the same signal level, as equal flip angles give. The "
        "variance can be split only between a high and a low one, such as 77° and 10°.",
    )


def _knows_floor(study: Study, analyses: list[Analysis]) -> bool:
    # A sum of magnitudes has no closed form for the variance of its square.
    """Whether the noise floor is known in every run, so that it can be taken out."""
    return all("floor" in analysis.raw for analysis in analyses) and study.method.name != "starc"


def _without_floor(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """The squared signal, and the variance over time without the floor: (read, phase, slice)."""
    names = ("mean_square", "square_variance", "floor", "floor_variance")
    return low_snr_variance(*(analysis.raw[name] for name in names))


def _part_maps(study: Study, analyses: list[Analysis]) -> dict[str, np.ndarray]:
    """The signal-weighted and background SFNR and variance of two runs: (read, phase, slice)."""
    pairs = [(analysis.raw["mean"], analysis.raw["variance"]) for analysis in analyses]
    if _knows_floor(study, analyses):
        pairs = [(np.sqrt(power), variance) for power, variance in map(_without_floor, analyses)]
    (high, high_variance), (low, low_variance) = pairs
    low = np.where((low > 0) & (high > LEAST_SPREAD * low), low, np.nan)
    weighted, background = split_variance(high, high_variance, low, low_variance)
    return {
        "sw_sfnr": ratio(high, root(weighted)),
        "bg_sfnr": ratio(high, root(background)),
        "sw_variance": weighted,
        "bg_variance": background,
    }


def _sfnr(mean: float, variance: float) -> float | None:
    """Mean over SD, or None unless the variance is positive."""
    return mean / variance**0.5 if variance > 0 else None


def _parts(high: tuple[float, float], low: tuple[float, float], mean: float) -> dict[str, Any]:
    """A region's signal-weighted and background variance and SFNR, by their summary keys.

    `high` and `low` are the (signal, variance) at the two flip angles. `mean` is the signal that
    bgSFNR refers to.
    """
    usable = high[0] > LEAST_SPREAD * low[0] > 0
    weighted, background = split_variance(*high, *low) if usable else (np.nan, np.nan)
    return {
        "sw_sfnr": _sfnr(high[0], weighted),
        "bg_sfnr": _sfnr(mean, background),
        "signal_weighted_variance": weighted,
        "background_variance": background,
    }


def _split_region(
    study: Study,
    name: str,
    analyses: list[Analysis],
    mask: np.ndarray,
    in_object: np.ndarray,
    instability: Instability | None,
) -> dict[str, Any]:
    """The parts of the variance in region `name`, with their intervals, for its summary.

    `mask` and `in_object` are (read, phase, slice). The noise floor is taken out if it is known,
    and `method` says so. The key `greve` always holds what Greve's plain formulas give.
    """
    high, low = (
        (region_mean(analysis.raw["mean"], mask), region_mean(analysis.raw["variance"], mask))
        for analysis in analyses
    )
    parts = greve = _parts(high, low, high[0])
    method, mean = "greve", high[0]
    if _knows_floor(study, analyses):
        pairs = list(map(_without_floor, analyses))
        mask = mask & np.isfinite(pairs[0][1] * pairs[1][1])
        high, low = (
            (region_mean(power, mask) ** 0.5, region_mean(variance, mask))
            for power, variance in pairs
        )
        method, mean = "low-snr", region_mean(analyses[0].amplitude, mask)
        parts = _parts(high, low, mean)
    else:
        _check_floor(study, name, analyses[1], low, outside_object(in_object), greve)
    for key, sfnr_name, cause in (
        ("signal_weighted_variance", "swSFNR", "It is too small to measure; scan more volumes"),
        (
            "background_variance",
            "bgSFNR",
            "The noise is not the same in both runs; check for motion",
        ),
    ):
        if not parts[key] > 0:
            state = "negative" if parts[key] <= 0 else "undefined, as the signal hardly differs"
            study.warnings.add(
                WarningKind.NOT_COMPUTED,
                f"Region {name}: the estimate of the {key.replace('_', ' ')} is {state}, so there "
                f"is no {sfnr_name}. {cause}.",
            )
    if np.isfinite(parts["signal_weighted_variance"]):
        errors = [variance_error(analysis, mask, method == "low-snr") for analysis in analyses]
        parts = parts | sfnr_intervals.part_intervals([high, low], errors, mean, instability)
    return parts | {"method": method, "greve": greve}


def _check_floor(
    study: Study,
    name: str,
    dim: Analysis,
    low: tuple[float, float],
    air: np.ndarray,
    parts: dict[str, Any],
) -> None:
    """Warn if the dim run is so near its noise floor that swSFNR is understated.

    A magnitude varies less there, which Greve's formulas take for instability. `low` is that run's
    (signal, variance) in the region, `air` a (read, phase, slice) mask outside the object, and
    `parts` the result of `_parts`.
    """
    measured = region_mean(dim.raw["mean_square"], air)
    floor = measured if measured > 0 else 2 * (study.options.channels or 32) * low[1]
    mistaken_variance = 0.75 * low[1] * floor / low[0] ** 2 if low[0] > 0 else np.inf
    if mistaken_variance > _NOTABLE_DISAGREEMENT * abs(parts["signal_weighted_variance"]):
        study.contents.regions[name]["near_noise_floor"] = True
        study.warnings.add(
            WarningKind.SW_SFNR_TOO_LOW,
            f"Region {name}: the SNR of {dim.run.name} is too low for Greve's formulas, which then "
            "take the noise floor for instability and understate swSFNR. Give a no-RF run with "
            "--noise.",
        )


def _cross_check(
    study: Study, name: str, high: Analysis, mask: np.ndarray, background: float
) -> dict[str, Any]:
    """Summary keys that compare a region's `background` variance with the measured noise.

    They hold the thermal variance and κ in the (read, phase, slice) mask, as far as the noise is
    known. A background that is not the thermal noise gets a warning.
    """
    if "floor" not in high.raw:
        return {}
    channels = high.run.series.n_channels if study.is_raw else study.options.channels
    check: dict[str, Any] = {}
    if channels and study.method.name == "rss":
        apparent = region_mean(np.broadcast_to(high.apparent_sd(channels) ** 2, mask.shape), mask)
        check = {"apparent_variance": apparent, "kappa": root(np.array(background / apparent))}
    if "sd" in high.raw or channels == 1:
        thermal = region_mean(high.raw["sd"] ** 2, mask) if "sd" in high.raw else apparent
        check |= {"thermal_variance": thermal, "background_over_thermal": background / thermal}
        if abs(background / thermal - 1) > _NOTABLE_DISAGREEMENT:
            study.warnings.add(
                WarningKind.BACKGROUND_NOT_THERMAL,
                f"Region {name}: the background variance is {background / thermal:.2f} times the "
                "thermal one. In a person that can be physiology (α in `rawsnr pnc`); otherwise "
                "look for spikes and interference, and check the noise scan.",
            )
    return check


def _physiology(study: Study, name: str, parts: dict[str, Any], isfnr: float) -> dict[str, Any]:
    """Summary keys for the physiological noise: pSFNR, percentages and extra scan time.

    `parts` is the region's summary so far. The scanner's share, known from `isfnr`, is taken from
    the signal-weighted variance; pSFNR is None if nothing remains.
    """
    if parts["sw_sfnr"] is None:
        return {"p_sfnr": None}
    weighted, background = parts["signal_weighted_variance"], parts["background_variance"]
    scanner_share = (parts["sw_sfnr"] / isfnr) ** 2
    if scanner_share >= 1:
        study.warnings.add(
            WarningKind.NOT_COMPUTED,
            f"Region {name}: the estimate of the physiological variance is negative, since its "
            f"swSFNR of {with_interval(parts, 'sw_sfnr')} is above the scanner's iSFNR of "
            f"{rounded(isfnr, 3)}. Check that the phantom scan is from this scanner and protocol.",
        )
        return {"p_sfnr": None}
    variances = {
        "physiological": weighted * (1 - scanner_share),
        "instability": weighted * scanner_share,
        "background": background,
    }
    p_sfnr = parts["sw_sfnr"] / (1 - scanner_share) ** 0.5
    return {
        "p_sfnr": p_sfnr,
        "variance_percent": {
            part: 100 * variance / (weighted + background) for part, variance in variances.items()
        },
        "extra_scan_time_percent": 100 * (p_sfnr / isfnr) ** 2,
    }
