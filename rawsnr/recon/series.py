"""A series with its noise: the operators, and what they make of Ψ₀."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from rawsnr.grid import Grid
from rawsnr.noise.image import ImageNoise
from rawsnr.noise.model import NoiseModel
from rawsnr.noise.tilt import mirrored
from rawsnr.recon.epi.frequency import Drift
from rawsnr.recon.epi.ghost_fit import GhostPhase
from rawsnr.recon.epi.ghost_steps import PolarityMerge
from rawsnr.recon.epi.ghost_trend import with_ghost_trend
from rawsnr.recon.epi.image_ghost import without_ghost
from rawsnr.recon.fourier.apodisation import apodised
from rawsnr.recon.fourier.hybrids import Hybrids, PhaseTransform
from rawsnr.recon.fourier.images import FourierImages
from rawsnr.recon.fourier.readout import Readout, build_readout
from rawsnr.recon.fourier.slab import StagedImages, stage_slab
from rawsnr.recon.options import Reconstruction
from rawsnr.recon.replicas import NoiseStore
from rawsnr.recon.slices import Images, Slice
from rawsnr.recon.steps import Mixing, Step
from rawsnr.recon.unfold.bands import Bands
from rawsnr.recon.unfold.taps import Geometry
from rawsnr.recon.unfold.unfolders import Unfolder
from rawsnr.runtime.parallel import Workers
from rawsnr.sampling.plan import Plan
from rawsnr.sampling.timing import slice_times
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.model import Scan

_WIDEST_BAND_RATIO = 4
_VALUES_FOR_B = 2**22


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a series' steps need beyond its own lines. The runs of a study share one."""

    source: str | None = None
    mixing: np.ndarray | None = None  # to virtual channels
    unfolders: Sequence[Unfolder] = ()  # by slice
    bands: Bands | None = None
    summary: dict[str, Any] = field(default_factory=dict)
    assumptions: tuple[Assumption, ...] = ()


