"""The general linear model of many time series, with serially correlated noise.

The noise is ARMA(1,1): e[t] = φ e[t-1] + u[t] + θ u[t-1]. That is what white thermal noise and
AR(1) physiology add up to. Both numbers are judged by restricted likelihood, which does not mistake
what the regressors remove for anticorrelation. One voxel tells little about θ, so that comes from a
wide neighbourhood, and is 0 unless it clearly asks for another. Each voxel has its own φ, with its
nearest neighbours as the prior: alone, it would be so uncertain as to inflate t in a short run.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rawsnr.models.task import TaskDesign, is_estimable, orthonormal

SIGNIFICANCE = 0.05  # two-sided

_AR_GRID = np.tanh(np.arange(-16, 27) / 12)  # φ from -0.87 to 0.97
_FLAT_PRIOR = (1 - _AR_GRID[:, None] ** 2) / 24  # the grid is denser towards ±1
_MA_GRID = (0.0, -0.2, -0.4, -0.6, -0.8)
_AR_NEIGHBOURHOOD, _MA_NEIGHBOURHOOD = 3, 7  # voxels along each side
_CLEAR_EVIDENCE = 3.0  # a log likelihood ratio


@dataclass(frozen=True, eq=False)
class _Fits:
    """Generalised least squares of one regressor, for one θ. Arrays are (φ, voxel)."""

    log_likelihoods: np.ndarray
    effects: np.ndarray
    variances: np.ndarray  # of the effects
    dof: int

    def posterior(self, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (φ, voxel) probabilities, and the (voxel,) log likelihood of θ whatever φ is."""
        largest = self.log_likelihoods.max(axis=0)
        odds = (prior + 1e-6 * _FLAT_PRIOR) * np.exp(self.log_likelihoods - largest)
        return odds / odds.sum(axis=0), largest + np.log(odds.sum(axis=0))

    def effect_and_t(self, prior: np.ndarray) -> np.ndarray:
        """(2, voxel), averaged over φ."""
        chances = self.posterior(prior)[0]
        return np.sum(chances * [self.effects, self.effects / np.sqrt(self.variances)], axis=1)


def detect(
    series: np.ndarray, design: TaskDesign, voxels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The task's effect, its t, and the false-positive rate of a slice, each (read, phase).

    `series` is (volume, read, phase). The rate is the share of the unrelated designs that are
    significant when each is added to the model. It is found only at the flat indices `voxels`.
    A series that is constant or not finite gives NaN.
    """
    from scipy.special import stdtrit

    is_valid = np.isfinite(series).all(axis=0) & (series != series[0]).any(axis=0)
    series = series[:, is_valid]
    is_judged = np.isin(np.flatnonzero(is_valid), voxels)
    fits_by_ma = [_fit(series, design.nuisance, design.task, ma) for ma in _MA_GRID]
    evidence = np.array([fits.posterior(_FLAT_PRIOR)[1] for fits in fits_by_ma])
    evidence = _neighbourhood_sum(evidence - evidence[0], is_valid, _MA_NEIGHBOURHOOD)
    evidence[0] += _CLEAR_EVIDENCE
    nulls = [null for null in design.unrelated.T if is_estimable(null, design.regressors)]
    values = np.full((3, series.shape[1]), np.nan)
    for index, (ma, fits) in enumerate(zip(_MA_GRID, fits_by_ma, strict=True)):
        is_chosen = evidence.argmax(axis=0) == index
        prior = _neighbourhood_sum(fits.posterior(_FLAT_PRIOR)[0], is_valid, _AR_NEIGHBOURHOOD)
        values[:2, is_chosen] = fits.effect_and_t(prior)[:, is_chosen]
        judged = np.flatnonzero(is_chosen & is_judged)
        if len(judged) and nulls:
            null_fits = (_fit(series[:, judged], design.regressors, null, ma) for null in nulls)
            null_t = np.array([null.effect_and_t(prior[:, judged])[1] for null in null_fits])
            threshold = stdtrit(fits.dof - 1, 1 - SIGNIFICANCE / 2)
            values[2, judged] = np.mean(np.abs(null_t) > threshold, axis=0)
    maps = np.full((3, *is_valid.shape), np.nan)
    maps[:, is_valid] = values
    return maps[0], maps[1], maps[2]


def _neighbourhood_sum(values: np.ndarray, is_valid: np.ndarray, side: int) -> np.ndarray:
    """Sum (row, voxel) values over a square around each voxel of the (read, phase) mask."""
    from scipy.ndimage import uniform_filter

    planes = np.zeros((len(values), *is_valid.shape))
    planes[:, is_valid] = values
    return side**2 * uniform_filter(planes, (1, side, side), mode="constant")[:, is_valid]


def _fit(series: np.ndarray, others: np.ndarray, regressor: np.ndarray, ma: float) -> _Fits:
    """Fit a (volume,) regressor beside `others` (volume, regressor) to (volume, voxel) series."""
    from scipy.signal import lfilter

    nuisance = orthonormal(others)
    own_part = regressor - nuisance @ (nuisance.T @ regressor)
    size = np.linalg.norm(own_part)
    basis = np.c_[nuisance, own_part / size]
    # Only residuals are squared, so that neither a level nor a drift costs precision.
    ordinary = basis.T @ series
    residuals = series - basis @ ordinary
    if ma:
        basis, residuals = (lfilter([1], [1, ma], values, axis=0) for values in (basis, residuals))
    likelihoods, corrections, variances = map(
        np.array, zip(*_whitened_fits(basis, residuals), strict=True)
    )
    effects = (ordinary[-1] + corrections) / size
    return _Fits(likelihoods, effects, variances / size**2, len(basis) - basis.shape[1])


def _whitened_fits(
    basis: np.ndarray, series: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each φ: the (voxel,) restricted log likelihood, last coefficient and its variance.

    The inverse covariance of AR(1) noise is a polynomial in φ, so the series (volume, voxel) are
    multiplied with the `basis` (volume, regressor) only once for all φ.
    """
    dof = len(basis) - basis.shape[1]

    def by_power(left: np.ndarray, right: np.ndarray, product: str) -> np.ndarray:
        """leftᵀ Σ⁻¹ right, as the factors of 1, φ and φ²."""
        pairs = (left, right), (left[1:], right[:-1]), (left[:-1], right[1:])
        same, earlier, later, inner = (
            np.einsum(product, *pair, optimize=True) for pair in (*pairs, (left[1:-1], right[1:-1]))
        )
        return np.stack([same, -earlier - later, inner], axis=-1)

    normal, cross = by_power(basis, basis, "ti,tj->ij"), by_power(basis, series, "ti,tv->iv")
    squares = by_power(series, series, "tv,tv->v")
    for ar in _AR_GRID:
        powers = ar ** np.arange(3)
        factor = np.linalg.cholesky(normal @ powers)
        explained = np.linalg.inv(factor) @ (cross @ powers)
        left_over = (squares @ powers - np.sum(explained**2, axis=0)).clip(1e-300)
        likelihood = np.log(1 - ar**2) / 2 - np.log(factor.diagonal()).sum()
        yield (
            likelihood - dof / 2 * np.log(left_over),
            explained[-1] / factor[-1, -1],
            left_over / dof / factor[-1, -1] ** 2,
        )
