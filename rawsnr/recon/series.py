"""A raw series with all that its reconstruction needs: its plan, its noise and its calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rawsnr.grid import Grid
from rawsnr.noise.model import NoiseModel
from rawsnr.noise.tilt import mirrored
from rawsnr.recon.epi.frequency import Drift
from rawsnr.recon.epi.ghost_fit import GhostPhase
from rawsnr.recon.fourier.source import FourierSource
from rawsnr.recon.gridding.source import GriddingSource
from rawsnr.recon.options import Reconstruction
from rawsnr.recon.slices import Slice
from rawsnr.recon.source import ImageSource, LineNoise
from rawsnr.recon.unfold.bands import Bands
from rawsnr.recon.unfold.unfolders import Unfolder
from rawsnr.runtime.parallel import Workers
from rawsnr.sampling.plan import Plan
from rawsnr.sampling.timing import slice_times
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.model import Scan

_WIDEST_BAND_RATIO = 4
_VALUES_FOR_B, _MOST_VOLUMES_FOR_B = 2**22, 64


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a series' steps need beyond its own lines. The runs of a study share one."""

    source: str | None = None  # the name of the run that it was fitted to
    mixing: np.ndarray | None = None  # (virtual channel, channel)
    unfolders: Sequence[Unfolder] = ()  # by slice
    bands: Bands | None = None  # which slices are excited together, and their shifts
    summary: dict[str, Any] = field(default_factory=dict)
    assumptions: tuple[Assumption, ...] = ()


