"""The KG, κ and PNC models of tSNR against SNR, fitted to a few points."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rawsnr.digits import with_interval
from rawsnr.errors import require, require_choice
from rawsnr.models.kernel import FREE, fit_rows

MODELS = ("kg", "kappa", "pnc")
LEAST_SPREAD = 1.15  # highest over lowest signal level
# A smaller share of the variance is within what magnitude bias and noise calibration can fake.
_LEAST_SHARE = 0.05
_PLAIN_SHARE = 0.3

Interval = tuple[float, float]


@dataclass(frozen=True)
class ModelFit:
    """What the data cannot identify is None, and `notes` says why. Intervals are 95%."""

    model: str
    thermal_factor: float  # κ², or 1 + α
    lambda_squared: float
    inverse_lambda: float | None
    inverse_lambda_interval: Interval | None
    kappa: float | None
    kappa_interval: Interval | None
    alpha: float | None
    alpha_interval: Interval | None
    sse: float
    aic: float | None  # n ln(SSE / n) + 2k
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        figures = {"1/λ": "inverse_lambda", "κ": "kappa", "α": "alpha"}
        summary = self.summary()
        texts = [
            f"{symbol} {'not identified' if summary[key] is None else with_interval(summary, key)}"
            for symbol, key in figures.items()
            if key in summary
        ]
        return f"<ModelFit {self.model}: {', '.join(texts)}, SSE {self.sse:.3g}>"

    def predict(self, snr: np.ndarray) -> np.ndarray:
        return model_tsnr(snr, np.sqrt(self.lambda_squared), np.sqrt(self.thermal_factor))

    def summary(self) -> dict[str, Any]:
        unused = {"kg": ("kappa", "alpha"), "kappa": ("alpha",), "pnc": ("kappa",)}[self.model]
        return {k: v for k, v in vars(self).items() if not k.startswith((*unused, "model"))}


def model_tsnr(snr: np.ndarray, lambda_: float, kappa: float = 1.0) -> np.ndarray:
    """x / √(κ² + λ²x²). For the PNC model, κ is √(1 + α)."""
    return snr / np.sqrt(kappa**2 + (lambda_ * snr) ** 2)


def parameter_covariance(snr: np.ndarray, a: float, c: float, sd: np.ndarray | float) -> np.ndarray:
    """The linearised covariance of (κ², λ²) for tSNR errors with the given SD."""
    slope = 0.5 * snr / (a + c * snr**2) ** 1.5 / sd
    scale = np.array([1, snr.max() ** 2])
    jacobian = np.c_[slope, slope * snr**2] / scale
    return np.linalg.pinv(jacobian.T @ jacobian) / np.outer(scale, scale)


def fit_model(snr: np.ndarray, tsnr: np.ndarray, model: str = "kappa") -> ModelFit:
    """Least squares on tSNR with λ² ≥ 0, as in the papers.

    Parameters
    ----------
    snr, tsnr : (level,)
        SNR is SNR′₀ for the "kappa" model, and SNR₀ for "kg" and "pnc".
    """
    require_choice("model", model, MODELS)
    x, y = np.array(snr, float), np.array(tsnr, float)
    require(x.ndim == 1 and x.shape == y.shape and len(x), "snr and tsnr must be equally long.")
    require(np.all((np.r_[x, y] > 1e-9) & (np.r_[x, y] < 1e9)), "snr and tsnr must be positive.")
    fixed, n_parameters = (1.0, 1) if model == "kg" else (FREE, 2)
    require(
        model == "kg" or has_levels(x),
        f"These data have a single signal level (SNR {x.min():.3g} to {x.max():.3g}), which "
        "cannot separate thermal from signal-dependent noise. Add another flip angle.",
    )
    a, c, sse = fit_rows(x[None], y[None], False, fixed, FREE, True)[0].tolist()
    dof = len(x) - n_parameters
    notes = []
    a_range = c_range = None
    a_error = c_error = 0.0
    if dof:
        # A bound would hide how far the data lean beyond it.
        free_a, free_c, free_sse = fit_rows(x[None], y[None], False, fixed, FREE, False)[0]
        if model == "kg":
            errors = np.array([0, 2 / np.linalg.norm(x**3 / (1 + free_c * x**2) ** 1.5)])
        else:
            errors = np.sqrt(parameter_covariance(x, free_a, free_c, 1.0).diagonal())
        errors *= np.sqrt(free_sse / dof)
        from scipy.special import stdtrit  # slow to import

        reach = stdtrit(dof, 0.975) * np.outer(errors, [-1, 1])
        a_range, c_range = (np.array([[free_a], [free_c]]) + reach).clip(0)
        a_error, c_error = errors
    else:
        notes.append("With as many parameters as signal levels, there are no intervals and no AIC.")
    share = c * x**2 / (a + c * x**2)
    # With one or two degrees of freedom, the interval reaches zero even for a plain plateau.
    is_plain = share.max() >= _PLAIN_SHARE and c > 2 * c_error
    has_lambda = is_plain or (share.max() >= _LEAST_SHARE and (c_range is None or c_range[0] > 0))
    has_thermal = 1 - share.min() >= _LEAST_SHARE and a > 2 * a_error
    if not has_lambda:
        notes.append("1/λ cannot be identified: tSNR does not level off measurably at these SNRs.")
    if not has_thermal and model != "kg":
        name = "κ" if model == "kappa" else "α"
        notes.append(f"{name} cannot be identified: these levels show too little thermal noise.")

    def interval(bounds: np.ndarray | None, power: float, less: float = 0) -> Interval | None:
        if bounds is None:
            return None
        with np.errstate(divide="ignore"):
            low, high = np.sort(bounds**power - less).tolist()
        return low, high

    is_kappa, is_pnc = model == "kappa", model == "pnc"
    return ModelFit(
        model=model,
        thermal_factor=a,
        lambda_squared=c,
        inverse_lambda=c**-0.5 if has_lambda else None,
        inverse_lambda_interval=interval(c_range, -0.5),
        kappa=a**0.5 if is_kappa and has_thermal else None,
        kappa_interval=interval(a_range, 0.5) if is_kappa else None,
        alpha=a - 1 if is_pnc and has_thermal else None,
        alpha_interval=interval(a_range, 1, less=1) if is_pnc else None,
        sse=sse,
        aic=float(len(x) * np.log(max(sse, 1e-24) / len(x)) + 2 * n_parameters) if dof else None,
        notes=tuple(notes),
    )


def has_levels(snr: np.ndarray) -> bool:
    """Whether there are two signal levels far enough apart for a fit."""
    return bool(snr.max() > 0 and snr.max() >= LEAST_SPREAD * snr.min())


def region_point(power: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One (SNR, tSNR) point for the voxels along the first axis, from SNR² and (SNR / tSNR)².

    The second is linear in the first, so averaging these squares keeps the point on the curve.
    Plain means fall below it wherever SNR varies, and mean tSNR is biased in short runs.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        level, spread = (np.sqrt(np.sum(each, axis=0) / len(each)) for each in (power, variance))
        return level, level / np.where(spread > 0, spread, np.nan)
