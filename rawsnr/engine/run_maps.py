"""The temporal and thermal statistics of a run, and the maps that follow from them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rawsnr.runtime.scratch import Scratch
from rawsnr.stats.magnitude import MotionTrace
from rawsnr.study.run import Run


@dataclass(frozen=True, eq=False)
class Analysis:
    """Maps are (read, phase, slice).

    `raw` holds mean, variance and mean_square of the combined image M. With known noise it also
    has floor and floor_variance, the mean and variance of M² without signal, and for raw data sd.
    """

    run: Run
    raw: dict[str, np.ndarray]
    traces: list[MotionTrace]
    series: Scratch | None = None
    channel_images: Scratch | None = None
    extras: list[Any] = field(default_factory=list)  # by slice
    phase: Scratch | None = None

    @property
    def amplitude(self) -> np.ndarray:
        """The signal, without magnitude bias if the noise is known."""
        if "floor" not in self.raw:
            return self.raw["mean"]
        return np.sqrt((self.raw["mean_square"] - self.raw["floor"]).clip(0))

    @property
    def tsnr(self) -> np.ndarray:
        return ratio(self.raw["mean"], np.sqrt(self.raw["variance"]))

    @property
    def snr0(self) -> np.ndarray:
        return ratio(self.amplitude, self.raw["sd"])

    def apparent_sd(self, n_channels: int) -> np.ndarray:
        """σ′₀, one number per slice (Hutton's Eq. 4)."""
        floor = self.raw["floor"]
        mean = ratio(np.nansum(floor, axis=(0, 1)), np.isfinite(floor).sum(axis=(0, 1)))
        return np.sqrt(mean / (2 * n_channels))

    def volume(self, row: int) -> np.ndarray:
        """One of the design's volumes, from the combined series."""
        assert self.series is not None
        return self.series.read(
            (int(np.searchsorted(self.stored, self.run.design.volumes[row])),)
        ).T

    @property
    def stored(self) -> np.ndarray:
        """The volumes that the series holds."""
        kept = self.run.kept
        return (
            kept if self.series and self.series.shape[0] == len(kept) else self.run.design.volumes
        )


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """NaN where the denominator is not positive."""
    return top / np.where(bottom > 0, bottom, np.nan)


def root(values: np.ndarray) -> np.ndarray:
    """NaN where an estimate of a square came out negative."""
    return np.sqrt(np.where(values >= 0, values, np.nan))
