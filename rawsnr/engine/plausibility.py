"""Signs, in a run's own statistics, that its numbers do not mean what they seem to."""

import numpy as np

from rawsnr.engine.analysis import Analysis, ratio
from rawsnr.engine.study import Study
from rawsnr.stats.magnitude import visible_motion_mm
from rawsnr.stats.regions import find_object

_LEAST_SD_RATIO = 0.9
_LEAST_BACKGROUND = 0.5
_BLOCK = 8
_TOO_LOW = "so SNR₀ is probably too low"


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
    elif "sd" in raw and (problem := _too_quiet(analysis, inside) or _background(study, analysis)):
        warnings.append(
            f"{run.name}: {problem}. Check that the noise is from the same coil and gain, and its "
            "dwell time (--noise-dwell)."
        )


def _too_quiet(analysis: Analysis, inside: np.ndarray) -> str | None:
    raw = analysis.raw
    bright = inside & (raw["mean_square"] > 20 * raw["floor"]) & (raw["sd"] > 0)
    if bright.sum() * analysis.run.design.dof >= 2000:
        measured = np.sqrt(np.mean(raw["variance"][bright] / raw["sd"][bright] ** 2))
        if measured < _LEAST_SD_RATIO:
            return f"its SD over time is only {measured:.2f} times the thermal SD, {_TOO_LOW}"
    return None


def _background(study: Study, analysis: Analysis) -> str | None:
    """Compare the darkest blocks with what the measured noise predicts."""
    raw = analysis.raw
    x, y, z = np.array(raw["floor"].shape) // [_BLOCK, _BLOCK, 1]
    if study.method.name != "rss" or x * y < 16:
        return None

    def by_block(values: np.ndarray) -> np.ndarray:
        blocks = values[: x * _BLOCK, : y * _BLOCK].reshape(x, _BLOCK, y, _BLOCK, z)
        return blocks.transpose(0, 2, 4, 1, 3).reshape(x * y * z, -1)

    levels = np.nan_to_num(by_block(ratio(raw["mean_square"], raw["floor"])).mean(axis=1), nan=1)
    darkest = np.argsort(levels)[: max(2, len(levels) // 10)]
    level = levels[darkest].mean()
    if level < _LEAST_BACKGROUND:
        return f"its background has only {level:.2f} times the measured noise power, {_TOO_LOW}"
    # Signal raises the level too, but only noise also raises the variance by as much.
    expected, design = ratio(raw["floor_variance"], 4 * raw["floor"]), analysis.run.design
    if design.dof:
        spread, limit = by_block(ratio(raw["variance"], expected))[darkest].mean(), 1.5
    else:  # over space, where ringing adds to it
        scaled = by_block(ratio(raw["mean"], np.sqrt(expected / design.n_volumes)))
        spread, limit = scaled[darkest].var(axis=1).mean(), 2.5
    if limit < min(level, spread) and level < 2 * spread:
        return (
            f"its background has {level:.1f} times the measured noise power. Unless that is an "
            "artefact, SNR₀ is too high"
        )
    return None
