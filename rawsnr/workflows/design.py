"""`rawsnr design`: the flip angles to scan, and the precision to expect."""

from dataclasses import dataclass

import numpy as np

from rawsnr.errors import require
from rawsnr.models import flip_angles
from rawsnr.models.fit import has_levels, model_tsnr
from rawsnr.option import require_count, takes
from rawsnr.study.contents import Contents
from rawsnr.warning import WarningKind
from rawsnr.workflows.result import Result

_TREND_TERMS = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignSettings:
    t1: float
    """S: T1 in seconds."""
    tr: float
    """S: TR in seconds."""
    snr: float
    """SNR: SNR′₀ at the Ernst angle."""
    kappa: float = 1.4
    """κ: The expected κ."""
    lambda_: float = 0.011
    """λ: The expected λ."""
    runs: int = 5
    """N: How many flip angles."""
    volumes: int = 150
    """N: Volumes per run."""
    precision: float | None = None
    """F: A relative SD of κ to plan volumes for."""
    tsnr_sd: float | None = None
    """SD: The SD of a tSNR between runs, if known."""


@takes(DesignSettings)
def design_study(settings: DesignSettings) -> Result:
    """Flip angles that measure κ and λ well, and the SD of both in one voxel."""
    given = {name.rstrip("_"): value for name, value in vars(settings).items()}
    t1, tr, snr, kappa, lambda_, runs, volumes, precision, tsnr_sd = given.values()
    for name, low, high, hint in (
        ("t1", 0.01, 20, " s"),
        ("tr", 0.001, 60, " s"),
        ("snr", 1, 1e6, ""),
        ("kappa", 0.1, 100, ""),
        ("lambda", 1e-6, 0.5, " (λ itself, not 1/λ)"),
        ("precision", 1e-4, 1, " (a fraction)"),
        ("tsnr_sd", 1e-6, 1e3, ""),
    ):
        value = given[name]
        require(
            value is None or low <= value <= high,
            f"--{name.replace('_', '-')} must be from {low:g} to {high:g}{hint}, not {value}.",
        )
    require_count("--runs", runs, 2, 12)
    require_count("--volumes", volumes, 10)
    require(
        precision is None or tsnr_sd is None,
        "More volumes do not lower a fixed --tsnr-sd, so --precision cannot be planned with it.",
    )
    contents = Contents("design", [], given)
    dof = volumes - _TREND_TERMS
    angles = flip_angles.best_angles(runs, snr, tr / t1, kappa, lambda_, dof, tsnr_sd)
    levels = snr * flip_angles.relative_signal(angles, tr / t1)
    require(has_levels(levels), "TR is too short for whole degrees to give two signal levels.")
    errors = flip_angles.relative_errors(levels, kappa, lambda_, dof, tsnr_sd)
    if precision is not None:
        volumes = max(10, int(np.ceil(dof * (errors[0] / precision) ** 2)) + _TREND_TERMS)
        errors = flip_angles.relative_errors(levels, kappa, lambda_, volumes - _TREND_TERMS, None)
    if levels.min() < flip_angles.LOWEST_SNR:
        contents.warnings.add(
            WarningKind.METHOD_LIMIT,
            f"The lowest SNR′₀ is {levels.min():.0f}, under the paper's limit. Fit with --low-snr.",
        )
    if errors[1] > 0.25:
        contents.warnings.add(
            WarningKind.METHOD_LIMIT,
            "At these SNRs, one voxel cannot give 1/λ. Use region fits for it.",
        )
    contents.entries["design"] = {
        "flip_angles": angles,
        "snr0_apparent": levels,
        "tsnr": model_tsnr(levels, lambda_, kappa),
        "volumes": volumes,
        "minutes": len(angles) * volumes * tr / 60,
        "kappa_sd": kappa * errors[0],
        "inverse_lambda_sd": errors[1] / lambda_ if errors[1] <= 0.25 else None,
    }
    return Result(contents)
