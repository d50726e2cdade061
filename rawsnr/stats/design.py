"""Which volumes count, and what is regressed out of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Design:
    volumes: np.ndarray  # numbers in the file
    regressors: np.ndarray  # (kept volume, regressor); they span the constant

    @classmethod
    def polynomial(
        cls, volumes: np.ndarray, degree: int, onsets: np.ndarray | None = None
    ) -> "Design":
        """Polynomials of time. `onsets` are the volumes' times, if they are not evenly spaced."""
        onsets = volumes if onsets is None else onsets
        time = 2 * (onsets - onsets[0]) / (np.ptp(onsets) or 1) - 1
        return cls(volumes, np.polynomial.legendre.legvander(time, min(degree, len(volumes))))

    def with_confounds(self, confounds: np.ndarray) -> "Design":
        varying = confounds[:, np.ptp(confounds, axis=0) > 1e-12 * np.abs(confounds).max(axis=0)]
        centred = varying - varying.mean(axis=0)
        return Design(self.volumes, np.c_[self.regressors, centred / centred.std(axis=0)])

    def subset(self, rows: np.ndarray) -> "Design":
        return Design(self.volumes[rows], self.regressors[rows])

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal columns. Regressors that repeat others cost no degree of freedom."""
        vectors, values, _ = np.linalg.svd(self.regressors, full_matrices=False)
        return np.ascontiguousarray(vectors[:, values > 1e-7 * values[0]])

    @property
    def n_volumes(self) -> int:
        return len(self.volumes)

    @property
    def dof(self) -> int:
        return self.n_volumes - self.basis.shape[1]
