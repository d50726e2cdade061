"""Warn where unfolding amplifies the noise much, or mixes the slices of a multiband group."""

import numpy as np

from rawsnr.engine.run_maps import Analysis
from rawsnr.recon.series import Series
from rawsnr.recon.slices import units_of
from rawsnr.recon.steps import Unfolding
from rawsnr.recon.unfold.budget import in_object
from rawsnr.recon.unfold.leakage import Band, leakage
from rawsnr.runtime.parallel import Workers
from rawsnr.study.study import Study
from rawsnr.warning import WarningKind

_HIGH_G, _HIGH_LEAKAGE = 3.0, 0.1  # medians in the object


def check_unfolding(study: Study, analysis: Analysis, inside: np.ndarray) -> None:
    """From the maps within `inside`, or from a sample of slices if the command makes none."""
    run, raw, series = analysis.run, analysis.raw, analysis.run.series
    record = series.calibration.summary.get("unfolding")
    if record is None or not inside.any():
        return
    is_donor = series.calibration.source == series.name  # runs that share kernels need one warning
    g, g_place = record.get("sampled_g", 1.0) if is_donor else 1.0, "in a sample of slices"
    if "gfactor" in raw:
        g, g_place = _median(raw["gfactor"][inside]), "in the object"
    if is_donor and g > _HIGH_G:
        study.warnings.add(
            WarningKind.UNFOLDING,
            f"{run.name}: its g-factor is high, with a median of {g:.1f} {g_place}, so unfolding "
            f"costs {1 - 1 / g:.0%} of the SNR. Less acceleration, or a better reference, would "
            "lower it.",
        )
    leaked, place = 0.0, "in the middle group"
    if "leakage" in raw:
        leaked, place = _median(raw["leakage"][inside]), "in the object"
    elif is_donor and series.plan.bands > 1 and not series.is_combined:
        leaked = _sampled_leakage(series, int(run.design.volumes[0]), study.options.workers)
    if leaked > _HIGH_LEAKAGE:
        study.warnings.add(
            WarningKind.SLICE_LEAKAGE,
            f"{run.name}: its leakage is high, with a median of {leaked:.0%} {place}. That share "
            "of a change in one voxel shows in the other slices of its group, where it can pass "
            "for activation. Fewer bands would lower it.",
        )


def _median(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else 0.0


def _sampled_leakage(series: Series, volume: int, workers: Workers) -> float:
    """The median in the object, for the root sum of squares of one volume of the middle group."""
    slices, bands = series.slices(workers), []
    units = units_of(slices)
    group = [slices[z] for z in units[len(units) // 2]]
    for source in (each.open() for each in group):
        signal = next(source.volumes([volume])).copy()
        step = next(each for each in source.steps if isinstance(each, Unfolding))
        level = np.linalg.norm(signal, axis=1)
        direction = signal.conj() / level[:, None].clip(1e-30)
        rows = (direction[:, None] @ step.matrices)[:, 0]
        assert source.unfolder is not None
        bands.append(Band(source.unfolder.place, signal, rows, level))
    masks = in_object([each.level for each in bands])
    return _median(np.array(leakage(bands, group[0].acquired_rows))[np.array(masks)])
