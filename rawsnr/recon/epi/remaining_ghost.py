"""Find the ghost that the straight line leaves in the slices of a run."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from rawsnr.recon.epi.ghost_fit import GhostPhase, Lines, fit_ghost, spread_columns
from rawsnr.recon.epi.image_ghost import needs_line
from rawsnr.recon.fourier.images import FourierImages
from rawsnr.recon.series import Series
from rawsnr.recon.slices import Slice
from rawsnr.recon.unfold.unfolders import GrappaUnfolder
from rawsnr.runtime.parallel import Workers

_PROBED_SLICES = 3

Phases = Sequence[GhostPhase | None]  # by slice; None where there is nothing to correct


def remaining_ghosts(series: Series, workers: Workers) -> Phases:
    """For each slice, the ghost phase that the straight line leaves, or None.

    If a few slices show nothing to correct, the others are not read.
    """
    slices, mixing = series.slices(workers), series.calibration.mixing
    phases = {z: _fit_slice(slices[z], mixing) for z in _probed(len(slices))}
    if any(phases.values()):
        rest = [z for z in range(len(slices)) if z not in phases]
        tasks = [partial(_fit_slice, slices[z], mixing) for z in rest]
        phases |= zip(rest, workers.run("Fitting the ghost", tasks), strict=True)
    return [phases.get(z) for z in range(len(slices))]


def contradicts(series: Series, phases: Phases, workers: Workers) -> bool:
    """Whether a few of its slices would keep a ghost under another run's correction."""
    slices, mixing = series.slices(workers), series.calibration.mixing
    return any(_fit_slice(slices[z], mixing, phases[z]) for z in _probed(len(slices)))


def _probed(count: int) -> list[int]:
    """The indices of a few evenly spaced slices among `count`."""
    return sorted({place * count // (_PROBED_SLICES + 1) for place in range(1, _PROBED_SLICES + 1)})


def _fit_slice(
    source: Slice, mixing: np.ndarray | None, beyond: GhostPhase | None = None
) -> GhostPhase | None:
    """The ghost phase left in a slice's example volume; None if there is none to correct.

    `mixing` is the matrix to any virtual channels. With `beyond`, the fit is of what that
    correction would leave.
    """
    images = source.images
    if isinstance(images, FourierImages) and needs_line(images):
        images = source.open().images
    assert isinstance(images, FourierImages)
    ((rows, values),) = images.hybrid(source.example)
    lines = Lines(values, rows, images.signs(source.example), images.readout.sign)
    if np.any(np.diff(rows) != source.acceleration):
        return None
    columns, unfolding = spread_columns(images.shape[0]), None
    # A slope is taken out voxel by voxel, which needs a ghost that is one sharp copy.
    with_slope = images.frames.are_alike and bool(np.all(np.diff(lines.signs)))
    if isinstance(source.unfolder, GrappaUnfolder):
        y = lines.positions * images.phase_axis.period
        unfolding = source.unfolder.matrices(columns - images.shape[0] // 2, y)
        if mixing is not None:
            unfolding, with_slope = unfolding @ mixing.astype(np.complex64), False
    return fit_ghost(lines, columns, unfolding, with_slope, beyond)
