"""Fits of tSNR against SNR₀ in one region, by echo time, and the λ that each run takes.

The models are Krüger and Glover's (KG) and that of physiological noise covariance (PNC).
"""

from typing import Any

import numpy as np

from rawsnr.engine.run_maps import Analysis, ratio
from rawsnr.errors import require
from rawsnr.models.echo_time import fit_echo_times
from rawsnr.models.fit import has_levels, region_point
from rawsnr.models.points import fit_points
from rawsnr.study.study import Study
from rawsnr.warning import WarningKind

GivenLambda = float | dict[str, float] | None

_MODELS = {"kg": ("kg", "snr0"), "pnc": ("pnc", "snr0")}
_NEARLY_ONE_TE = 1.2
ONE_LEVEL = (
    "λ cannot be told from α at a single signal level. Add runs at other flip angles or "
    "resolutions, or give λ with --lambda."
)


def check_lambda(study: Study, given: GivenLambda, regions: list[str]) -> None:
    """Refuse a --lambda that is out of range or misnames the regions, or one run without it."""
    require(
        given is not None or len(study.contents.inputs) > 1,
        f"{study.runs[0].name} is one run, and {ONE_LEVEL}",
    )
    if isinstance(given, dict):
        require(
            set(given) == set(regions),
            f"--lambda names {', '.join(given)}, but the regions are {', '.join(regions)}. Give "
            "one value for each, or one for all.",
        )
    for value in given.values() if isinstance(given, dict) else [given or 0]:
        require(0 <= value < 1, f"--lambda is a fraction such as 0.01, not 1/λ, and not {value}.")


def fit_region(
    study: Study, name: str, analyses: list[Analysis], masks: list[np.ndarray], given: GivenLambda
) -> tuple[dict[str, Any], np.ndarray]:
    """Fit tSNR against SNR₀ in one region, once for each echo time.

    `analyses` and the (read, phase, slice) `masks` have one item per run. `given` is the user's λ,
    which replaces the fitted one. Returns the region's summary, and λ² as (run,), which is NaN
    where no fit gives it.
    """
    snr, tsnr = np.transpose([_snr0_and_tsnr(*pair) for pair in zip(analyses, masks, strict=True)])
    te_ms = np.array([analysis.run.series.plan.te_ms or np.nan for analysis in analyses])
    groups = _by_echo_time(study, te_ms, snr)
    lambda_squared = np.full(len(analyses), np.nan)
    echoes = []
    for run_indices in groups:
        if has_levels(snr[run_indices]):
            points = {"snr0": snr[run_indices], "tsnr": tsnr[run_indices]}
            fits = fit_points(points, _MODELS, f"Region {name}", study.warnings)
            if fits:
                lambda_squared[run_indices] = fits["pnc"]["lambda_squared"]
                echoes.append({"te_ms": te_ms[run_indices].mean(), "points": points, "fits": fits})
    summary: dict[str, Any] = {
        "points": {"snr0": snr, "tsnr": tsnr, "te_ms": te_ms},
        "fits": max(echoes, key=lambda echo: len(echo["points"]["snr0"]))["fits"] if echoes else {},
    }
    if len(groups) > 1:
        summary["echo_times"] = echoes
    timed = [echo for echo in echoes if np.isfinite(echo["te_ms"])]
    if len(timed) > 1:
        times = np.array([echo["te_ms"] for echo in timed])
        bold_slope, constant_part = fit_echo_times(
            times, np.array([echo["fits"]["pnc"]["lambda_squared"] for echo in timed])
        )
        summary["echo_time_fit"] = {"c1_delta_r2star": bold_slope, "c2": constant_part}
        curve = (bold_slope * te_ms / 1000) ** 2 + constant_part**2
        lambda_squared = np.where(np.isnan(lambda_squared), curve, lambda_squared)
    if given is not None:
        lambda_squared[:] = (given[name] if isinstance(given, dict) else given) ** 2
    elif np.isnan(lambda_squared).any():
        names = ", ".join(
            analysis.run.name
            for analysis, value in zip(analyses, lambda_squared, strict=True)
            if np.isnan(value)
        )
        study.warnings.add(
            WarningKind.NOT_COMPUTED, f"Region {name} has no direct α in {names}: {ONE_LEVEL}"
        )
    summary["points"]["lambda"] = np.sqrt(lambda_squared)
    return summary, lambda_squared


def _snr0_and_tsnr(analysis: Analysis, mask: np.ndarray) -> tuple[float, float]:
    """One run's SNR₀ and tSNR, pooled over a (read, phase, slice) mask."""
    power = analysis.snr0**2
    variance = ratio(power, analysis.tsnr**2)
    mask = mask & np.isfinite(variance)
    snr, tsnr = region_point(power[mask], variance[mask])
    return float(snr), float(tsnr)


def _by_echo_time(study: Study, te_ms: np.ndarray, snr: np.ndarray) -> list[np.ndarray]:
    """The indices of the runs in each group that shares an echo time, and so a λ.

    `te_ms` and `snr` are (run,). Echoes without a stated time are kept apart by their number.
    Nearly equal times form one group if they could not be fitted apart.
    """
    keys = [
        run.suffix if np.isnan(te) else round(te, 1)
        for run, te in zip(study.runs, te_ms, strict=True)
    ]
    groups = [np.flatnonzero([key == wanted for key in keys]) for wanted in dict.fromkeys(keys)]
    nearly_one = len(groups) > 1 and te_ms.max() <= _NEARLY_ONE_TE * te_ms.min()
    if nearly_one and not all(has_levels(snr[run_indices]) for run_indices in groups):
        study.warnings.add(
            WarningKind.METHOD_LIMIT,
            f"Echo times from {te_ms.min():g} to {te_ms.max():g} ms are fitted with one λ.",
        )
        return [np.arange(len(keys))]
    return groups
