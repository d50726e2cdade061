"""κ² and λ² in every voxel. The last axis of each input is the signal level."""

import numpy as np

from rawsnr.models.kernel import FREE, fit_rows


def _rows(*arrays: np.ndarray) -> list[np.ndarray]:
    return [
        np.ascontiguousarray(a, float).reshape(-1, a.shape[-1])
        for a in np.broadcast_arrays(*arrays)
    ]


def fit_voxels(
    snr: np.ndarray, tsnr: np.ndarray, *, paper: bool = False, lambda_squared: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Maps of κ² and λ² from (..., level) arrays.

    By default λ² may be negative and residuals are relative, because holding λ² ≥ 0 biases κ
    where λ is near zero. `paper` gives Hutton's unweighted, bounded fit. `lambda_squared` holds
    λ² at one value.
    """
    x, y = _rows(snr, tsnr)
    fixed = FREE if lambda_squared is None else float(lambda_squared)
    fits = fit_rows(x, y, not paper, FREE, fixed, paper)
    return fits[:, 0].reshape(snr.shape[:-1]), fits[:, 1].reshape(snr.shape[:-1])


def fit_lines(
    x: np.ndarray, y: np.ndarray, pool: np.ndarray | None = None, floor: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Intercept and slope of each row, for variances y whose errors scale with y + floor.

    Weights come from the fitted line, since weights from y itself would favour low values. With
    `pool`, every row takes the slope of those rows together.
    """
    expected = np.broadcast_to(np.mean(y + floor, axis=1, keepdims=True), y.shape)
    with np.errstate(invalid="ignore", divide="ignore"):
        for _ in range(4):
            weights = expected**-2.0
            total = weights.sum(axis=1)
            mean_x, mean_y = (np.sum(weights * values, axis=1) / total for values in (x, y))
            spread = np.sum(weights * (x - mean_x[:, None]) ** 2, axis=1)
            slope = np.sum(weights * (x - mean_x[:, None]) * y, axis=1) / spread
            if pool is not None:
                used = pool & np.isfinite(slope * spread)
                slope = np.full(len(x), np.sum((slope * spread)[used]) / np.sum(spread[used]))
            intercept = mean_y - slope * mean_x
            expected = np.maximum(intercept[:, None] + slope[:, None] * x, 0.3 * np.abs(y)) + floor
    return intercept, slope


def low_snr_variance(
    mean_square: np.ndarray, square_variance: np.ndarray, p: np.ndarray, q: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A², and the variance that the magnitude would have without its noise floor.

    At any SNR, var(M²) = 4A²σ² + Q + 4λ²A⁴ with A² = mean(M²) − P, where P and Q are the mean
    and variance of M² without signal. So (var(M²) − Q) / 4A² = σ² + λ²A².
    """
    power = np.where(mean_square > p, mean_square - p, np.nan)
    return power, (square_variance - q) / (4 * power)