@dataclass(frozen=True, eq=False)
class Series:
    """The volumes of one contrast of a raw scan. `slices` gives their channel images."""

    scan: Scan
    plan: Plan
    noise: NoiseModel | None = None  # in this scan's channel order
    covariance: np.ndarray | None = None  # Ψ₀, at this series' dwell time
    density: np.ndarray | None = None  # noise power per FFT bin of a line, relative to Ψ₀
    assumptions: tuple[Assumption, ...] = ()
    ghosts: Sequence[np.ndarray] = ()  # each excitation's, if a separate scan gave them
    choices: Reconstruction = field(default_factory=Reconstruction)
    counted: np.ndarray | None = None  # the volumes that belong to it, if not all
    shifts: Sequence[float] = ()  # each excitation's, for a single-band reference that has them
    drifts: Sequence[Drift] = ()  # each excitation's, to be taken out
    calibration: Calibration = field(default_factory=Calibration)  # perhaps another run's
    measured_band_ratio: float | None = None  # if the lines contradict the dwell times
    remaining_ghosts: Sequence[GhostPhase | None] = ()  # by slice, beyond the straight line

    @property
    def name(self) -> str:
        """The scan's name, for messages."""
        return self.scan.name

    @property
    def grid(self) -> Grid:
        """The shape and position of its images."""
        return self.plan.grid

    @property
    def n_volumes(self) -> int:
        """The number of volumes in the file, also those that statistics leave out."""
        return self.plan.n_volumes

    @property
    def n_channels(self) -> int:
        """The number of channels in its finished images."""
        if self.is_combined:
            return 1
        mixing = self.calibration.mixing
        return self.scan.n_channels if mixing is None else len(mixing)

    @property
    def channel_labels(self) -> tuple[str, ...]:
        """The names of its coil elements, or of its virtual channels."""
        if self.choices.virtual_channels:
            return tuple(f"virtual-{index}" for index in range(self.n_channels))
        return self.scan.channel_labels

    @property
    def is_combined(self) -> bool:
        """Whether its unfolding already combines the channels, as SENSE does."""
        return self.choices.unfold == "sense" and self.plan.is_folded

    @property
    def fits_ghost(self) -> bool:
        """Whether the ghost that the straight line leaves is looked for in its images.

        Multiband kernels treat each polarity apart already, and SENSE images have no air.
        """
        plan = self.plan
        is_plain_epi = plan.is_epi and plan.bands == 1 and not (plan.is_3d or plan.lattice_moves)
        return self.choices.ghost == "fitted" and is_plain_epi and not self.is_combined

    @cached_property
    def image_source(self) -> ImageSource:
        """What makes its channel images. This is the one place that chooses among sources."""
        if self.plan.coverage is None:
            return self.fourier
        is_filtered, mixing = bool(self.choices.filter), self.calibration.mixing
        return GriddingSource(
            self.scan, self.plan, self._line_noise(), is_filtered, mixing, self.n_channels
        )

    @cached_property
    def fourier(self) -> FourierSource:
        """The source of a Cartesian series. Only unfolding and EPI corrections ask for it."""
        return FourierSource(
            self.scan,
            self.plan,
            self._line_noise(),
            is_filtered=bool(self.choices.filter),
            counted_volumes=np.arange(self.n_volumes) if self.counted is None else self.counted,
            reference_ghosts=self.ghosts,
            band_shifts=self.shifts,
            drifts=self.drifts,
            excitation_of_slice=self._excitation_of_slice(),
            unfolders=self.calibration.unfolders,
            remaining_ghosts=self.remaining_ghosts,
            mixing=self.calibration.mixing,
            n_channels=self.n_channels,
        )

    def slices(self, workers: Workers, replicas: int = 0) -> list[Slice]:
        """Its slices in order of position. With `replicas`, each holds so many draws of noise."""
        if replicas:
            return self.image_source.replica_slices(workers, replicas)
        return self.image_source.slices(workers)

    @property
    def slice_times(self) -> np.ndarray | None:
        """(slice,): when each is read within a volume, in s. None if the stamps do not tell."""
        ticks = np.array([excitation.ticks for excitation in self.plan.excitations])
        times = slice_times(ticks, self.grid.tr_s, self.plan.tick_s)
        if times is None or self.plan.is_3d:
            return None
        return times[self._excitation_of_slice()]

    def _excitation_of_slice(self) -> list[int]:
        """For each slice, the index of the slice, multiband group or slab that excites it."""
        n_slices, bands = self.grid.shape[2], self.calibration.bands
        if bands is None:
            return [0] * n_slices if self.plan.is_3d else list(range(n_slices))
        group_of_slice = {z: index for index, group in enumerate(bands.groups) for z in group}
        return [group_of_slice[z] for z in range(n_slices)]

    @property
    def band_ratio(self) -> float:
        """The width in Hz of its lines' band over that of the noise's; negative if mirrored."""
        if self.measured_band_ratio is not None:
            return self.measured_band_ratio
        noise_dwell_us = self.noise.dwell_us if self.noise else 0
        ratio = noise_dwell_us / self.plan.dwell_us if noise_dwell_us else 1.0
        # A tilt over a much narrower band says little of this one, and must not be magnified.
        return ratio if ratio <= _WIDEST_BAND_RATIO else 1.0

    def _line_noise(self) -> LineNoise | None:
        """The noise of its lines as they are stored, with any tilt; None if it is not known."""
        if self.covariance is None:
            return None
        assert self.density is not None
        forward = backward = self.density
        if self.noise is not None and self.noise.tilt is not None:
            forward = self.density * self.noise.tilt_over(len(self.density), self.band_ratio)
            backward = mirrored(forward) if self.scan.header.turned else forward
        # An estimate may rest on few samples, and its user has no way to supply more.
        bias = self.noise.whitening_bias if self.noise and self.noise.is_estimated else 1.0
        return LineNoise(self.covariance, np.array([forward, backward]), bias)

    @property
    def b(self) -> float:
        """The noise SD of Ψ₀ over that of its images before any unfolding, from the operator."""
        return float(self.image_source.mean_noise_gain**-0.5)

    def measure_b(self) -> tuple[float, float]:
        """For a no-RF run: b from the power of its images (Hutton), and its relative error."""
        assert self.covariance is not None
        source = self.image_source
        samples_per_image = self.grid.shape[0] * self.grid.shape[1] * source.mean_noise_gain
        n_wanted = _VALUES_FOR_B // (samples_per_image * self.scan.n_channels + 1)
        n_volumes = min(int(np.clip(n_wanted, 1, _MOST_VOLUMES_FOR_B)), self.n_volumes)
        noise_power = self.covariance.trace().real
        image_power = max(source.image_power(range(n_volumes)), 1e-300)
        error_of_one_sample = np.linalg.norm(self.covariance) / noise_power
        error = error_of_one_sample / np.sqrt(4 * samples_per_image * n_volumes)
        return float(np.sqrt(noise_power / image_power)), float(error)

    def relative_power(self, volume: int) -> float:
        """The power of a volume's middle slice, over that of its noise if that is known."""
        noise_power = 1 if self.covariance is None else self.covariance.trace().real / self.b**2
        return float(self.image_source.image_power([volume]) / noise_power)

    def can_calibrate(self, other: "Series") -> bool:
        """Whether this series' calibration fits the other: same sampling, channels and grid."""
        labels, other_labels = self.scan.channel_labels, other.scan.channel_labels
        same_order = not (labels and other_labels) or labels == other_labels
        return (
            self._sampling() == other._sampling() and same_order and self.grid.matches(other.grid)
        )

    def _sampling(self) -> tuple[object, ...]:
        """What two series must have in common to share their kernels."""
        plan = self.plan
        return plan.lattice, plan.bands, plan.suffix, plan.phase_axis.period, self.scan.n_channels
