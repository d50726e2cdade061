"""Signs, in a run's own statistics, that its numbers do not mean what they seem to."""

import numpy as np

from rawsnr.engine.run_maps import Analysis
from rawsnr.engine.unfolding_checks import check_unfolding
from rawsnr.stats.magnitude import visible_motion_mm
from rawsnr.study.study import Study
from rawsnr.warning import WarningKind

_LEAST_SD_RATIO = 0.9


def check_analysis(study: Study, analysis: Analysis) -> None:
    """Warn of undefined voxels, motion, poor unfolding, and a tSNR or SNR₀ that is biased."""
    run, raw, warnings = analysis.run, analysis.raw, study.warnings
    in_object = analysis.in_object
    inside = in_object & np.isfinite(raw["variance"])
    if not study.is_raw and not study.options.realign and np.isnan(raw["mean"]).any():
        warnings.add(
            WarningKind.LEFT_OUT,
            f"{run.name}: {np.isnan(raw['mean']).sum()} voxels hold NaN or infinite values, and "
            "are left out.",
        )
    if inside.any() and not study.options.realign:
        median_variance = float(np.median(raw["variance"][inside]))
        if motion_mm := visible_motion_mm(analysis.traces, run.grid.voxel_mm, median_variance):
            warnings.add(
                WarningKind.MOTION,
                f"{run.name} shows motion of roughly {motion_mm:.1f} mm, which counts as "
                "noise over time. Add --realign.",
            )
    if study.is_raw:
        check_unfolding(study, analysis, in_object)
    if study.method.fits_time_series:
        warnings.add(
            WarningKind.FITTED_WEIGHTS,
            f"{study.method.name} weights are fitted to these volumes, so their tSNR is "
            "optimistic. `rawsnr weights` gives the held-out value.",
        )
    elif "sd" in raw and (problem := _too_quiet(analysis, inside)):
        warnings.add(
            WarningKind.NOISE_SCALE,
            f"{run.name}: {problem}. Check that the noise is from the same coil and gain, and its "
            "dwell time (--noise-dwell).",
        )


def _too_quiet(analysis: Analysis, inside: np.ndarray) -> str | None:
    """A phrase for the warning if bright voxels vary less than thermal noise allows; else None.

    `inside` (read, phase, slice) marks the object.
    """
    raw = analysis.raw
    bright = inside & (raw["mean_square"] > 20 * raw["floor"]) & (raw["sd"] > 0)
    if bright.sum() * analysis.run.design.dof >= 2000:
        sd_ratio = np.sqrt(np.mean(raw["variance"][bright] / raw["sd"][bright] ** 2))
        if sd_ratio < _LEAST_SD_RATIO:
            return (
                f"its SD over time is only {sd_ratio:.2f} times the thermal SD, so SNR₀ is "
                "probably too low"
            )
    return None
