"""Which flip angles measure κ and λ best."""

from itertools import combinations

import numpy as np

from rawsnr.models.fit import model_tsnr, parameter_covariance

LOWEST_SNR = 50.0  # below it, Hutton's model fails for magnitude images


def relative_signal(degrees: np.ndarray, tr_over_t1: float) -> np.ndarray:
    """The spoiled steady-state signal, relative to that at the Ernst angle."""
    relaxed, angle = np.exp(-tr_over_t1), np.radians(degrees)
    return np.sqrt(1 - relaxed**2) * np.sin(angle) / (1 - relaxed * np.cos(angle))


def tsnr_error(tsnr: np.ndarray, dof: int, fixed_sd: float | None) -> np.ndarray:
    """One voxel's sampling error, unless the user knows a larger one between runs."""
    return np.full_like(tsnr, fixed_sd) if fixed_sd else tsnr / np.sqrt(2 * dof)


def relative_errors(
    snr: np.ndarray, kappa: float, lambda_: float, dof: int, fixed_sd: float | None
) -> np.ndarray:
    """The expected SD of κ and of 1/λ, each over its value."""
    sd = tsnr_error(model_tsnr(snr, lambda_, kappa), dof, fixed_sd)
    variances = parameter_covariance(snr, kappa**2, lambda_**2, sd).diagonal()
    return np.sqrt(variances) / (2 * np.array([kappa, lambda_]) ** 2)


def best_angles(
    n_runs: int,
    peak_snr: float,
    tr_over_t1: float,
    kappa: float,
    lambda_: float,
    dof: int,
    fixed_sd: float | None,
) -> np.ndarray:
    """Whole degrees, chosen among evenly spaced signal levels up to the Ernst angle.

    Repeating the two extremes would be a little more precise, but could not test the model.
    """
    degrees = np.arange(1, max(2, round(np.degrees(np.arccos(np.exp(-tr_over_t1))))) + 1)
    levels = peak_snr * relative_signal(degrees, tr_over_t1)
    lowest = min(LOWEST_SNR, peak_snr / 3)
    wanted = np.linspace(lowest, levels.max(), n_runs + 4)
    candidates = np.unique(np.searchsorted(levels, wanted).clip(max=len(levels) - 1))

    def cost(chosen: tuple[int, ...]) -> float:
        errors = relative_errors(levels[list(chosen)], kappa, lambda_, dof, fixed_sd)
        return float(np.sum(np.minimum(errors, 0.5) ** 2))  # a hopeless λ must not spoil κ

    return degrees[list(min(combinations(candidates, min(n_runs, len(candidates))), key=cost))]
