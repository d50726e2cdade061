"""Which noise limits a run: the shares of its variance, and a verdict where their errors allow.

A margin is two standard errors. It takes whatever is not thermal to follow one time course in all
voxels, which is the worst case, since averaging over a region then does not reduce its error.
"""

from typing import Any

import numpy as np

from rawsnr.engine.courses import bright_samples, residuals
from rawsnr.engine.run_maps import Analysis
from rawsnr.models.variance import NORMATIVE_SFNR
from rawsnr.stats.regions import region_mean
from rawsnr.study.masks import Regions
from rawsnr.study.study import Study

_LEAST_DOF = 5  # below it, the inverse of a sample variance has no finite SD
_LEAST_SNR = 5.0  # below it, a magnitude's variance is no longer the thermal one to 2%
_CALIBRATION = 0.05  # of the thermal variance: what bandwidth and magnitude bias can fake
_VOXELS_PER_SAMPLE = 4  # filters and zero filling make neighbours share their noise
_SAME_BACKGROUND = 0.1
_PATTERN_VOXELS = 1000
_HIGHEST_HUMAN_SFNR = 1.5 * NORMATIVE_SFNR["white_matter"]


def record_one_run(study: Study, analysis: Analysis, regions: Regions) -> None:
    """Add to `study.contents.limits` whether thermal noise limits a run, region by region.

    `regions` are (read, phase, slice) masks by name. An entry holds the thermal share of the
    variance in the average voxel, or the reason why that is unknown.
    """
    for name, mask in regions.items():
        entry = {"region": name, "run": analysis.run.number, "series": analysis.run.suffix[1:]}
        reason = _why_no_thermal_share(study, analysis)
        verdict = {"reason": reason} if reason else _thermal_share(study, analysis, mask)
        study.contents.limits.append(entry | {"limit": None} | verdict)


def _why_no_thermal_share(study: Study, analysis: Analysis) -> str | None:
    """The reason why a run's thermal share cannot be given, or None if it can."""
    if analysis.run.design.dof < _LEAST_DOF:
        return "few volumes"
    if "sd" not in analysis.raw:
        return "no noise" if study.is_raw else "images"
    notes = analysis.run.series.assumptions
    if any(note.what == "noise source" and note.confirmed is False for note in notes):
        return "noise contradicted"
    return "fitted weights" if study.method.fits_time_series else None


def _thermal_share(study: Study, analysis: Analysis, mask: np.ndarray) -> dict[str, Any]:
    """The thermal share of the variance in a (read, phase, slice) mask, and the limit it implies.

    Returns the keys of a limits entry: `limit`, `thermal_share` and those of `_gains`, or only a
    `reason` if the voxels cannot tell.
    """
    dof, raw = analysis.run.design.dof, analysis.raw
    if not (mask & (raw["variance"] > 0)).any():
        return {"reason": "no variance"}
    names = ("variance", "sd", "mean_square", "floor", "floor_variance")
    variance, sd, square, floor, floor_variance = (raw[name][mask].astype(float) for name in names)
    power = square - floor
    used = (variance > 0) & (sd > 0) & (power > (_LEAST_SNR * sd) ** 2)
    if used.mean() < 0.5:
        return {"reason": "low SNR"}
    # Near the noise floor a magnitude varies less than the thermal SD: var(M²) / 4M².
    thermal = (4 * power * sd**2 + floor_variance)[used] / (4 * square[used])
    share = float(np.mean(thermal / variance[used])) * (dof - 2) / dof
    noise = study.contents.entries["noise"]
    errors = [
        share * np.sqrt(2 / (dof - 4) * _VOXELS_PER_SAMPLE / used.sum()),
        share * max(1 - share, 0) * np.sqrt(2 / dof),
        share * 2 * noise["uncertainty" if noise["estimated"] else "sd_uncertainty"],
    ]
    margin = float(np.hypot(2 * np.linalg.norm(errors), _CALIBRATION * share))
    if (
        study.method.needs_noise
        or study.options.virtual_channels
        or analysis.run.series.is_combined
    ):
        margin += share * (noise["whitening_bias"] ** 2 - 1)
    if share - margin > 1:
        return {"reason": "noise contradicted"}
    limit = _larger_part(share, margin, "thermal", "non-thermal")
    return {"limit": limit, "thermal_share": share} | _gains(share, margin)


def _larger_part(share: float, margin: float, first: str, second: str) -> str:
    """`first` if its share is surely over half, `second` if surely under, and else "mixed"."""
    return first if share - margin > 0.5 else second if share + margin < 0.5 else "mixed"


def _gains(share: float, margin: float) -> dict[str, Any]:
    """The margin, and the factors by which more signal would raise tSNR.

    `share` is the part of the variance that stays the same as the signal grows. The gain at
    unlimited signal is None if the rest of the variance is too uncertain to give it.
    """
    share = float(np.clip(share, 0, 1))
    return {
        "margin": margin,
        "gain_at_twice_the_signal": (1 - 0.75 * share) ** -0.5,
        "gain_at_most": (1 - share) ** -0.5 if 1 - share > 2 * margin else None,
    }


