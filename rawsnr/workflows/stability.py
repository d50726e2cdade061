"""`rawsnr stability`: Greve's split of the noise (doi:10.1002/mrm.22691), and routine checks."""

import os
from dataclasses import KW_ONLY, dataclass

import numpy as np

from rawsnr.analysis import limits, variance_parts
from rawsnr.analysis.sfnr_intervals import Instability
from rawsnr.analysis.stability_checks import channel_measures, fbirn_measures, trace_channels
from rawsnr.engine.magnitude_noise import measure_floor, with_floor
from rawsnr.engine.masks import given_regions
from rawsnr.engine.passes import analyse
from rawsnr.engine.unit import Wanted
from rawsnr.errors import RawSnrError, require
from rawsnr.io.detect import PathLike
from rawsnr.io.results.summaries import interval_at, number_at, read_summary
from rawsnr.option import takes
from rawsnr.stats.regions import erode, find_object
from rawsnr.study.masks import OBJECT, union
from rawsnr.study.options import Options, Source
from rawsnr.study.run import Run
from rawsnr.study.setup import describe_setup
from rawsnr.study.study import open_study
from rawsnr.workflows.result import Result
from rawsnr.workflows.trend import iso_date


@dataclass(frozen=True, eq=False)
class StabilitySettings(Options):
    high: Source
    """HIGH: A raw or image run at a high flip angle."""
    low: Source | None = None
    """[LOW]: The same at a low flip angle."""
    _: KW_ONLY
    isfnr: float | PathLike | None = None
    """NUMBER|FILE: The scanner's iSFNR, or a phantom's summary.json."""
    date: str | None = None
    """YYYY-MM-DD: For trends. Default: the raw file's."""


@takes(StabilitySettings)
def measure_stability(settings: StabilitySettings) -> Result:
    """SFNR and the fBIRN measures; with two flip angles, also the parts of the variance."""
    high, low, isfnr, date = settings.high, settings.low, settings.isfnr, settings.date
    require(
        isfnr is None or low is not None,
        "--isfnr splits the signal-weighted noise, which takes two runs. Add the low flip angle.",
    )
    instability = _read_isfnr(isfnr)
    date = date and iso_date(str(date), "--date")
    inputs = [high] if low is None else [high, low]
    study = open_study("stability", inputs, settings, needs_noise=False, accepts_nifti=True)
    contents, first = study.contents, study.runs[0]
    study.require_one_series_each()
    study.require_one_grid()
    study.require_volumes()
    given, floor = given_regions(study)[0], measure_floor(study)

    has_channels = study.is_raw and not first.series.is_combined

    def wanted(run: Run) -> Wanted:
        watch = run is first and has_channels
        return Wanted(squares=True, series=True, inspect=trace_channels if watch else None)

    analyses = with_floor(analyse(study, wanted), floor)
    found = find_object(analyses[0].amplitude)
    regions = given or {OBJECT: erode(found, first.grid.voxel_mm)}
    variance_parts.record_variance_parts(study, analyses, regions, found, instability)
    if low is None:
        limits.record_one_run(study, analyses[0], regions)
    else:
        limits.record_two_runs(study, analyses, regions, instability.isfnr if instability else None)
    contents.entries |= {
        "date": date or (first.series.scan.header.date if study.is_raw else None),
        "fbirn": fbirn_measures(study, analyses[0], found, union(regions)),
    }
    if study.is_raw:
        contents.entries |= describe_setup(first)
    if has_channels:
        contents.entries["channels"] = channel_measures(study, analyses[0])
    return Result(contents)


def _read_isfnr(source: float | PathLike | None) -> Instability | None:
    interval = None
    if isinstance(source, str | os.PathLike):
        regions = read_summary(source, ("stability",))["regions"]
        require(
            OBJECT in regions or len(regions) == 1,
            f"{source} has several regions. Give the phantom's iSFNR as a number.",
        )
        region = regions.get(OBJECT) or next(iter(regions.values()))
        value, interval = number_at(region, "sw_sfnr"), interval_at(region, "sw_sfnr")
        if value is None:
            raise RawSnrError(
                f"{source} holds no swSFNR: it is from one run, or its instability was too small "
                "to measure. Use a phantom scan at two flip angles, or give a number."
            )
        source = value
    require(source is None or 0 < source < np.inf, f"--isfnr must be positive, not {source}.")
    return None if source is None else Instability(source, interval)
