"""The reference scans of a series: its single-band slices and its in-plane reference lines."""

from dataclasses import replace

import numpy as np

from rawsnr.recon.epi.image_ghost import without_ghost
from rawsnr.recon.fourier.readout import build_readout
from rawsnr.recon.series import Series
from rawsnr.recon.unfold.bands import Bands
from rawsnr.recon.unfold.references import Reference
from rawsnr.sampling.references import check_reference, is_interleaved, plan_reference


def single_band(series: Series, bands: Bands | None) -> Series:
    """A multiband series' single-band reference as a `Series`, with the `bands`' shifts undone."""
    plan = series.plan.single_band
    assert plan is not None
    shifts = [
        bands.of_band(z // len(bands.groups)) * bands.in_single_band if bands else 0.0
        for z in range(len(plan.excitations))
    ]
    return Series(series.scan, plan, choices=series.choices, shifts=shifts)


def in_plane_references(series: Series, bands: Bands | None = None) -> list[Reference]:
    """The reference lines of each slice or slab; an empty list if there is no acceleration.

    Where volumes take turns to cover k-space, the run's own mean is the reference. `bands` gives
    the shifts to undo in a multiband scan.
    """
    scan, plan = series.scan, series.plan.single_band or series.plan
    check_reference(scan, plan)
    if plan.acceleration == 1:
        return []
    if is_interleaved(plan):
        volumes = np.arange(plan.n_volumes) if series.counted is None else series.counted
        return [
            Reference(without_ghost(source, plan.example), volumes=volumes)
            for source in series.fourier.unfiltered_images
        ]
    references = []
    for z, excitation in enumerate(plan.excitations):
        frames, sweeps, trains = plan_reference(scan, plan, excitation)
        readout = build_readout(sweeps, series.fourier.fourier_sign).shifted(excitation.offset_mm)
        shift = (
            float(bands.in_plane_shift) * (z // len(bands.groups) - bands.origin) if bands else 0.0
        )
        images = replace(
            series.fourier.unfiltered_images[0], frames=frames, readout=readout, shift=shift
        )
        images = replace(images, ghost_known=False, drift=None, ghosts=None)
        # Segments have the ghost of the run, and suit it best as long as the run keeps its own.
        suits_run = trains is None or (series.fits_ghost and bands is None)
        fits_ghost = series.choices.ghost == "fitted" and suits_run
        references.append(Reference(images, trains, fits_ghost=fits_ghost))
    return references
