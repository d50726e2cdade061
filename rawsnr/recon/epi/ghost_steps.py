"""Take a fitted ghost phase out of images whose voxels hold each polarity's channels apart."""

from dataclasses import dataclass, replace

import numpy as np

from rawsnr.matrix_field import ALL, MatrixField
from rawsnr.noise.image import ImageNoise
from rawsnr.recon.epi.ghost_fit import GhostPhase
from rawsnr.recon.steps import Unfolding
from rawsnr.recon.unfold.unfolders import GrappaUnfolder
from rawsnr.runtime.compiled import kernel
from rawsnr.sampling.axes import Axis

_COLUMNS_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class PolarityMerge:
    """The forward lines' image times a factor, plus the reversed lines' times its conjugate."""

    by_voxel: np.ndarray
    by_channel: np.ndarray  # of magnitude 1

    @classmethod
    def of(cls, phase: GhostPhase, phase_axis: Axis) -> "PolarityMerge":
        """The step that takes `phase` out of a fully sampled image.

        Each polarity alone folds a voxel onto the one half a field of view away. Turning both by
        that partner's phase cancels its ghost, and leaves the voxel itself times the cosine of half
        the difference between their phases, which is divided out.
        """
        y = (np.arange(phase_axis.size) - phase_axis.size // 2) / phase_axis.period
        partners = phase.along_x[:, None] + np.outer(phase.slope, _wrapped(y + 0.5))
        by_voxel = np.exp(0.5j * partners) / np.cos(phase.slope / 4)[:, None]
        by_channel = np.exp(0.5j * phase.by_channel)
        return cls(by_voxel.ravel().astype(np.complex64), by_channel.astype(np.complex64))

    def apply(self, images: np.ndarray, voxels: slice = ALL) -> np.ndarray:
        """(volume, voxel, channel) images from (volume, voxel, polarity × channel) ones."""
        merged = np.empty((*images.shape[:2], len(self.by_channel)), np.complex64)
        _merge(np.ascontiguousarray(images), self.by_voxel[voxels], self.by_channel, merged)
        return merged

    def noise(self, before: ImageNoise) -> ImageNoise:
        """The polarities' noise is independent, and each has its covariance turned its own way."""
        turns = np.outer(self.by_channel, self.by_channel.conj().astype(complex))
        forward, backward = before.shares
        return replace(
            before,
            covariance=before.covariance * (forward * turns + backward * turns.conj()),
            gain=before.gain * np.abs(self.by_voxel) ** 2,
            shares=(1.0,),
        )


def unfolding_without_ghost(unfolder: GrappaUnfolder, phase: GhostPhase) -> Unfolding:
    """In-plane GRAPPA of both polarities' images, for a phase that has a slope along y.

    At an acceleration R, a voxel gets the ghosts of R others, each with its own phase. The
    difference of the polarities' images is their sum, so their own matrices tell them apart, and
    their ghosts are subtracted. That holds to first order in the slope.
    """
    geometry = unfolder.place.geometry
    (x, y), acceleration = geometry.positions, geometry.lattice.rows
    period = geometry.phase_axis.period
    sources = [_wrapped(y / period + (alias + 0.5) / acceleration) for alias in range(acceleration)]
    turns = np.exp(0.5j * (phase.along_x[:, None] + phase.by_channel)).astype(np.complex64)
    n_channels = turns.shape[1]
    # Inputs come first in memory, as `MatrixField` keeps them.
    matrices = np.moveaxis(
        np.empty((len(x), len(y), 2, n_channels, n_channels), np.complex64), 4, 2
    )
    for first in range(0, len(x), _COLUMNS_AT_ONCE):
        columns = slice(first, first + _COLUMNS_AT_ONCE)
        plain = unfolder.matrices(x[columns], y)
        ghosts = np.zeros_like(plain)
        for source in sources:
            phases = np.outer(0.5j * phase.slope[columns] / acceleration, source).astype(
                np.complex64
            )
            ghosts += phases[..., None, None] * unfolder.matrices(x[columns], source * period)
        change, turn = plain @ ghosts, turns[columns, None, None]
        matrices[columns, :, :, 0] = (plain + change) * turn
        matrices[columns, :, :, 1] = (plain - change) * turn.conj()
    by_voxel = MatrixField.dense(matrices.reshape(-1, n_channels, 2 * n_channels))
    return Unfolding(by_voxel, unfolder.place.sources().ravel())


def _wrapped(y: np.ndarray) -> np.ndarray:
    """Positions in fields of view, wrapped into the range from −0.5 to 0.5."""
    return (y + 0.5) % 1 - 0.5


@kernel
def _merge(
    images: np.ndarray, by_voxel: np.ndarray, by_channel: np.ndarray, merged: np.ndarray
) -> None:
    """Fill `merged` with the result of `PolarityMerge.apply`."""
    count = len(by_channel)
    for volume in range(len(images)):
        for voxel in range(len(by_voxel)):
            both, result, factor = images[volume, voxel], merged[volume, voxel], by_voxel[voxel]
            for channel in range(count):
                turn = factor * by_channel[channel]
                result[channel] = turn * both[channel] + turn.conjugate() * both[count + channel]