def record_two_runs(
    study: Study, analyses: list[Analysis], regions: Regions, isfnr: float | None
) -> None:
    """Add to `study.contents.limits` which noise limits the first of two runs, by region.

    `analyses` are at the high and the low flip angle, and `record_variance_parts` must have split
    their variance already. `isfnr` is the scanner's instability SFNR, if it is known.
    """
    for name, mask in regions.items():
        verdict = _limit_of_two_runs(study, analyses, study.contents.regions[name], mask, isfnr)
        entry = {"region": name, "run": 1, "series": analyses[0].run.suffix[1:], "limit": None}
        study.contents.limits.append(entry | verdict)


def _limit_of_two_runs(
    study: Study,
    analyses: list[Analysis],
    parts: dict[str, Any],
    mask: np.ndarray,
    isfnr: float | None,
) -> dict[str, Any]:
    """The keys of a limits entry, from the parts of one region's variance.

    `parts` is the region's summary and `mask` its (read, phase, slice) voxels. Returns `limit` with
    the shares and gains behind it, or only a `reason` if the runs cannot tell.
    """
    background = parts.get("background_variance", np.nan)
    total = background + parts.get("signal_weighted_variance", np.nan)
    if not total > 0:
        return {"reason": "no variance"}
    share = background / total
    high_power, low_power = (region_mean(analysis.amplitude, mask) ** 2 for analysis in analyses)
    dofs, weighted_share = [analysis.run.design.dof for analysis in analyses], max(1 - share, 0)
    low_run_variance, sampling_share = (
        max(share, 0) + weighted_share * low_power / high_power,
        _VOXELS_PER_SAMPLE / mask.sum(),
    )
    errors = [
        low_run_variance * np.sqrt(2 / dofs[0] * (weighted_share**2 + sampling_share)),
        np.sqrt(
            2
            / dofs[1]
            * (
                (weighted_share * low_power / high_power) ** 2
                + low_run_variance**2 * sampling_share
            )
        ),
    ]
    margin = float(
        np.hypot(2 * np.linalg.norm(errors) * high_power / (high_power - low_power), 0.02)
    )
    if not -margin < share < 1 + margin:
        return {"reason": "runs differ"}
    limit = _larger_part(share, margin, "background", "signal-weighted")
    if parts.get("near_noise_floor") and limit != "background":
        return {"reason": "noise floor"}
    verdict = {"limit": limit, "background_share": share} | _gains(share, margin)
    if not _why_no_thermal_share(study, analyses[0]) and "thermal_variance" in parts:
        verdict["thermal_share"] = thermal = min(parts["thermal_variance"] / total, share)
        is_all_thermal = abs(parts["background_over_thermal"] - 1) < _SAME_BACKGROUND
        if limit == "background" and (is_all_thermal or thermal - margin > 0.5):
            verdict["limit"] = "thermal"
    if limit == "signal-weighted":
        sw_sfnr = parts["sw_sfnr"]
        verdict |= (
            _by_phantom(sw_sfnr, isfnr, dofs[0]) if isfnr else _by_pattern(sw_sfnr, analyses[0])
        )
    return verdict


def _by_phantom(sw_sfnr: float, isfnr: float, dof: int) -> dict[str, Any]:
    """Whether signal-weighted noise is the scanner's or physiology, given the scanner's iSFNR.

    Returns `limit`, its `basis`, and the scanner's part of that variance. The phantom's run is
    taken to have the same `dof` (degrees of freedom) as this one.
    """
    scanner_part, error_factor = (sw_sfnr / isfnr) ** 2, np.exp(2 * np.sqrt(4 / dof))
    limit = "signal-weighted"
    if scanner_part * error_factor < 0.5:
        limit = "physiology"
    elif 0.5 < scanner_part / error_factor <= 1:
        limit = "scanner"
    return {"limit": limit, "basis": "isfnr", "scanner_part": scanner_part}


def _by_pattern(sw_sfnr: float, analysis: Analysis) -> dict[str, Any]:
    """Whether signal-weighted noise is the scanner's or physiology, without a phantom.

    An unstable gain scales the whole object alike, while physiology differs between tissues.
    Returns `limit`, its `basis`, and the part of that variance which bright voxels share, or
    nothing if there are too few of them.
    """
    samples = bright_samples(analysis)
    if samples.shape[1] < 30:
        return {}
    changes, dof = residuals(analysis, samples, _PATTERN_VOXELS), analysis.run.design.dof
    mean_of_others = (changes.sum(axis=1, keepdims=True) - changes) / (changes.shape[1] - 1)
    shared_variance = np.sum(changes * mean_of_others, axis=0) / dof
    shared_part, (lower_quartile, upper_quartile) = (
        max(shared_variance.mean(), 0) * sw_sfnr**2,
        np.percentile(shared_variance, [25, 75]),
    )
    limit = "signal-weighted"
    if shared_part > 0.8 and lower_quartile > 0.7 * upper_quartile:
        limit = "scanner"
    elif shared_part < 0.15 and sw_sfnr < _HIGHEST_HUMAN_SFNR:
        limit = "physiology"
    return {"limit": limit, "basis": "pattern", "shared_part": shared_part}
