"""Mean and residual variance of a series, one volume at a time."""

import numpy as np

from rawsnr.runtime.compiled import kernel
from rawsnr.stats.design import Design


@kernel
def _accumulate(
    values: np.ndarray,
    reference: np.ndarray,
    regressors: np.ndarray,
    squares: np.ndarray,
    projections: np.ndarray,
) -> None:
    for v in range(len(values)):
        squares[v] += (values[v] - reference[v]) ** 2
    for k in range(len(regressors)):
        for v in range(len(values)):
            projections[k, v] += regressors[k] * (values[v] - reference[v])


class TemporalMoments:
    """Sums are in double precision and about the first volume, so a tSNR of 10⁶ survives."""

    def __init__(self, design: Design, reference: np.ndarray) -> None:
        self._design = design
        self._reference = reference.astype(float)
        self._squares = np.zeros(len(reference))
        self._projections = np.zeros((design.basis.shape[1], len(reference)))

    def add(self, row: int, values: np.ndarray) -> None:
        basis = self._design.basis
        _accumulate(values, self._reference, basis[row], self._squares, self._projections)

    @property
    def mean(self) -> np.ndarray:
        return self._reference + self._design.basis.mean(axis=0) @ self._projections

    @property
    def mean_square(self) -> np.ndarray:
        return self._squares / self._design.n_volumes + self._reference * (
            2 * self.mean - self._reference
        )

    @property
    def variance(self) -> np.ndarray:
        """Of the residuals, with T − p degrees of freedom."""
        explained = np.sum(self._projections**2, axis=0)
        return (self._squares - explained).clip(0) / (self._design.dof or np.nan)

    @property
    def coefficients(self) -> np.ndarray:
        """Of the design's basis, for the series less its reference."""
        return self._projections

    def residual(self, row: int, values: np.ndarray) -> np.ndarray:
        return values - self._reference - self._design.basis[row] @ self._projections

    def residual_squares(self, fit: "TemporalMoments", rows: np.ndarray) -> np.ndarray:
        """For moments of some rows only: their squared residuals about the whole run's fit."""
        basis, beta = self._design.basis[rows], fit.coefficients
        fitted = np.sum(beta * (basis.T @ basis @ beta), axis=0)
        return (self._squares - 2 * np.sum(beta * self._projections, axis=0) + fitted).clip(0)
