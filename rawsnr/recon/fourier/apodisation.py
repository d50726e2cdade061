"""A Hann window over k-space. It only weights samples, so their noise follows from the operator."""

from dataclasses import replace

import numpy as np

from rawsnr.recon.fourier.images import FourierImages
from rawsnr.sampling.plan import Plan


def hann(k: np.ndarray) -> np.ndarray:
    """The window at k in cycles per voxel: 1 at the centre, and 0 from ±0.5 on."""
    return np.cos(np.pi * np.clip(k, -0.5, 0.5)) ** 2


def apodised(images: FourierImages, plan: Plan) -> FourierImages:
    """The same images with a Hann window along the read, phase and partition axes."""
    frames, readout = images.frames, images.readout
    entries = frames.entries.copy()
    lines_per_frame = np.diff(frames.spans)[..., 0]
    by_partition = hann(plan.partitions / plan.partition_axis.period)
    by_frame = np.broadcast_to(by_partition, lines_per_frame.shape)
    along_z = by_frame.ravel().repeat(lines_per_frame.ravel())
    image_lines = entries[: lines_per_frame.sum()]
    image_lines["weight"] *= hann(image_lines["row"] / plan.phase_axis.period) * along_z
    readout = replace(readout, centred=readout.centred * hann(plan.sweeps.k)[:, None])
    return replace(images, frames=replace(frames, entries=entries), readout=readout)
