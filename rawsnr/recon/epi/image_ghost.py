"""Ghost correction for EPI without navigators."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from rawsnr.recon.fourier.images import FourierImages
from rawsnr.recon.steps import Step
from rawsnr.sampling.odd_even import fit_odd_even

# A ghost of half a percent gains more than this; less is no reason to touch the lines.
_LEAST_GAIN = 2e-3


def needs_line(images: FourierImages) -> bool:
    """Whether only the image can tell the linear phase between the polarities."""
    return images.frames.is_epi and not (images.ghost_known or images.frames.has_navigators)


def without_ghost(
    images: FourierImages,
    volume: int,
    steps: Sequence[Step] = (),
    along_z: np.ndarray | None = None,
) -> FourierImages:
    """The images with one correction for the whole run, so that it adds no noise over time.

    `steps` unfold the image that it is judged on. `along_z` sums a slab's partitions to a slice.
    """
    if not needs_line(images):
        return images
    # In a cropped image, moving the object out of view would pass for removing its ghost.
    axis = images.phase_axis
    uncropped = axis if steps else replace(axis, size=max(axis.size, round(axis.period)))
    judged = replace(images, phase_axis=uncropped, split=True)
    split_image = one_slice(judged, volume, along_z)
    by_polarity = np.ascontiguousarray(split_image.reshape(len(split_image), 2, -1).swapaxes(0, 1))
    for step in steps:
        by_polarity = step.apply(by_polarity)
    with np.errstate(all="ignore"):
        fit = fit_odd_even(*by_polarity.reshape(2, *judged.shape, -1))
    if fit.gain < _LEAST_GAIN:
        return images
    return replace(images, readout=images.readout.without_ghost(fit.phase))


def one_slice(images: FourierImages, volume: int, along_z: np.ndarray | None) -> np.ndarray:
    """A volume's (voxel, value) image; for a slab, its partitions summed by `along_z`."""
    weights = np.ones(images.frames.spans.shape[2]) if along_z is None else along_z
    parts = zip(weights.astype(np.complex64), images.volumes([volume]), strict=True)
    return reduce(np.add, (weight * image for weight, image in parts))
