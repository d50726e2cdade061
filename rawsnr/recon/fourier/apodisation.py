"""A Hann window over k-space. It only weights samples, so their noise follows from the operator."""

from dataclasses import replace

import numpy as np

from rawsnr.recon.fourier.images import FourierImages
from rawsnr.sampling.plan import Plan


def hann(k: np.ndarray) -> np.ndarray:
    """For k in cycles per voxel."""
    return np.cos(np.pi * np.clip(k, -0.5, 0.5)) ** 2


def apodised(images: FourierImages, plan: Plan) -> FourierImages:
    frames, readout, entries = images.frames, images.readout, images.frames.entries.copy()
    counts = np.diff(frames.spans)[..., 0]
    along_z = np.broadcast_to(hann(plan.partitions / plan.partition_axis.period), counts.shape)
    lines = entries[: counts.sum()]
    lines["weight"] *= hann(lines["row"] / plan.phase_axis.period) * along_z.ravel().repeat(
        counts.ravel()
    )
    readout = replace(readout, centred=readout.centred * hann(plan.sweeps.k)[:, None])
    return replace(images, frames=replace(frames, entries=entries), readout=readout)
