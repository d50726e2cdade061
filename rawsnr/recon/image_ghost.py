"""Ghost correction for EPI without navigators."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rawsnr.recon.fourier import FourierImages
from rawsnr.recon.steps import Step
from rawsnr.sampling.odd_even import fit_odd_even

# A ghost of half a percent gains more than this; less is no reason to touch the lines.
_LEAST_GAIN = 2e-3


def without_ghost(
    images: FourierImages, volume: int, partition: int = 0, steps: Sequence[Step] = ()
) -> FourierImages:
    """The images with one correction for the whole run, so that it adds no noise over time."""
    if images.ghost_known or images.frames.has_navigators or not images.frames.is_epi:
        return images
    halves = np.array(images.by_polarity(volume, partition))
    for step in steps:
        halves = step.apply(halves)
    with np.errstate(all="ignore"):
        fit = fit_odd_even(*halves.reshape(2, *images.shape, -1))
    if fit.gain < _LEAST_GAIN:
        return images
    return replace(images, readout=images.readout.without_ghost(fit.phase))
