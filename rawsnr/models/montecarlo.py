"""The Monte Carlo studies of Hutton 2012 (doi:10.1371/journal.pone.0052075) and its abstract."""

from typing import Any

import numpy as np

from rawsnr.models.fit import fit_model, model_tsnr
from rawsnr.models.voxelwise import fit_voxels

NOISE_SD = 5.0
INVERSE_LAMBDA = 90.0
CASES = ((600, 1.4), (600, 1.8), (300, 1.4), (300, 1.8))  # highest SNR′₀, κ


def noisy_fits(
    snr: np.ndarray, tsnr: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """κ and 1/λ by the paper's fit, after adding its measurement noise to (..., level) tSNR."""
    noisy = (tsnr + generator.normal(0, NOISE_SD, tsnr.shape)).clip(1e-3)
    kappa_squared, lambda_squared = fit_voxels(np.broadcast_to(snr, tsnr.shape), noisy, paper=True)
    with np.errstate(divide="ignore"):
        return np.sqrt(kappa_squared), lambda_squared**-0.5


def try_designs(case: int, n_designs: int, n_fits: int, seed: tuple[int, ...]) -> np.ndarray:
    """Rows of: five random levels, then mean and SD of κ, then mean and SD of 1/λ."""
    highest, kappa = CASES[case]
    generator = np.random.default_rng(seed)
    levels = np.sort(generator.uniform(50, highest, (n_designs, 1, 5)))
    truth = np.repeat(model_tsnr(levels, 1 / INVERSE_LAMBDA, kappa), n_fits, axis=1)
    with np.errstate(invalid="ignore"):
        moments = [
            (fit.mean(axis=1), fit.std(axis=1, ddof=1))
            for fit in noisy_fits(levels, truth, generator)
        ]
    return np.c_[levels[:, 0], np.array(moments).reshape(4, -1).T]


def rank_designs(case: int, trials: np.ndarray) -> tuple[dict[str, float], np.ndarray]:
    """The paper's figures for one case, and the levels of the 5% least biased designs."""
    highest, kappa = CASES[case]
    bias = 100 * np.abs(trials[:, [5, 7]] / [kappa, INVERSE_LAMBDA] - 1)
    best = np.argsort(bias.sum(axis=1))[: max(1, len(trials) // 20)]
    figures = {"highest_snr": highest, "kappa": kappa, "best_bias_percent": bias[best].max()}
    for name, column in (("kappa", 6), ("inverse_lambda", 8)):
        figures[f"lowest_sd_{name}"] = np.nanmin(trials[:, column])
        figures[f"best_largest_sd_{name}"] = trials[best, column].max()
        figures[f"best_mean_sd_{name}"] = trials[best, column].mean()
    return figures, trials[best, :5]


def phantom_study(n_fits: int, seed: int) -> dict[str, Any]:
    """1/λ = 1800 and SNR₀ of 60, 120 and 180, for κ from 1 to 2."""
    kappas, snr0 = np.linspace(1, 2, 11), np.array([60.0, 120, 180])
    truth = np.broadcast_to(model_tsnr(snr0, 1 / 1800), (len(kappas), n_fits, 3))
    fits = noisy_fits(kappas[:, None, None] * snr0, truth, np.random.default_rng([seed, 1]))[0]
    bias, sd = 100 * (fits.mean(axis=1) / kappas - 1), fits.std(axis=1, ddof=1)
    return {
        "kappa": kappas,
        "bias_percent": bias,
        "sd": sd,
        "largest_bias_percent": np.abs(bias).max(),
        "largest_sd": sd.max(),
    }


def bisquare_slope(x: np.ndarray, y: np.ndarray) -> float:
    """Robust regression by reweighted least squares, with Tukey's bisquare."""
    finite = np.isfinite(x) & np.isfinite(y)
    x, y = x[finite], y[finite]
    line = np.polyfit(x, y, 1)
    for _ in range(30):
        residuals = y - np.polyval(line, x)
        scaled = residuals / (4.685 * np.median(np.abs(residuals)) / 0.6745)
        line = np.polyfit(x, y, 1, w=(1 - scaled**2).clip(0))
    return float(line[0])


def coupling_study(seed: int) -> dict[str, float]:
    """How much one fitted parameter follows the other, against its true and its fitted value."""
    generator, snr0 = np.random.default_rng([seed, 2]), np.array([80.0, 180, 270, 350, 450])
    kappas, inverses = np.linspace(1, 2, 10001), np.linspace(80, 140, 12001)
    flat = np.broadcast_to(model_tsnr(snr0, 1 / INVERSE_LAMBDA), (len(kappas), 5))
    kappa_fit, inverse_fit = noisy_fits(kappas[:, None] * snr0, flat, generator)
    slopes = {
        "inverse_lambda_on_true_kappa": bisquare_slope(kappas, inverse_fit),
        "inverse_lambda_on_fitted_kappa": bisquare_slope(kappa_fit, inverse_fit),
    }
    curves = snr0 / np.hypot(1, snr0 / inverses[:, None])
    kappa_fit, inverse_fit = noisy_fits(1.4 * snr0, curves, generator)
    return slopes | {
        "kappa_on_true_inverse_lambda": bisquare_slope(inverses, kappa_fit),
        "kappa_on_fitted_inverse_lambda": bisquare_slope(inverse_fit, kappa_fit),
    }


def two_channel_study(seed: int, n_volumes: int = 100_000) -> dict[str, Any]:
    """Root-sum-of-squares series of two equal channels with ρ = 0.33 and 1/λ = 100."""
    generator = np.random.default_rng([seed, 3])
    mixing = np.linalg.cholesky([[1, 0.33], [0.33, 1]])

    def combined(level: float) -> np.ndarray:
        noise = mixing @ generator.standard_normal((2, 2 * n_volumes)).view(complex)
        signal = level / np.sqrt(2) * (1 + generator.normal(0, 1 / 100, n_volumes))
        return np.linalg.norm(signal + noise, axis=0)

    runs = [combined(level) for level in np.linspace(30, 300, 10)]
    apparent_sd = np.sqrt(np.mean([combined(0) ** 2 for _ in runs]) / 4)
    snr = np.array([run.mean() / apparent_sd for run in runs])
    tsnr = np.array([run.mean() / run.std(ddof=1) for run in runs])
    fits = {model: fit_model(snr, tsnr, model) for model in ("kg", "kappa")}
    return {
        "kappa_squared": fits["kappa"].thermal_factor,
        "inverse_lambda": fits["kappa"].inverse_lambda,
        "points": {"snr": snr, "tsnr": tsnr},
        "fits": {model: fit.summary() for model, fit in fits.items()},
    }
