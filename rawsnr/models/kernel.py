"""The one fitter: least squares for tSNR = x / √(a + c x²).

a is 1 in the KG model, κ² in the κ model and 1 + α in the PNC model; c is λ².
"""

import numpy as np

from rawsnr.runtime.compiled import inner, kernel

FREE = np.nan


@inner
def _cost(x: np.ndarray, y: np.ndarray, w: np.ndarray, a: float, c: float) -> float:
    total = 0.0
    for i in range(len(x)):
        under = a + c * x[i] * x[i]
        if not under > 0:
            return np.inf
        total += (w[i] * (y[i] - x[i] / np.sqrt(under))) ** 2
    return total


@inner
def _descend(
    x: np.ndarray, y: np.ndarray, w: np.ndarray, fixed_a: float, fixed_c: float
) -> tuple[float, float, float]:
    """Gauss-Newton with step halving. A parameter that is not NaN is held at its value."""
    free_a, free_c = np.isnan(fixed_a), np.isnan(fixed_c)
    a, c = (0.0 if free_a else fixed_a), (0.0 if free_c else fixed_c)
    cost = np.inf
    for iteration in range(100):
        aa = ac = cc = ar = cr = largest = 0.0
        for i in range(len(x)):
            square = x[i] * x[i]
            largest = max(largest, square)
            if iteration:
                under = a + c * square
                model = x[i] / np.sqrt(under)
                slope, residual = -0.5 * w[i] * model / under, w[i] * (y[i] - model)
            else:  # the start: x² / tSNR² is linear in a and c
                slope = w[i] * y[i] ** 3 / square
                residual = w[i] * y[i] - slope * (a + c * square)
            aa, ac, cc = aa + slope**2, ac + slope**2 * square, cc + (slope * square) ** 2
            ar, cr = ar + slope * residual, cr + slope * square * residual
        if free_a and free_c:
            determinant = aa * cc - ac * ac
            step_a, step_c = (cc * ar - ac * cr) / determinant, (aa * cr - ac * ar) / determinant
        else:
            step_a, step_c = (ar / aa if free_a else 0.0), (cr / cc if free_c else 0.0)
        if not iteration:
            a, c = a + step_a, c + step_c
            if np.isinf(_cost(x, y, w, a, c)):
                a = max(abs(a), -2 * c * largest) if free_a else a
                c = abs(c) if free_c else c
            cost = _cost(x, y, w, a, c)
            continue
        trial = np.inf
        for _ in range(30):
            trial = _cost(x, y, w, a + step_a, c + step_c)
            if trial <= cost * (1 + 1e-14):
                break
            step_a, step_c = step_a / 2, step_c / 2
        if not trial < cost:
            break
        gain, a, c, cost = cost - trial, a + step_a, c + step_c, trial
        if gain <= 1e-12 * cost:
            break
    return a, c, cost


def fit_rows(
    x: np.ndarray, y: np.ndarray, relative: bool, fixed_a: float, fixed_c: float, bounded: bool
) -> np.ndarray:
    """a, c and the cost for each row of (row, level); NaN where the input is not positive.

    `relative` divides residuals by tSNR. `bounded` keeps a and c from going below zero.
    """
    fits = np.full((len(x), 3), np.nan)
    _fit_rows(x, y, relative, fixed_a, fixed_c, bounded, np.ones(x.shape[1]), fits)
    return fits


@kernel
def _fit_rows(
    x: np.ndarray,
    y: np.ndarray,
    relative: bool,
    fixed_a: float,
    fixed_c: float,
    bounded: bool,
    w: np.ndarray,
    fits: np.ndarray,
) -> None:
    for row in range(len(x)):
        usable = True
        for i in range(len(w)):
            usable &= 0 < x[row, i] < np.inf and 0 < y[row, i] < np.inf
            w[i] = 1 / y[row, i] if relative else 1.0
        if usable:
            a, c, cost = _descend(x[row], y[row], w, fixed_a, fixed_c)
            if bounded and c < 0:
                a, c, cost = _descend(x[row], y[row], w, fixed_a, 0.0)
            elif bounded and a < 0:
                a, c, cost = _descend(x[row], y[row], w, 0.0, fixed_c)
            fits[row, 0], fits[row, 1], fits[row, 2] = a, c, cost
