"""The one interface through which a series gets its channel images.

A source turns the lines of a scan into images by a fixed linear operator, and states what that
operator does to noise. `recon/fourier/source.py` is the source for lines on a Cartesian grid.
`recon/gridding/source.py` is that for spokes and spirals. `Series.image_source` chooses.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rawsnr.recon.slices import Slice
from rawsnr.runtime.parallel import Workers


@dataclass(frozen=True, eq=False)
class LineNoise:
    """The thermal noise in the stored lines of a series."""

    covariance: np.ndarray  # (channel, channel): Ψ₀, at the series' dwell time
    densities: np.ndarray  # (forward and reversed line, FFT bin): power relative to Ψ₀
    whitening_bias: float  # see `ImageNoise`


class ImageSource(Protocol):
    """Makes the channel images of one series."""

    @property
    def mean_noise_gain(self) -> float:
        """1 / b²: the noise variance of a voxel before any unfolding, relative to Ψ₀."""

    def image_power(self, volumes: Sequence[int]) -> float:
        """The sum over channels of |image|² before any unfolding, in the middle of the scan.

        It is the mean over the voxels and the given volumes.
        """

    def central_lines(
        self, excitation: int, reach: int, partitions: Sequence[int]
    ) -> list[np.ndarray]:
        """For each of `partitions`, unfiltered (row, x, channel) lines of a volume with signal.

        They are the rows of k-space within `reach` of its centre, transformed along x.
        """

    def slices(self, workers: Workers) -> list[Slice]:
        """The slices in order of position, each with its images, its steps and its noise."""

    def replica_slices(self, workers: Workers, n_replicas: int) -> list[Slice]:
        """The same slices, with `n_replicas` draws of pure noise in place of their volumes."""
