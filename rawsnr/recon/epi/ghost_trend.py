"""The ghost of a multiband group over time.

Its navigators weigh the bands' ghosts by their signals. Taken volume by volume, they would spread
a change in one slice over all the others, so only their slow trend is followed.
"""

from dataclasses import dataclass, replace

import numpy as np

from rawsnr.recon.fourier.images import FourierImages
from rawsnr.runtime.cached import cached_property

_VOLUMES_PER_DEGREE, _MOST_DEGREE, _MOST_READ = 20, 2, 64


def with_ghost_trend(images: FourierImages, counted: np.ndarray, example: int) -> FourierImages:
    """The images with a ghost correction that changes smoothly from volume to volume.

    It is a polynomial in time, fitted to the navigators of some `counted` volumes, and equals that
    of the navigators at the volume `example`. Images without navigators are returned as they are.
    """
    frames = images.frames
    if not (frames.is_epi and frames.has_navigators):
        return images
    without_navigators = replace(frames, navigator_spans=0 * frames.navigator_spans)
    return replace(images, frames=without_navigators, ghosts=_Trend(images, counted, example))


@dataclass(frozen=True, eq=False)
class _Trend:
    """Gives a volume's (x,) ghost turn. The navigators are read only once they are needed."""

    images: FourierImages
    counted: np.ndarray
    example: int

    def __call__(self, volume: int) -> np.ndarray:
        turn = self._example_turn
        if volume != self.example:
            turn = turn * np.exp(1j * (self._change[volume] - self._change[self.example]))
        return turn.astype(np.complex64)

    @cached_property
    def _example_turn(self) -> np.ndarray:
        return self.images.ghost_turn(self.example) / self.images.readout.turn

    @cached_property
    def _change(self) -> np.ndarray:
        """(volume, x): the fitted phase."""
        images, counted = self.images, self.counted
        if not (degree := min(len(counted) // _VOLUMES_PER_DEGREE, _MOST_DEGREE)):
            return np.zeros((images.n_volumes, 1))
        sampled = np.unique(counted[np.linspace(0, len(counted) - 1, _MOST_READ).astype(int)])
        reader = images.reader()
        turns = np.array([images.ghost_turn(volume, reader) for volume in sampled])
        angles = np.angle(turns / images.readout.turn / self._example_turn)
        terms = np.vander(np.arange(images.n_volumes) / images.n_volumes, degree + 1)
        return np.asarray(terms @ (np.linalg.pinv(terms[sampled]) @ angles))
