"""What a slice of Cartesian lines needs beyond any slice: the correction of an EPI ghost."""

from dataclasses import dataclass, replace

from rawsnr.recon.epi.ghost_fit import GhostPhase
from rawsnr.recon.epi.ghost_steps import PolarityMerge, unfolding_without_ghost
from rawsnr.recon.epi.image_ghost import needs_line, without_ghost
from rawsnr.recon.fourier.images import FourierImages
from rawsnr.recon.slices import Slice
from rawsnr.recon.unfold.unfolders import GrappaUnfolder, Unfolder


@dataclass(frozen=True, eq=False)
class FourierSlice(Slice):
    """A slice that may have a ghost to correct when it is opened."""

    ghost: GhostPhase | None = None  # a fitted phase that its unfolding has to take out

    @property
    def matrix_bytes(self) -> int:
        """A ghost's slope is no sum of a few waves, so every voxel then stores its matrix."""
        if self.ghost and self.unfolder:
            return super().matrix_bytes // self.unfolder.matrices_per_column * self.shape[1]
        return super().matrix_bytes

    def open(self) -> Slice:
        """The slice with its matrices built and its ghost corrected, if it needs that."""
        if self.ghost and isinstance(self.unfolder, GrappaUnfolder):
            opened = self.then(unfolding_without_ghost(self.unfolder, self.ghost))
        else:
            opened = super().open()
        if not isinstance(self.images, FourierImages) or not needs_line(self.images):
            return opened
        # The straight line comes first, and is judged without what was fitted on top of it.
        steps = [step for step in opened.steps if not isinstance(step, PolarityMerge)]
        if self.ghost and self.unfolder:
            steps[-1] = self.unfolder.step()
        return replace(opened, images=without_ghost(self.images, self.example, steps))


def as_seen_by(images: FourierImages, unfolder: Unfolder | None) -> FourierImages:
    """An excitation's images in the form that one slice's unfolder takes.

    A band of a multiband group may need the polarities apart, and its shift taken out of the lines.
    """
    if unfolder is None:
        return images
    place = unfolder.place
    return replace(images, shift=images.shift + place.line_shift, split=place.turn is not None)
