"""What is left, in a voxel's unfolded channels, of the voxels that alias onto it.

Unfolding makes those remains small, but weights that invert a covariance can magnify them again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rawsnr.matrix_field import MatrixField
from rawsnr.recon.unfold.unfolders import GrappaUnfolder, Unfolder


def aliased_signals(
    unfolder: Unfolder, other_bands: Sequence[Unfolder], matrices: MatrixField, folded: np.ndarray
) -> np.ndarray:
    """(voxel, alias, channel): each aliasing voxel's signal after this slice's unfolding.

    `matrices` unfold the slice from `folded` (voxel, value), which holds
    the signals of all aliases. Each alias is unfolded from those values by its own kernel, so it
    may lie between voxels, in another slice, or outside the image.
    """
    x, y = unfolder.place.geometry.positions
    n_voxels, n_channels, _ = matrices.shape
    folded = folded.reshape(len(x), len(y), -1, n_channels).astype(np.complex64)
    n_polarities, remains = folded.shape[2], []
    for kernel, offset, signs in _aliases(unfolder, other_bands, n_polarities):
        seen = folded * signs[:, None]
        if kernel.place.turn is None:  # its kernel takes the polarities together
            seen = seen.sum(axis=2)
        signal = kernel.matrix_field(offset).times(seen.reshape(1, n_voxels, -1))
        turns = (kernel.place.turns.conj().T * signs).astype(np.complex64)
        in_source = turns[:, None, :, None] * signal.reshape(len(x), len(y), 1, -1)
        remains.append(matrices.times(in_source.reshape(1, n_voxels, -1))[0])
    # Zero-filled images hold 1/R of a signal, shared among the polarities.
    return np.stack(remains, axis=1) / (unfolder.place.geometry.lattice.factor * n_polarities)


def _aliases(
    unfolder: Unfolder, other_bands: Sequence[Unfolder], n_polarities: int
) -> Iterator[tuple[GrappaUnfolder, float, np.ndarray]]:
    """For each alias: its kernel, its distance along y in voxels, and its sign in each polarity."""
    geometry = unfolder.place.geometry
    for band in (unfolder, *other_bands):
        assert isinstance(band, GrappaUnfolder)
        # Each polarity alone has every second line, and folds twice as often.
        for ghost in range(n_polarities):
            signs = np.array([1, 1 - 2 * ghost], np.float32)[:n_polarities]
            for along_y, along_z in geometry.lattice.aliases():
                if band is unfolder and not (ghost or along_y or along_z):
                    continue
                share_of_period = along_y + ghost / (2 * geometry.lattice.rows)
                offset = band.place.rows - unfolder.place.rows
                offset += share_of_period * geometry.phase_axis.period
                z = band.place.z + along_z * geometry.partition_axis.period
                yield replace(band, place=replace(band.place, z=z)), offset, signs
