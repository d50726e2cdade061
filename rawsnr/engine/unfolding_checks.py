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
    """Warn if a raw run's median g-factor or leakage between slices is high.

    They are taken from the maps within the object mask `inside` (read, phase, slice), or from a
    sample of slices if the command makes no such maps.
    """
    run, raw, series = analysis.run, analysis.raw, analysis.run.series
    record = series.calibration.summary.get("unfolding")
    if record is None or not inside.any():
        return
    is_donor = series.calibration.source == series.name  # runs that share kernels need one warning
    g, g_place = record.get("sampled_g", 1.0) if is_donor else 1.0, "in a sample of slices"
    if "gfactor" in raw:
        g, g_place = _finite_median(raw["gfactor"][inside]), "in the object"
    if is_donor and g > _HIGH_G:
        study.warnings.add(
            WarningKind.UNFOLDING,
            f"{run.name}: its g-factor is high, with a median of {g:.1f} {g_place}, so unfolding "
            f"costs {1 - 1 / g:.0%} of the SNR. Less acceleration, or a better reference, would "
            "lower it.",
        )
    median_leakage, leakage_place = 0.0, "in the middle group"
    if "leakage" in raw:
        median_leakage, leakage_place = _finite_median(raw["leakage"][inside]), "in the object"
    elif is_donor and series.plan.bands > 1 and not series.is_combined:
        median_leakage = _sampled_leakage(series, int(run.design.volumes[0]), study.options.workers)
    if median_leakage > _HIGH_LEAKAGE:
        study.warnings.add(
            WarningKind.SLICE_LEAKAGE,
            f"{run.name}: its leakage is high, with a median of {median_leakage:.0%} "
            f"{leakage_place}. That share "
            "of a change in one voxel shows in the other slices of its group, where it can pass "
            "for activation. Fewer bands would lower it.",
        )


def _finite_median(values: np.ndarray) -> float:
    """The median of the finite values, or 0 if there are none."""
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else 0.0


def _sampled_leakage(series: Series, volume: int, workers: Workers) -> float:
    """The median leakage in the object, in one `volume` of the middle multiband group.

    Leakage is the share of a change in one voxel that shows in the group's other slices, here for a
    root-sum-of-squares combine.
    """
    slices, bands = series.slices(workers), []
    units = units_of(slices)
    group = [slices[z] for z in units[len(units) // 2]]
    for source in (member.open() for member in group):
        signal = next(source.volumes([volume])).copy()
        unfolding = next(step for step in source.steps if isinstance(step, Unfolding))
        level = np.linalg.norm(signal, axis=1)
        direction = signal / level[:, None].clip(1e-30)
        rows = unfolding.matrices.combined(direction)
        assert source.unfolder is not None
        bands.append(Band(source.unfolder.place, signal, rows, level))
    masks = in_object([band.level for band in bands])
    return _finite_median(np.array(leakage(bands, group[0].acquired_rows))[np.array(masks)])
