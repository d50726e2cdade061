"""The temporal and thermal statistics of a run, and the maps that follow from them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rawsnr.runtime.cached import cached_property
from rawsnr.runtime.scratch import Scratch
from rawsnr.stats.magnitude import MotionTrace
from rawsnr.stats.object import find_object
from rawsnr.study.run import Run


@dataclass(frozen=True, eq=False)
class Analysis:
    """What one pass over a run gives. Maps are (read, phase, slice).

    `raw` holds mean, variance and mean_square of the combined image M. With known noise it also has
    floor and floor_variance, the mean and variance of M² without signal, and for raw data sd.
    """

    run: Run
    raw: dict[str, np.ndarray]
    traces: list[MotionTrace]
    series: Scratch | None = None
    channel_images: Scratch | None = None
    extras: list[Any] = field(default_factory=list)  # by slice
    phase: Scratch | None = None

    @cached_property
    def amplitude(self) -> np.ndarray:
        """The signal, without magnitude bias if the noise is known."""
        if "floor" not in self.raw:
            return self.raw["mean"]
        return np.sqrt((self.raw["mean_square"] - self.raw["floor"]).clip(0))

    @cached_property
    def in_object(self) -> np.ndarray:
        """The voxels that belong to the object, judged by `amplitude`."""
        return find_object(self.amplitude)

    @property
    def tsnr(self) -> np.ndarray:
        """The mean over time divided by the SD over time."""
        return ratio(self.raw["mean"], np.sqrt(self.raw["variance"]))

    @property
    def snr0(self) -> np.ndarray:
        """The signal divided by the SD of the thermal noise."""
        return ratio(self.amplitude, self.raw["sd"])

    def apparent_sd(self, n_channels: int) -> np.ndarray:
        """σ′₀ (slice,): the SD that the floor implies for independent channels (Hutton's Eq. 4)."""
        floor = self.raw["floor"]
        mean = ratio(np.nansum(floor, axis=(0, 1)), np.isfinite(floor).sum(axis=(0, 1)))
        return np.sqrt(mean / (2 * n_channels))

    def volume(self, row: int) -> np.ndarray:
        """The combined image (read, phase, slice) of the `row`-th volume that counts."""
        assert self.series is not None
        index = int(np.searchsorted(self.stored, self.run.design.volumes[row]))
        return self.series.read((index,)).T

    @property
    def stored(self) -> np.ndarray:
        """The numbers of the volumes in `series`: all that are kept, or only those that count."""
        kept = self.run.kept
        return (
            kept if self.series and self.series.shape[0] == len(kept) else self.run.design.volumes
        )


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """`top / bottom`, with NaN where `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.nan)


def root(values: np.ndarray) -> np.ndarray:
    """The square root, with NaN where an estimate of a square came out negative."""
    return np.sqrt(np.where(values >= 0, values, np.nan))
