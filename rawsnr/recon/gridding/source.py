"""The source of channel images for readouts with trajectories: slices, and stacks of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from rawsnr.noise.image import PATCH_WIDTH, ImageNoise
from rawsnr.recon.fourier.apodisation import hann
from rawsnr.recon.fourier.slab import PartitionTransform, stage_slab
from rawsnr.recon.gridding.images import GriddedImages
from rawsnr.recon.gridding.noise import noise_gain
from rawsnr.recon.replicas import NoiseStore
from rawsnr.recon.slices import Images, Slice
from rawsnr.recon.source import LineNoise
from rawsnr.recon.steps import Mixing
from rawsnr.runtime.parallel import Workers
from rawsnr.sampling.plan import Plan
from rawsnr.scan.model import Scan

_MOST_TURNS = 8  # volumes whose noise is averaged, if the trajectory turns


@dataclass(frozen=True, eq=False)
class GriddingSource:
    """An `ImageSource` that weights each sample by the area that it covers, and sums them."""

    scan: Scan
    plan: Plan
    line_noise: LineNoise | None
    is_filtered: bool  # by a Hann window
    mixing: np.ndarray | None  # (virtual channel, channel)
    n_channels: int  # of the finished images

    @cached_property
    def images(self) -> list[GriddedImages]:
        """The images of each excitation."""
        scan, plan = self.scan, self.plan
        assert plan.coverage is not None
        return [
            GriddedImages(
                scan.name,
                scan.store,
                excitation.frames,
                plan.coverage,
                plan.grid.shape[:2],
                -1 if scan.header.siemens else 1,
                scan.n_channels,
                plan.sweeps.n_samples,
                self.is_filtered,
            )
            for excitation in plan.excitations
        ]

    @cached_property
    def partition_transform(self) -> np.ndarray:
        """The (slice, partition) matrix that takes a stack's partitions to its slices."""
        axis, partitions = self.plan.partition_axis, self.plan.partitions
        window = hann(partitions / axis.period) if self.is_filtered else 1
        return np.asarray(axis.transform(partitions, self.images[0].sign) * window)

    @cached_property
    def _noise_volumes(self) -> list[int]:
        """The volumes that stand for all in the noise: the first, or several if they differ."""
        n_wanted = _MOST_TURNS if self.images[0].coverage.turns else 1
        return list(range(min(n_wanted, self.plan.n_volumes)))

    @cached_property
    def gains(self) -> list[np.ndarray]:
        """For each excitation, the (voxel,) noise variance of its images, relative to Ψ₀."""
        assert self.line_noise is not None
        shares = np.abs(self.partition_transform[0]) ** 2 / len(self._noise_volumes)
        by_courses: dict[bytes, np.ndarray] = {}
        gains = []
        for images in self.images:
            gains.append(np.zeros(images.shape[0] * images.shape[1]))
            for volume, partition in product(self._noise_volumes, range(len(shares))):
                if (courses := images.courses(volume, partition)) not in by_courses:
                    samples, density = (
                        images.samples(volume, partition),
                        self.line_noise.densities[0],
                    )
                    by_courses[courses] = noise_gain(samples, density, images.shape, images.sign)
                gains[-1] += shares[partition] * by_courses[courses].ravel()
        return gains

    @property
    def mean_noise_gain(self) -> float:
        """1 / b²: the mean of `gains`."""
        return float(np.mean([gain.mean() for gain in self.gains]))

    def image_power(self, volumes: Sequence[int]) -> float:
        """The middle excitation's sum over channels of |image|², as a mean over the voxels."""
        powers = [
            np.square(image.view(np.float32), dtype=float).sum() / len(image)
            for image in self.images[len(self.images) // 2].volumes(volumes)
        ]
        by_partition = np.reshape(powers, (len(volumes), -1)).mean(axis=0)
        return float(by_partition @ np.abs(self.partition_transform[0]) ** 2)

    def central_lines(
        self, excitation: int, reach: int, partitions: Sequence[int]
    ) -> list[np.ndarray]:
        """The central rows that a Cartesian scan would have, from the example volume's images."""
        images = replace(self.images[excitation], is_filtered=False)
        reach = min(reach, (images.shape[1] - 1) // 2)
        to_rows = self.plan.phase_axis.transform(np.arange(-reach, reach + 1), -images.sign)
        return [
            np.tensordot(to_rows, image.reshape(*images.shape, -1), (0, 1))
            for partition, image in enumerate(images.volumes([self.plan.example]))
            if partition in partitions
        ]

    def slices(self, workers: Workers) -> list[Slice]:
        """The slices in order of position. A stack is transformed here, to a scratch file."""
        return self._slices_from(self.images, workers)

    def replica_slices(self, workers: Workers, n_replicas: int) -> list[Slice]:
        """The slices, with `n_replicas` draws of pure noise in place of their volumes."""
        assert self.line_noise is not None
        noise, replicas = self.line_noise, []
        for excitation, images in enumerate(self.images):
            frames = images.frames.repeated(n_replicas, len(self._noise_volumes))
            store = NoiseStore(noise.covariance, noise.densities, np.zeros(0, int), (excitation,))
            replicas.append(replace(images, store=store, frames=frames))
        return self._slices_from(replicas, workers)

    def _slices_from(self, by_excitation: list[GriddedImages], workers: Workers) -> list[Slice]:
        """Every slice, from the given images of each excitation."""
        is_3d, first = self.plan.is_3d, by_excitation[0]
        n_threads = workers.threads_each(first.n_volumes if is_3d else len(by_excitation))
        by_excitation = [replace(images, n_threads=n_threads) for images in by_excitation]
        by_slice: Sequence[Images] = by_excitation
        if is_3d:
            axis, steps = self.plan.partition_axis, self.images[0].sign * self.plan.partitions
            window = hann(steps / axis.period) if self.is_filtered else None
            along_z = PartitionTransform(axis, steps, window)
            by_slice = stage_slab(by_excitation[0], along_z, workers)
        slices = [
            Slice(images, self._noise(0 if is_3d else z), self.n_channels, z, self.plan.example)
            for z, images in enumerate(by_slice)
        ]
        if self.mixing is None:
            return slices
        return [unmixed.then(Mixing(self.mixing)) for unmixed in slices]

    def _noise(self, excitation: int) -> ImageNoise | None:
        """The noise of an excitation's images; None if that of the lines is unknown."""
        if (noise := self.line_noise) is None:
            return None
        gain = self.gains[excitation]
        return ImageNoise(
            noise.covariance,
            gain,
            whitening_bias=noise.whitening_bias,
            correlation_in_patch=self._correlation_in_patch,
        )

    @cached_property
    def _correlation_in_patch(self) -> np.ndarray:
        """(read, phase): how the noise of the voxels in a patch correlates with its centre's."""
        images, lags = self.images[0], np.arange(PATCH_WIDTH) - PATCH_WIDTH // 2
        k, weights = images.samples(0, 0)
        power = np.abs(weights).ravel() ** 2
        along_read, along_phase = (
            np.exp(images.sign * 2j * np.pi * np.outer(lags, position.ravel()) / size)
            for position, size in zip((k.real, k.imag), images.shape, strict=True)
        )
        return np.asarray((along_read * power) @ along_phase.T / power.sum())
