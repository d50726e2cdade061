"""The source of channel images for lines on a Cartesian grid: slices, multiband groups, slabs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from rawsnr.noise.image import PATCH_WIDTH, ImageNoise
from rawsnr.recon.epi.frequency import Drift
from rawsnr.recon.epi.ghost_fit import GhostPhase
from rawsnr.recon.epi.ghost_steps import PolarityMerge
from rawsnr.recon.epi.ghost_trend import with_ghost_trend
from rawsnr.recon.epi.image_ghost import needs_line, without_ghost
from rawsnr.recon.fourier.apodisation import apodised
from rawsnr.recon.fourier.hybrids import Hybrids, PhaseTransform
from rawsnr.recon.fourier.images import FourierImages
from rawsnr.recon.fourier.readout import Readout, build_readout
from rawsnr.recon.fourier.slab import PartitionTransform, stage_slab
from rawsnr.recon.fourier.slab_in_memory import fits_in_memory, hold_slab
from rawsnr.recon.fourier.slices import FourierSlice, as_seen_by
from rawsnr.recon.replicas import NoiseStore
from rawsnr.recon.slices import Images, Slice
from rawsnr.recon.source import LineNoise
from rawsnr.recon.steps import Mixing, Step
from rawsnr.recon.unfold.taps import Geometry
from rawsnr.recon.unfold.unfolders import Unfolder
from rawsnr.runtime.parallel import Workers
from rawsnr.sampling.plan import Plan
from rawsnr.scan.model import Scan


@dataclass(frozen=True, eq=False)
class FourierSource:
    """An `ImageSource` that Fourier transforms each excitation's lines.

    An excitation is a slice, a multiband group or a slab. An empty sequence means that its
    correction is not made.
    """

    scan: Scan
    plan: Plan
    line_noise: LineNoise | None
    is_filtered: bool  # by a Hann window
    counted_volumes: np.ndarray
    # By excitation:
    reference_ghosts: Sequence[np.ndarray]  # (x,): the ghost's phase, from a separate scan
    band_shifts: Sequence[float]  # to take out of a single-band reference, in cycles per row
    drifts: Sequence[Drift]
    # By slice:
    excitation_of_slice: Sequence[int]
    unfolders: Sequence[Unfolder]
    remaining_ghosts: Sequence[GhostPhase | None]
    # The channels:
    mixing: np.ndarray | None  # (virtual channel, channel)
    n_channels: int  # of the finished images

    @cached_property
    def readout(self) -> Readout:
        """The transform along the readout, for a field of view that is not shifted."""
        return build_readout(self.plan.sweeps, self.fourier_sign)

    @property
    def fourier_sign(self) -> int:
        """The sign of the exponent in the transform from k-space to the image."""
        return -1 if self.scan.header.siemens else 1

    @property
    def geometry(self) -> Geometry:
        """The axes and the sampling lattice, as the unfolding needs them."""
        plan = self.plan
        n_columns = plan.sweeps.axis.size
        return Geometry(
            n_columns, plan.phase_axis, plan.partition_axis, self.fourier_sign, plan.lattice
        )

    @property
    def partition_transform(self) -> np.ndarray:
        """The (slice, partition) matrix that takes a slab's partitions to its slices."""
        return self.plan.partition_axis.transform(self.plan.partitions, self.fourier_sign)

    @cached_property
    def unfiltered_images(self) -> list[FourierImages]:
        """Each excitation's zero-filled images, with its corrections but with no filter."""
        return [self._corrected_images(index) for index in range(len(self.plan.excitations))]

    @cached_property
    def images(self) -> list[FourierImages]:
        """Each excitation's zero-filled images, filtered if that was asked for."""
        if not self.is_filtered:
            return self.unfiltered_images
        return [apodised(images, self.plan) for images in self.unfiltered_images]

    def _corrected_images(self, index: int) -> FourierImages:
        """The images of the excitation at `index`, set to correct its ghost, shift and drift."""
        scan, plan = self.scan, self.plan
        excitation = plan.excitations[index]
        frames, readout = excitation.frames, self.readout.shifted(excitation.offset_mm)
        if self.reference_ghosts:
            frames = replace(frames, navigator_spans=0 * frames.navigator_spans)
            readout = readout.without_ghost(self.reference_ghosts[index])
        images = FourierImages(
            scan.name,
            scan.store,
            frames,
            readout,
            plan.phase_axis,
            scan.n_channels,
            # The unfolding of a multiband group corrects whatever ghost is left.
            ghost_known=bool(self.reference_ghosts) or plan.bands > 1,
            shift=self.band_shifts[index] if self.band_shifts else 0.0,
        )
        if plan.bands > 1:
            images = with_ghost_trend(images, self.counted_volumes, plan.example)
        if self.drifts:
            images = replace(images, drift=self.drifts[index].of_lines(images))
        return images

    @cached_property
    def column_gains(self) -> np.ndarray:
        """(excitation, x): the noise variance of the zero-filled images, relative to Ψ₀."""
        assert self.line_noise is not None
        plan = self.plan
        sweep_gains_by_offset: dict[float, np.ndarray] = {}
        gains = []
        for images in self.images:
            readout = images.readout
            n_sweeps, offset_mm = len(readout.phase), round(readout.offset_mm, 1)
            if offset_mm not in sweep_gains_by_offset:
                densities = self.line_noise.densities[np.arange(n_sweeps) % 2]
                sweep_gains_by_offset[offset_mm] = readout.noise_gain(densities)
            summed = images.frames.noise_shares(n_sweeps) @ sweep_gains_by_offset[offset_mm]
            gains.append(summed / plan.phase_axis.period / plan.partition_axis.period)
        return np.array(gains)

    @cached_property
    def _voxel_gains(self) -> np.ndarray:
        """(excitation, voxel): the same for every voxel. The slices of a slab share one row."""
        return np.repeat(self.column_gains, self.plan.phase_axis.size, axis=1)

    @property
    def mean_noise_gain(self) -> float:
        """1 / b²: the mean of `column_gains`."""
        return self.column_gains.mean()

    def image_noise(self, excitation: int, split: bool) -> ImageNoise | None:
        """The noise of an excitation's zero-filled images; None if that of the lines is unknown.

        With `split`, it also says how the forward and the reversed lines share that noise.
        """
        if self.line_noise is None:
            return None
        gain = self._voxel_gains[excitation]
        bias = self.line_noise.whitening_bias
        noise = ImageNoise(self.line_noise.covariance, gain, whitening_bias=bias)
        noise = replace(noise, correlation_in_patch=self._correlation_in_patch)
        if not split:
            return noise
        images = self.images[excitation]
        by_sweep = images.frames.noise_shares(len(images.readout.phase))
        by_polarity = by_sweep.reshape(-1, 2).sum(axis=0)
        return replace(noise, shares=tuple(by_polarity / by_polarity.sum()))

    @cached_property
    def _correlation_in_patch(self) -> np.ndarray:
        """(read, phase): how the noise of the voxels in a patch correlates with its centre's."""
        images, lags = self.images[0], np.arange(PATCH_WIDTH) - PATCH_WIDTH // 2
        n_columns = images.shape[0]
        by_column = images.readout.matrix((n_columns // 2 + lags) % n_columns)[0]
        along_read = by_column @ by_column[PATCH_WIDTH // 2].conj()
        frames = images.frames.spans[self.plan.example, 0]
        lines = np.concatenate([images.frames.entries[first:end] for first, end in frames])
        cycles = np.outer(lags, lines["row"]) / self.plan.phase_axis.period
        along_phase = np.exp(self.fourier_sign * 2j * np.pi * cycles) @ lines["weight"] ** 2
        covariance = np.outer(along_read, along_phase)
        return covariance / covariance[PATCH_WIDTH // 2, PATCH_WIDTH // 2]

    def image_power(self, volumes: Sequence[int]) -> float:
        """The middle excitation's sum over channels of |image|², as a mean over the voxels."""
        images = self.images[len(self.plan.excitations) // 2]
        total = sum(
            np.square(image.view(np.float32), dtype=float).sum() / len(image)
            for image in images.volumes(volumes)
        )
        return float(total / len(volumes) / self.plan.partition_axis.period)

    def central_lines(
        self, excitation: int, reach: int, partitions: Sequence[int]
    ) -> list[np.ndarray]:
        """For each of `partitions`, the example volume's central lines as (row, x, channel)."""
        images = self.unfiltered_images[excitation]
        return [lines for _, lines in images.hybrid(self.plan.example, reach, partitions)]

    def slices(self, workers: Workers) -> list[Slice]:
        """The slices in order of position. A slab is transformed here, in memory or on disk."""
        return self._slices_from(self.images, workers)

    def replica_slices(self, workers: Workers, n_replicas: int) -> list[Slice]:
        """The slices, with `n_replicas` draws of pure noise in place of their volumes."""
        replicas = [self._replicas(index, n_replicas) for index in range(len(self.images))]
        return self._slices_from(replicas, workers)

    def _replicas(self, excitation: int, n_replicas: int) -> FourierImages:
        """Images of synthetic noise, sampled like the excitation's first volume."""
        assert self.line_noise is not None
        images, noise = self.images[excitation], self.line_noise
        frames = images.frames.repeated(n_replicas)
        reversed_offsets = frames.entries["offset"][frames.entries["sweep"] % 2 == 1]
        store = NoiseStore(noise.covariance, noise.densities, reversed_offsets, (excitation,))
        return replace(
            images, store=store, frames=frames, ghost_known=True, drift=None, ghosts=None
        )

    def _slices_from(self, by_excitation: list[FourierImages], workers: Workers) -> list[Slice]:
        """Every slice, from the given images of each excitation."""
        staged = self._staged_slab(by_excitation[0], workers) if self.plan.is_3d else []
        # The bands of a group get one and the same object, so that it is read only once.
        shared: dict[tuple[int, float], Images] = {}
        return [
            self._slice(z, by_excitation[excitation], staged[z] if staged else None, shared)
            for z, excitation in enumerate(self.excitation_of_slice)
        ]

    def _slice(
        self,
        z: int,
        collapsed: FourierImages,
        staged: Images | None,
        shared: dict[tuple[int, float], Images],
    ) -> Slice:
        """Slice `z`, from the `collapsed` images of its excitation or, in a slab, `staged` ones.

        `shared` holds the images of earlier slices by excitation and shift, and is added to.
        """
        plan, excitation = self.plan, self.excitation_of_slice[z]
        unfolder = self.unfolders[z] if self.unfolders else None
        seen, steps = as_seen_by(collapsed, unfolder), self._mixing_steps()
        ghost = self.remaining_ghosts[z] if self.remaining_ghosts else None
        if ghost:
            seen = replace(seen, split=True)
            # Only a slope along y in a folded image has to wait for the unfolding.
            if not (unfolder and ghost.slope.any()):
                steps.insert(0, PolarityMerge.of(ghost, plan.phase_axis))
                ghost = None
        if staged:
            images: Images = staged
        elif unfolder and self._shares_hybrids(excitation):
            hybrids, place = Hybrids(replace(seen, shift=collapsed.shift)), unfolder.place
            images = shared.setdefault((excitation, 0), hybrids)
            assert isinstance(images, Hybrids)
            steps.insert(0, PhaseTransform(images, place.rows if place.line_shift else 0))
        else:
            images = shared.setdefault((excitation, seen.shift), seen)
        before_steps: Slice = FourierSlice(
            images,
            self.image_noise(excitation, seen.split),
            self.n_channels,
            group=z if staged else excitation,
            example=plan.example,
            unfolder=unfolder,
            lattice_moves=plan.lattice_moves,
            acquired_rows=self._acquired_rows(excitation, seen.split) if unfolder else [],
            other_bands=self._other_bands(z),
            ghost=ghost,
        )
        return reduce(Slice.then, steps, before_steps)

    def _other_bands(self, z: int) -> tuple[Unfolder, ...]:
        """The unfolders of the other slices in the multiband group of slice `z`."""
        excitations = self.excitation_of_slice
        return tuple(
            unfolder
            for other, unfolder in enumerate(self.unfolders)
            if self.plan.bands > 1 and other != z and excitations[other] == excitations[z]
        )

    def _mixing_steps(self) -> list[Step]:
        """The step to virtual channels, if there is one."""
        return [] if self.mixing is None else [Mixing(self.mixing)]

    def _shares_hybrids(self, excitation: int) -> bool:
        """Whether its bands need a phase transform each, but can share the one along x."""
        is_uneven = any(unfolder.place.line_shift for unfolder in self.unfolders)
        return is_uneven and self.images[excitation].frames.are_alike

    def _acquired_rows(self, excitation: int, split: bool) -> list[np.ndarray]:
        """The rows of k-space in one frame: all together, or with `split` by polarity."""
        frames = self.images[excitation].frames
        lines = frames.entries[slice(*frames.spans[self.plan.example, 0, 0])]
        if not split:
            return [lines["row"]]
        return [lines["row"][lines["sweep"] % 2 == polarity] for polarity in (0, 1)]

    def _staged_slab(self, slab: FourierImages, workers: Workers) -> Sequence[Images]:
        """The slab's slices. A ghost without navigators is judged on the middle one."""
        middle, transform = self.plan.grid.shape[2] // 2, self.partition_transform
        if needs_line(slab):
            steps = self._mixing_steps()
            if self.unfolders:
                steps.append(self.unfolders[middle].step())
            slab = without_ghost(slab, self.plan.example, steps, transform[middle])
        plan = self.plan
        along_z = PartitionTransform(plan.partition_axis, self.fourier_sign * plan.partitions)
        if workers.executor is None and fits_in_memory(slab, along_z, bool(self.unfolders)):
            return hold_slab(slab, along_z, workers)
        return stage_slab(slab, along_z, workers)
