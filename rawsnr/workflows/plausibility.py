"""Signs, in a run's own statistics, that its numbers do not mean what they seem to."""

import numpy as np

from rawsnr.stats.magnitude import visible_motion_mm
from rawsnr.stats.regions import find_object
from rawsnr.workflows.analysis import Analysis, ratio
from rawsnr.workflows.study import Study

_LEAST_SD_RATIO = 0.9
_LEAST_BACKGROUND = 0.5
_BLOCK = 8


def check_analysis(study: Study, analysis: Analysis) -> None:
    run, raw, warnings = analysis.run, analysis.raw, study.warnings
    inside = find_object(analysis.amplitude) & np.isfinite(raw["variance"])
    if not study.is_raw and not study.options.realign and np.isnan(raw["mean"]).any():
        warnings.append(
            f"{run.name}: {np.isnan(raw['mean']).sum()} voxels hold NaN or infinite values, and "
            "are left out."
        )
    if inside.any():
        typical = float(np.median(raw["variance"][inside]))
        if moved := visible_motion_mm(analysis.traces, run.grid.voxel_mm, typical):
            warnings.append(
                f"{run.name} shows motion of roughly {moved:.1f} mm, which counts as noise over "
                "time. Add --realign."
            )
    if study.method.fits_time_series:
        warnings.append(
            f"{study.method.name} weights are fitted to these volumes, so their tSNR is "
            "optimistic. `rawsnr weights` gives the held-out value."
        )
    elif "sd" in raw and (problem := _less_noise_than_thermal(study, analysis, inside)):
        warnings.append(
            f"{run.name}: {problem}, so SNR₀ is probably too low. Check that the noise is from "
            "the same coil and gain, and its dwell time (--noise-dwell)."
        )


def _less_noise_than_thermal(study: Study, analysis: Analysis, inside: np.ndarray) -> str | None:
    raw = analysis.raw
    bright = inside & (raw["mean_square"] > 20 * raw["floor"]) & (raw["sd"] > 0)
    if bright.sum() * analysis.run.design.dof >= 2000:
        measured = np.sqrt(np.mean(raw["variance"][bright] / raw["sd"][bright] ** 2))
        if measured < _LEAST_SD_RATIO:
            return f"its SD over time is only {measured:.2f} times the thermal SD"
    x, y, z = np.array(raw["floor"].shape) // [_BLOCK, _BLOCK, 1]
    if study.method.name == "rss" and x * y >= 16:
        relative = ratio(raw["mean_square"], raw["floor"])[: x * _BLOCK, : y * _BLOCK]
        blocks = relative.reshape(x, _BLOCK, y, _BLOCK, z).mean(axis=(1, 3))
        level = np.percentile(np.nan_to_num(blocks, nan=1.0), 10)
        if level < _LEAST_BACKGROUND:
            return f"its background has only {level:.2f} times the power of the measured noise"
    return None
