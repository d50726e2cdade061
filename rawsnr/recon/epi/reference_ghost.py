"""Measure the ghost of an EPI series in a separate scan that has no phase encoding."""

import numpy as np

from rawsnr.errors import require
from rawsnr.recon.epi.navigator_ghost import fit_line
from rawsnr.recon.fourier.readout import build_readout
from rawsnr.recon.series import Series
from rawsnr.sampling.evidence import lines_are_alike
from rawsnr.sampling.sweeps import plan_sweeps
from rawsnr.scan.model import Scan


def reference_ghost(
    scan: Scan, indices: np.ndarray, series: Series, offset_mm: float
) -> np.ndarray:
    """(x,): the phase of reversed over forward lines in rad, as a straight line.

    `indices` are consecutive lines of one slice of the reference `scan`, and `offset_mm` is the
    shift of that slice's field of view along the readout.
    """
    lines, samples = scan.lines[indices], scan.read(indices)
    is_reversed = lines["reversed"]
    inner = is_reversed[1:-1]
    between_opposites = 1 + np.flatnonzero((inner != is_reversed[:-2]) & (inner != is_reversed[2:]))
    require(
        len(between_opposites) and lines_are_alike(samples),
        f"{scan.name} is not an EPI scan without phase encoding, so it cannot be the ghost "
        f"reference of {series.name}.",
    )
    profiles = _profiles(scan, indices, samples, series, offset_mm)
    # The mean of both neighbours cancels the phase that off-resonance adds between lines.
    neighbours = profiles[between_opposites - 1] + profiles[between_opposites + 1]
    products = np.vecdot(neighbours, profiles[between_opposites])
    mismatch = np.where(is_reversed[between_opposites, None], products, products.conj()).sum(axis=0)
    offset, slope = fit_line(mismatch)
    return offset + slope * (np.arange(len(mismatch)) - len(mismatch) // 2)


def _profiles(
    scan: Scan, indices: np.ndarray, samples: np.ndarray, series: Series, offset_mm: float
) -> np.ndarray:
    """(line, x, channel) from (line, channel, sample), on the image columns of the series."""
    plan = series.plan
    sweeps, sweep_of_line = plan_sweeps(scan, indices, scan.header.ramp, plan.sweeps.axis)
    require(
        np.isclose(sweeps.width.max(), plan.sweeps.width.max(), rtol=0.05)
        and np.isclose(scan.lines["dwell_us"][indices[0]], plan.dwell_us),
        f"{scan.name} and {series.name} have different readouts, and so different ghosts. Give "
        "the calibration scan of this protocol.",
    )
    matrices = build_readout(sweeps, series.fourier.fourier_sign).shifted(offset_mm).matrix()
    used = samples[..., sweeps.first : sweeps.first + matrices.shape[2]]
    return np.array(
        [matrices[sweep] @ line.T for sweep, line in zip(sweep_of_line[indices], used, strict=True)]
    )
