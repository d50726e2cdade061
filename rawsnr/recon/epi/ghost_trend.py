"""The ghost of a multiband group over time.

Its navigators weigh the bands' ghosts by their signals. Taken volume by volume, they would spread
a change in one slice over all the others, so only their slow trend is followed.
"""

from dataclasses import replace

import numpy as np

from rawsnr.recon.fourier.images import FourierImages

_VOLUMES_PER_DEGREE, _MOST_DEGREE, _MOST_READ = 20, 2, 64


def with_ghost_trend(images: FourierImages, counted: np.ndarray, example: int) -> FourierImages:
    """The images with a ghost correction that changes smoothly from volume to volume.

    It is a polynomial in time, fitted to the navigators of some `counted` volumes, and equals that
    of the navigators at the volume `example`. Images without navigators are returned as they are.
    """
    frames = images.frames
    if not (frames.is_epi and frames.has_navigators):
        return images
    example_turn = images.ghost_turn(example) / images.readout.turn
    change = np.zeros((images.n_volumes, len(example_turn)))
    if degree := min(len(counted) // _VOLUMES_PER_DEGREE, _MOST_DEGREE):
        sampled_volumes = np.unique(
            counted[np.linspace(0, len(counted) - 1, _MOST_READ).astype(int)]
        )
        turns = (
            np.array([images.ghost_turn(volume) for volume in sampled_volumes])
            / images.readout.turn
        )
        terms = np.vander(np.arange(images.n_volumes) / images.n_volumes, degree + 1)
        change = terms @ (np.linalg.pinv(terms[sampled_volumes]) @ np.angle(turns / example_turn))
    ghosts = (example_turn * np.exp(1j * (change - change[example]))).astype(np.complex64)
    without_navigators = replace(frames, navigator_spans=0 * frames.navigator_spans)
    return replace(images, frames=without_navigators, ghosts=ghosts)
