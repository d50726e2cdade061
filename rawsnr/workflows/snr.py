"""`rawsnr snr`: maps in true SNR units."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from rawsnr.analysis.limits import record_one_run
from rawsnr.engine.masks import given_regions
from rawsnr.engine.passes import analyse
from rawsnr.engine.run_maps import Analysis, ratio
from rawsnr.engine.unit import Wanted
from rawsnr.option import require_count, takes
from rawsnr.study.masks import OBJECT, Regions
from rawsnr.study.options import Combining, Source
from rawsnr.study.study import Study, open_study
from rawsnr.warning import WarningKind
from rawsnr.workflows.result import Result

_LEAST_DOF = 3
_FEW_DOF = 20


@dataclass(frozen=True, eq=False)
class SnrSettings(Combining):
    scan: Source
    """FILE: A TWIX or ISMRMRD file."""
    _: KW_ONLY
    replicas: int = 0
    """N: Also map SNR₀ by N pseudo-replicas."""


@takes(SnrSettings)
def measure_snr(settings: SnrSettings) -> Result:
    """The mean image and SNR₀ of a raw scan; also SNR′₀, κ, tSNR and g where they apply."""
    require_count("--replicas", settings.replicas, 0, 100_000)
    study = open_study("snr", [settings.scan], settings)
    contents = study.contents
    given = given_regions(study)
    by_grid: dict[str, Regions] = {}  # later echoes keep the first one's object
    for analysis, masks in zip(
        analyse(
            study, Wanted(replicas=settings.replicas, leakage=study.runs[0].series.plan.bands > 1)
        ),
        given,
        strict=True,
    ):
        run = analysis.run
        regions = masks or {OBJECT: analysis.in_object}
        regions = by_grid.setdefault(run.grid.describe(), regions)
        contents.add_maps(_maps(study, analysis), run.grid, regions, run.suffix)
        record_one_run(study, analysis, regions)
    for name, region in contents.regions.items():
        region["voxels"] = sum(int(regions[name].sum()) for regions in by_grid.values())
    return Result(contents)


def _maps(study: Study, analysis: Analysis) -> dict[str, np.ndarray]:
    run, raw = analysis.run, analysis.raw
    maps = {"mean": raw["mean"], "snr0": analysis.snr0}
    if study.method.name == "rss":
        apparent_sd = analysis.apparent_sd(run.series.n_channels)
        maps["snr0_apparent"] = ratio(raw["mean"], apparent_sd)
        maps["kappa"] = np.where(raw["sd"] > 0, ratio(raw["sd"], apparent_sd), np.nan)
    count, dof = run.design.n_volumes, run.design.dof
    if dof >= _LEAST_DOF:
        maps["tsnr"] = analysis.tsnr
        if dof < _FEW_DOF:
            study.warnings.add(
                WarningKind.SHORT_RUN,
                f"{run.name}: tSNR from {count} volumes is uncertain by {(2 * dof) ** -0.5:.0%} in "
                f"a voxel, and about {0.75 / (dof - 1):.0%} too high on average.",
            )
    elif count > 1:
        study.warnings.add(
            WarningKind.NOT_COMPUTED, f"{run.name}: {count} volumes are too few for tSNR."
        )
    maps |= {name: raw[name] for name in ("gfactor", "leakage") if name in raw}
    if "replica_sd" in raw:
        maps["snr0_replica"] = ratio(analysis.amplitude, raw["replica_sd"])
    return maps
