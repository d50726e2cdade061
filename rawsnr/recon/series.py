"""A series with its noise: the operators, and what they make of Ψ₀."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rawsnr.errors import RawSnrError
from rawsnr.grid import Grid
from rawsnr.noise.image import ImageNoise
from rawsnr.noise.model import NoiseModel
from rawsnr.recon.apodisation import apodised
from rawsnr.recon.fourier import FourierImages
from rawsnr.recon.image_ghost import without_ghost
from rawsnr.recon.options import Reconstruction
from rawsnr.recon.readout import Readout, build_readout
from rawsnr.recon.replicas import NoiseStore
from rawsnr.recon.slab import StagedImages, stage_slab
from rawsnr.recon.slices import Slice
from rawsnr.runtime.parallel import Workers
from rawsnr.sampling.plan import Excitation, Plan, plan_reference
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.model import Scan

_VALUES_FOR_B = 2**22
_LEAST_REFERENCE_CONTRAST = 2.0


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
    kernel_source: "Series | None" = None  # the run whose GRAPPA kernel to use, if not this one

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

    @cached_property
    def column_gains(self) -> np.ndarray:
        """1 / b² of the zero-filled images, as (excitation, x)."""
        assert self.density is not None
        plan = self.plan
        by_offset: dict[float, np.ndarray] = {}
        gains = []
        for each in self.fourier_images():
            readout = each.readout
            offset = round(readout.offset_mm, 1)
            if offset not in by_offset:
                by_offset[offset] = readout.noise_gain(self.density)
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
        images = self.fourier_images()[len(self.plan.excitations) // 2]
        total = sum(
            np.square(image.view(np.float32), dtype=float).sum() / len(image)
            for image in images.volumes(volumes)
        )
        return float(total / len(volumes) / self.plan.partition_axis.period)

    def can_calibrate(self, other: "Series") -> bool:
        """Whether this series' GRAPPA kernel fits another."""
        mine, theirs = (
            (s.plan.acceleration, s.plan.suffix, s.plan.phase_axis.period, s.scan.n_channels)
            for s in (self, other)
        )
        labels = self.scan.channel_labels, other.scan.channel_labels
        same_order = not all(labels) or labels[0] == labels[1]
        return mine == theirs and same_order and self.grid.matches(other.grid)

    def require_reference_signal(self) -> None:
        """A kernel that is fitted to noise gives images with a plausible, wrong noise level."""
        for reference in self.references():
            assert reference is not None
            power = np.square(np.abs(reference.hybrid()), dtype=float).sum(axis=2)
            for profile in (power.mean(axis=0), power.mean(axis=1)):
                if not profile.max() <= _LEAST_REFERENCE_CONTRAST * np.median(profile):
                    return
        raise RawSnrError(
            f"{self.name}: its reference lines hold no signal, so they cannot calibrate GRAPPA. "
            "For a no-RF run, give the brightest run of the study with --calibration."
        )

    def fourier_images(self) -> list[FourierImages]:
        scan, axis, found = self.scan, self.plan.phase_axis, []
        for index, each in enumerate(self.plan.excitations):
            frames, readout = each.frames, self.readout.shifted(each.offset_mm)
            if self.ghosts:
                frames = replace(frames, navigator_spans=0 * frames.navigator_spans)
                readout = readout.without_ghost(self.ghosts[index])
            found.append(
                FourierImages(
                    scan.name, scan.store, frames, readout, axis, scan.n_channels, bool(self.ghosts)
                )
            )
        return [apodised(each, self.plan) for each in found] if self.choices.filter else found

    def slices(self, workers: Workers) -> list[Slice]:
        """The slices in order of position. For a 3D scan this runs the partition transform."""
        plan = self.plan
        references = (self.kernel_source or self).references()
        slices = []
        for index, images in enumerate(self.split(self.fourier_images(), workers)):
            excitation = 0 if plan.is_3d else index
            noise = None
            if self.covariance is not None:
                gain = np.repeat(self.column_gains[excitation], plan.phase_axis.size)
                noise = ImageNoise(self.covariance, gain)
            slices.append(
                Slice(images, noise, plan.acceleration, references[excitation], plan.example)
            )
        return slices

    def replicas(self, count: int, workers: Workers) -> list[FourierImages | StagedImages]:
        """For each slice, zero-filled images of `count` draws of noise."""
        assert self.covariance is not None and self.density is not None
        synthetic = [
            replace(
                images,
                store=NoiseStore(self.covariance, self.density, (index,)),
                frames=images.frames.repeated(count),
            )
            for index, images in enumerate(self.fourier_images())
        ]
        return self.split(synthetic, workers)

    def split(
        self, excitations: list[FourierImages], workers: Workers
    ) -> list[FourierImages | StagedImages]:
        if not self.plan.is_3d:
            return [*excitations]
        (slab,) = excitations
        if slab.store is self.scan.store:
            slab = without_ghost(
                slab, self.plan.example, int(np.abs(self.plan.partitions).argmin())
            )
        transform = self.plan.partition_axis.transform(self.plan.partitions, slab.readout.sign)
        return [*stage_slab(slab, transform, workers)]

    def references(self) -> list[FourierImages | None]:
        plan = self.plan
        pairs = zip(plan.excitations, self.fourier_images(), strict=True)
        return [self._reference(*pair) if plan.acceleration > 1 else None for pair in pairs]

    def _reference(self, excitation: Excitation, images: FourierImages) -> FourierImages:
        frames, sweeps = plan_reference(self.scan, self.plan, excitation)
        readout = build_readout(sweeps, images.readout.sign).shifted(excitation.offset_mm)
        return replace(images, frames=frames, readout=readout, ghost_known=False)
