"""Say how far the head moved between a reference scan and the run."""

from dataclasses import replace

import numpy as np

from rawsnr.grid import Grid
from rawsnr.recon.calibration.reference_scans import single_band
from rawsnr.recon.epi.image_ghost import without_ghost
from rawsnr.recon.fourier.images import FourierImages
from rawsnr.recon.series import Series
from rawsnr.recon.unfold.band_fits import on_shared_rows
from rawsnr.recon.unfold.bands import Bands
from rawsnr.recon.unfold.edge_fit import EdgeFit, best_factors
from rawsnr.recon.unfold.references import Reference
from rawsnr.sampling.references import is_interleaved
from rawsnr.warning import WarningKind, WarningLog

_MOST_MM = 10.0
# Along read, phase and slice. Another contrast alone mimics up to half of these.
_LEAST_MM, _LEAST_VOXELS = np.array([0.6, 0.6, 0.7]), np.array([0.25, 0.25, 0.3])
_CENTRAL_ROWS = 12  # on each side
_IN_PLANE_SLICES = 12
_LEAST_EXPLAINED = 0.2  # of the edges' energy; below it the reference tells nothing
_AXES = ("along the readout", "along the phase axis", "across the slices")


def most_slide(grid: Grid) -> int:
    """By how many slices a head in its coil may move."""
    return int(np.ceil(_MOST_MM / grid.voxel_mm[2]))


def warn_of_motion(
    series: Series, in_plane: list[Reference], bands: Bands | None, warnings: WarningLog
) -> None:
    """Warn if the head moved between the reference scan and the run.

    The single-band reference is used if there are `bands`, or else the `in_plane` references of up
    to 12 central slices of a 2D scan.
    """
    plan, judged = series.plan, slice(None)
    if bands:
        reach = _CENTRAL_ROWS * plan.lattice.rows
        singles = single_band(series, bands).fourier.unfiltered_images
        references = [Reference(source, reach=reach) for source in singles]
    elif in_plane and not plan.is_3d and not is_interleaved(plan):
        first = max(0, len(in_plane) - _IN_PLANE_SLICES) // 2
        judged = slice(first, first + _IN_PLANE_SLICES)
        references = in_plane[judged]
    else:
        return
    move_mm = np.abs(_move_mm(series, judged, references, bands))
    is_moved = move_mm >= np.maximum(_LEAST_MM, _LEAST_VOXELS * series.grid.voxel_mm)
    if is_moved.any():
        moves = [f"{move_mm[axis]:.1f} mm {_AXES[axis]}" for axis in np.flatnonzero(is_moved)]
        warnings.add(
            WarningKind.POSSIBLE_ALIASING,
            f"{series.name}: the head seems to have moved after the "
            f"{'single-band' if bands else 'in-plane'} reference, by about {' and '.join(moves)}. "
            "The unfolding is fitted to the earlier position, so it may leave more aliasing.",
        )


def _move_mm(
    series: Series, judged: slice, references: list[Reference], bands: Bands | None
) -> np.ndarray:
    """The move (read, phase, slice) in mm from `references` to the run; 0 where it is unknown.

    It is found by matching edges in the central lines of the excitations `judged`.
    """
    plan, voxel_mm = series.plan, series.grid.voxel_mm
    step, fov_mm = plan.lattice.rows, plan.phase_axis.period * voxel_mm[1]
    sources = [
        without_ghost(source, plan.example) for source in series.fourier.unfiltered_images[judged]
    ]
    rows, (volume, stack) = on_shared_rows(
        [source.hybrid(plan.example, _CENTRAL_ROWS * step)[0] for source in sources],
        [(rows, lines[0]) for rows, lines in map(Reference.lines, references)],
    )
    if len(rows) < 4:
        return np.zeros(3)
    groups = np.array(bands.groups if bands else np.arange(len(stack))[:, None])
    shifts = np.array([bands.of_band(band) if bands else 0.0 for band in range(groups.shape[1])])
    fit = EdgeFit(rows, volume, stack, groups, shifts, (voxel_mm[0], fov_mm))
    move_x, move_y = fit.in_plane_mm(_MOST_MM)
    slide, explained = fit.slide(move_x, move_y, most_slide(series.grid))
    if explained < _LEAST_EXPLAINED:
        return np.zeros(3)
    if plan.is_epi:
        # Another distortion displaces parts of the head, and passes for a move in all but x.
        if any(abs(_row_advance(reference.images, 0)) != step for reference in references):
            return np.array([move_x, 0, 0])
        # The sources of a multiband run have set their navigators aside.
        navigated = [
            replace(source, frames=excitation.frames)
            for source, excitation in zip(sources, plan.excitations[judged], strict=True)
        ]
        false_mm = _cycles_per_echo(navigated, plan.example, references, groups) / step * fov_mm
        # Navigators are noisy, so they may only lessen a move.
        move_y = float(np.nan_to_num(np.median([0, move_y, move_y - false_mm])))
    return np.array([move_x, move_y, slide * voxel_mm[2]])


def _cycles_per_echo(
    sources: list[FourierImages], volume: int, references: list[Reference], groups: np.ndarray
) -> float:
    """The phase, in cycles per echo, that a frequency change since the reference adds.

    It is positive towards higher rows, and NaN without navigators. `groups` (source, band) gives
    the references that belong to each of `sources`, whose `volume` is compared with them.
    """
    total = 0j
    for source, group in zip(sources, groups, strict=True):
        measured = _outer_navigators(source, volume)
        parts = [_outer_navigators(references[z].images, 0) for z in group]
        if any(len(lines) < 2 for lines in (measured, *parts)):
            return np.nan
        firsts, thirds = np.stack(parts, axis=1)
        total += np.vdot(np.tensordot(best_factors(firsts, measured[0]), thirds, 1), measured[1])
    return float(np.sign(_row_advance(sources[0], volume)) * np.angle(total) / (4 * np.pi))


def _row_advance(images: FourierImages, volume: int) -> float:
    """By how many rows an echo train moves on from line to line; 0 if it is no EPI."""
    entries = images.frames.entries[images.frames.volume(volume)]
    rows = entries["row"][np.argsort(entries["offset"])]
    return float(np.median(np.diff(rows))) if images.frames.is_epi else 0.0


def _outer_navigators(images: FourierImages, volume: int) -> np.ndarray:
    """A volume's first and third navigators (2, x, channel), two echoes apart; empty if absent."""
    places, count = images.frames.places((volume, 0, 0))
    if len(places) < count + 3:
        return np.zeros(0)
    reader = images.reader()
    reader.read(places[[count, count + 2]], 2, volume)
    return reader.lines(0, 2).swapaxes(0, 1).astype(complex)
