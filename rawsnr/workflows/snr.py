"""`rawsnr snr`: maps in true SNR units."""

from typing import Any

import numpy as np

from rawsnr.engine.analysis import Analysis, ratio
from rawsnr.engine.masks import OBJECT, Regions, given_regions
from rawsnr.engine.options import ANALYSIS, Options, Source, require_count
from rawsnr.engine.pipeline import analyse
from rawsnr.engine.result import Result
from rawsnr.engine.slice_task import Wanted
from rawsnr.engine.study import Study, open_study
from rawsnr.stats.regions import find_object

_LEAST_DOF = 3
_FEW_DOF = 20


def measure_snr(scan: Source, *, replicas: int = 0, **options: Any) -> Result:
    """The mean image and SNR₀ of a raw scan; also SNR′₀, κ, tSNR and g where they apply.

    Parameters
    ----------
    scan : path or Scan
    replicas
        The number of pseudo-replicas for `snr0_replica`, a check on `snr0`.
    **options
        The shared options, such as `noise`, `combine`, `discard` and `masks`.
    """
    require_count("--replicas", replicas, 0, 100_000)
    study = open_study("snr", [scan], Options.parse(options, ANALYSIS))
    contents = study.contents
    contents.settings["replicas"] = replicas
    given = given_regions(study)
    by_grid: dict[str, Regions] = {}  # later echoes keep the first one's object
    for analysis, masks in zip(analyse(study, Wanted(replicas=replicas)), given, strict=True):
        run = analysis.run
        regions = masks or {OBJECT: find_object(analysis.amplitude)}
        regions = by_grid.setdefault(run.grid.describe(), regions)
        contents.add_maps(_maps(study, analysis), run.grid, regions, run.suffix)
    for name, region in contents.regions.items():
        region["voxels"] = sum(int(regions[name].sum()) for regions in by_grid.values())
    return Result(contents)


def _maps(study: Study, analysis: Analysis) -> dict[str, np.ndarray]:
    run, raw = analysis.run, analysis.raw
    maps = {"mean": raw["mean"], "snr0": analysis.snr0}
    if study.method.name == "rss":
        apparent_sd = analysis.apparent_sd(run.series.scan.n_channels)
        maps["snr0_apparent"] = ratio(raw["mean"], apparent_sd)
        maps["kappa"] = np.where(raw["sd"] > 0, ratio(raw["sd"], apparent_sd), np.nan)
    count, dof = run.design.n_volumes, run.design.dof
    if dof >= _LEAST_DOF:
        maps["tsnr"] = analysis.tsnr
        if dof < _FEW_DOF:
            study.warnings.append(
                f"{run.name}: tSNR from {count} volumes is uncertain by {(2 * dof) ** -0.5:.0%} in "
                f"a voxel, and about {0.75 / (dof - 1):.0%} too high on average."
            )
    elif count > 1:
        study.warnings.append(f"{run.name}: {count} volumes are too few for tSNR.")
    if "gfactor" in raw:
        maps["gfactor"] = raw["gfactor"]
    if "replica_sd" in raw:
        maps["snr0_replica"] = ratio(analysis.amplitude, raw["replica_sd"])
    return maps
