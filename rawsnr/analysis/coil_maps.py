"""Each element's SNR₀, and the centre and periphery of the object."""

from math import prod

import numpy as np
from scipy import ndimage

from rawsnr.combine.combiner import Thermal
from rawsnr.engine.run_maps import Analysis
from rawsnr.engine.unit import Maps
from rawsnr.noise.image import voxel_chunks
from rawsnr.stats.slice_statistics import SliceData
from rawsnr.study.masks import OBJECT, Regions


def element_snr0_of_slice(data: SliceData, thermal: Thermal | None) -> tuple[Maps, np.ndarray]:
    """For `Wanted.inspect`: no maps, and SNR₀ (voxel, channel) without magnitude bias.

    An element without any noise is switched off, and gets 0.
    """
    noise, signal = data.noise, data.signal
    variance = noise.gain[:, None] * noise.covariance.diagonal().real
    if noise.unfolding is not None:
        for voxels in voxel_chunks(len(signal), prod(noise.unfolding.shape[1:])):
            variance[voxels] = noise.matrices(voxels).diagonal(axis1=1, axis2=2).real
    power = (np.abs(signal) ** 2 - variance / data.design.n_volumes).clip(0)
    return {}, np.sqrt(2 * power / np.where(variance > 0, variance, np.inf)).astype(np.float32)


def element_snr0(analysis: Analysis) -> np.ndarray:
    """(read, phase, slice, element), from a pass that was given `element_snr0_of_slice`."""
    return np.stack(analysis.extras, axis=1).reshape(*analysis.run.grid.shape, -1)


def coil_regions(in_object: np.ndarray, voxel_mm: np.ndarray) -> Regions:
    """The object, and in each slice its innermost and outermost third by distance from the edge."""
    depth = np.zeros(in_object.shape)
    for index in np.flatnonzero(in_object.any(axis=(0, 1))):
        # A phantom's dark inserts are no edge, but the border of the image is one.
        outline = np.pad(ndimage.binary_fill_holes(in_object[:, :, index]), 1)
        distance = ndimage.distance_transform_edt(outline, sampling=voxel_mm[:2])[1:-1, 1:-1]
        depth[:, :, index] = distance / distance[in_object[:, :, index]].max()
    return {
        OBJECT: in_object,
        "centre": in_object & (depth > 2 / 3),
        "periphery": in_object & (depth < 1 / 3),
    }