@dataclass(frozen=True, eq=False)
class Series:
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
    def n_channels(self) -> int:
        """Of its images."""
        mixing = self.calibration.mixing
        return 1 if self.is_combined else self.scan.n_channels if mixing is None else len(mixing)

    @property
    def is_combined(self) -> bool:
        return self.choices.unfold == "sense" and self.plan.is_folded

    @property
    def fits_ghost(self) -> bool:
        """Whether the ghost that the straight line leaves is looked for in its images.

        Multiband kernels treat each polarity apart already, and SENSE images have no air.
        """
        plan = self.plan
        is_plain_epi = plan.is_epi and plan.bands == 1 and not (plan.is_3d or plan.lattice_moves)
        return self.choices.ghost == "fitted" and is_plain_epi and not self.is_combined

    @property
    def channel_labels(self) -> tuple[str, ...]:
        if self.choices.virtual_channels:
            return tuple(f"virtual-{index}" for index in range(self.n_channels))
        return self.scan.channel_labels

    @property
    def geometry(self) -> Geometry:
        plan = self.plan
        return Geometry(
            plan.sweeps.axis.size,
            plan.phase_axis,
            plan.partition_axis,
            self.readout.sign,
            plan.lattice,
        )

    @property
    def along_z(self) -> np.ndarray:
        """The (slice, partition) transform."""
        return self.plan.partition_axis.transform(self.plan.partitions, self.readout.sign)

    @property
    def name(self) -> str:
        return self.scan.name

    @property
    def grid(self) -> Grid:
        return self.plan.grid

    @property
    def n_volumes(self) -> int:
        return self.plan.n_volumes

    @cached_property
    def readout(self) -> Readout:
        return build_readout(self.plan.sweeps, -1 if self.scan.header.siemens else 1)

    @property
    def band_ratio(self) -> float:
        """The width in Hz of its lines' band over that of the noise's; negative if mirrored."""
        if self.measured_band_ratio is not None:
            return self.measured_band_ratio
        noise_dwell_us = self.noise.dwell_us if self.noise else 0
        ratio = noise_dwell_us / self.plan.dwell_us if noise_dwell_us else 1.0
        # A tilt over a much narrower band says little of this one, and must not be magnified.
        return ratio if ratio <= _WIDEST_BAND_RATIO else 1.0

    @property
    def stored_densities(self) -> np.ndarray:
        """`density` with the noise's tilt, for forward and reversed lines as they are stored."""
        assert self.density is not None
        if self.noise is None or self.noise.tilt is None:
            return np.array([self.density, self.density])
        in_time = self.density * self.noise.tilt_over(len(self.density), self.band_ratio)
        return np.array([in_time, mirrored(in_time) if self.scan.header.turned else in_time])

    @cached_property
    def column_gains(self) -> np.ndarray:
        """1 / b² of the zero-filled images, as (excitation, x)."""
        plan, densities = self.plan, self.stored_densities
        by_offset: dict[float, np.ndarray] = {}
        gains = []
        for each in self.sources:
            readout = each.readout
            offset = round(readout.offset_mm, 1)
            if offset not in by_offset:
                by_offset[offset] = readout.noise_gain(densities[np.arange(len(readout.phase)) % 2])
            shares = each.frames.noise_shares(len(readout.phase))
            gains.append(
                shares @ by_offset[offset] / plan.phase_axis.period / plan.partition_axis.period
            )
        return np.array(gains)

    @property
    def b(self) -> float:
        return float(self.column_gains.mean() ** -0.5)

    def measure_b(self) -> tuple[float, float]:
        """For a no-RF run: b from the power of its images, as Hutton does, and its error."""
        assert self.covariance is not None
        per_volume = self.grid.shape[0] * self.grid.shape[1] * self.column_gains.mean()
        count = int(np.clip(_VALUES_FOR_B // (per_volume * self.scan.n_channels + 1), 1, 64))
        volumes = range(min(count, self.n_volumes))
        total = self.covariance.trace().real
        error = np.linalg.norm(self.covariance) / total / np.sqrt(4 * per_volume * len(volumes))
        return float(np.sqrt(total / max(self._power(volumes), 1e-300))), float(error)

    def relative_power(self, volume: int) -> float:
        """The power of a volume's middle slice, over that of its noise if that is known."""
        noise = 1 if self.covariance is None else self.covariance.trace().real / self.b**2
        return float(self._power([volume]) / noise)

    def _power(self, volumes: Sequence[int]) -> float:
        """The mean sum of squares of the zero-filled images in the middle of the scan."""
        images = self.sources[len(self.plan.excitations) // 2]
        total = sum(
            np.square(image.view(np.float32), dtype=float).sum() / len(image)
            for image in images.volumes(volumes)
        )
        return float(total / len(volumes) / self.plan.partition_axis.period)

    def can_calibrate(self, other: "Series") -> bool:
        """Whether this series' calibration fits another."""
        mine, theirs = (
            (
                s.plan.lattice,
                s.plan.bands,
                s.plan.suffix,
                s.plan.phase_axis.period,
                s.scan.n_channels,
            )
            for s in (self, other)
        )
        labels = self.scan.channel_labels, other.scan.channel_labels
        same_order = not all(labels) or labels[0] == labels[1]
        return mine == theirs and same_order and self.grid.matches(other.grid)

    @cached_property
    def plain_sources(self) -> list[FourierImages]:
        """Each excitation's zero-filled images, before any filter."""
        scan, plan, found = self.scan, self.plan, []
        for index, each in enumerate(plan.excitations):
            frames, readout = each.frames, self.readout.shifted(each.offset_mm)
            if self.ghosts:
                frames = replace(frames, navigator_spans=0 * frames.navigator_spans)
                readout = readout.without_ghost(self.ghosts[index])
            # The unfolding of a multiband group corrects whatever ghost is left.
            known, shift = (
                bool(self.ghosts) or plan.bands > 1,
                self.shifts[index] if self.shifts else 0.0,
            )
            images = FourierImages(
                scan.name,
                scan.store,
                frames,
                readout,
                plan.phase_axis,
                scan.n_channels,
                known,
                shift,
            )
            if plan.bands > 1:
                counted = np.arange(plan.n_volumes) if self.counted is None else self.counted
                images = with_ghost_trend(images, counted, plan.example)
            found.append(
                replace(images, drift=self.drifts[index].of_lines(images))
                if self.drifts
                else images
            )
        return found

    @cached_property
    def sources(self) -> list[FourierImages]:
        return [
            apodised(each, self.plan) if self.choices.filter else each
            for each in self.plain_sources
        ]

    def excitation_of(self, z: int) -> int:
        if (bands := self.calibration.bands) is not None:
            return next(index for index, group in enumerate(bands.groups) if z in group)
        return 0 if self.plan.is_3d else z

    @property
    def slice_times(self) -> np.ndarray | None:
        """When each slice is read within a volume, in s; None if the stamps do not tell."""
        ticks = np.array([each.ticks for each in self.plan.excitations])
        times = slice_times(ticks, self.grid.tr_s, self.plan.tick_s)
        if times is None or self.plan.is_3d:
            return None
        return times[[self.excitation_of(z) for z in range(self.grid.shape[2])]]

    def source_noise(self, excitation: int, split: bool) -> ImageNoise | None:
        if self.covariance is None:
            return None
        gain = np.repeat(self.column_gains[excitation], self.plan.phase_axis.size)
        # An estimate may rest on few samples, and its user has no way to supply more.
        bias = self.noise.whitening_bias if self.noise and self.noise.is_estimated else 1.0
        noise = ImageNoise(self.covariance, gain, whitening_bias=bias)
        if not split:
            return noise
        source = self.sources[excitation]
        shares = source.frames.noise_shares(len(source.readout.phase)).reshape(-1, 2).sum(axis=0)
        return replace(noise, shares=tuple(shares / shares.sum()))

    def slices(self, workers: Workers, replicas: int = 0) -> list[Slice]:
        """In order of position; or so many draws of their noise. A slab is transformed here."""
        plan, calibration, sources = self.plan, self.calibration, self.sources
        mixing = [] if calibration.mixing is None else [Mixing(calibration.mixing)]
        if replicas:
            assert self.covariance is not None
            repeated = [each.frames.repeated(replicas) for each in sources]
            sources = [
                replace(
                    each,
                    store=NoiseStore(
                        self.covariance,
                        self.stored_densities,
                        frames.entries["offset"][frames.entries["sweep"] % 2 == 1],
                        (index,),
                    ),
                    frames=frames,
                    ghost_known=True,
                    drift=None,
                    ghosts=None,
                )
                for index, (each, frames) in enumerate(zip(sources, repeated, strict=True))
            ]
        staged = self._staged(sources[0], mixing, workers) if plan.is_3d else []
        unfolders: Sequence[Unfolder | None] = calibration.unfolders or [None] * self.grid.shape[2]
        is_uneven = any(each.place.line_shift for each in calibration.unfolders)
        slices, shared = [], dict[tuple[int, float], Images]()
        for z, unfolder in enumerate(unfolders):
            index, steps = self.excitation_of(z), list[Step](mixing)
            source = as_seen_by(sources[index], unfolder)
            ghost = self.remaining_ghosts[z] if self.remaining_ghosts else None
            if ghost:
                source = replace(source, split=True)
                if not (unfolder and ghost.slope.any()):
                    steps.insert(0, PolarityMerge.of(ghost, plan.phase_axis))
                    ghost = None
            if staged:
                images: Images = staged[z]
            elif unfolder and is_uneven and self.sources[index].frames.are_alike:
                hybrids = Hybrids(replace(source, shift=sources[index].shift))
                images, place = shared.setdefault((index, 0), hybrids), unfolder.place
                steps.insert(0, PhaseTransform(hybrids, place.rows if place.line_shift else 0))
            else:
                images = shared.setdefault((index, source.shift), source)
            first = Slice(
                images,
                self.source_noise(index, source.split),
                self.n_channels,
                z if staged else index,
                plan.example,
                unfolder,
                lattice_moves=plan.lattice_moves,
                ghost=ghost,
            )
            slices.append(reduce(Slice.then, steps, first))
        return slices

    def _staged(
        self, slab: FourierImages, steps: Sequence[Step], workers: Workers
    ) -> list[StagedImages]:
        middle, unfolders = self.grid.shape[2] // 2, self.calibration.unfolders
        if slab.frames.is_epi and not (slab.ghost_known or slab.frames.has_navigators):
            steps = [*steps, *([unfolders[middle].step()] if unfolders else [])]
            slab = without_ghost(slab, self.plan.example, steps, self.along_z[middle])
        return stage_slab(slab, self.along_z, workers)


def as_seen_by(images: FourierImages, unfolder: Unfolder | None) -> FourierImages:
    """A band of a multiband group takes each polarity apart, and perhaps its shift out."""
    if unfolder is None:
        return images
    place = unfolder.place
    return replace(images, shift=images.shift + place.line_shift, split=place.turn is not None)
