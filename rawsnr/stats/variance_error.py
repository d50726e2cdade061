"""The sampling error of a region's mean variance over time, measured on the run itself.

A fluctuation that all voxels share has only as many samples as the run has volumes, however large
the region is. It is therefore taken apart from the rest, which averages over voxels.
"""

from dataclasses import dataclass

import numpy as np

from rawsnr.stats.design import Design

_MOST_CORRELATION = 0.9
_LEAST_FREEDOM = 1e-3  # of a volume that a regressor has all but taken out


@dataclass(frozen=True)
class VarianceError:
    """Two parts of a variance, each distributed as a scaled χ² with its degrees of freedom."""

    shared: float
    shared_dof: float
    rest: float
    rest_dof: float
    dof: int  # of the run, which limit how well `rest_dof` is known

    @classmethod
    def of(cls, power: np.ndarray, shared: np.ndarray, design: Design) -> "VarianceError":
        """From each volume's mean squared residual, and its residuals' projection on the image."""
        rest = (power - shared**2).clip(0)
        freedom = 1 - np.sum(design.basis**2, axis=1)
        used = freedom > _LEAST_FREEDOM
        course, dof = rest[used] / freedom[used], design.dof
        memory = _lag_one(course - course.mean())
        scatter = course.var(ddof=1) / max(course.mean() ** 2, 1e-300) * (1 + memory) / (1 - memory)
        # Detrending alone makes neighbouring residuals anticorrelated by about this much.
        slowness = _lag_one(shared, design.basis.shape[1] / design.n_volumes) ** 2
        return cls(
            shared=float(np.sum(shared**2) / dof),
            shared_dof=max(dof * (1 - slowness) / (1 + slowness), 2),
            rest=float(rest.sum() / dof),
            rest_dof=max(2 * dof / max(scatter, 1e-12), 2),
            dof=dof,
        )

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Differences between the true and the measured variance, as the data make them likely."""
        rest_dof = np.maximum(self.rest_dof * generator.chisquare(self.dof, count) / self.dof, 2)
        shared = self.shared_dof / generator.chisquare(self.shared_dof, count)
        rest = rest_dof / generator.chisquare(rest_dof)
        return np.asarray(self.shared * (shared - 1) + self.rest * (rest - 1))


def _lag_one(values: np.ndarray, bias: float = 0.0) -> float:
    """The correlation of neighbours in a series of zero mean, where it is positive."""
    correlation = values[1:] @ values[:-1] / max(values @ values, 1e-300)
    return float(np.clip(correlation + bias, 0, _MOST_CORRELATION))
