"""`rawsnr stability`: Greve's split of the noise (doi:10.1002/mrm.22691), and routine checks."""

import os
from typing import Any

import numpy as np

from rawsnr.combine.combiner import Thermal
from rawsnr.engine.analysis import Analysis
from rawsnr.engine.magnitude_noise import measure_floor, with_floor
from rawsnr.engine.masks import OBJECT, given_regions, union
from rawsnr.engine.options import ANALYSIS, Options, Source, described
from rawsnr.engine.pipeline import analyse
from rawsnr.engine.result import Result
from rawsnr.engine.run import Run
from rawsnr.engine.slice_task import Maps, Wanted
from rawsnr.engine.study import Study, open_study
from rawsnr.errors import RawSnrError, require
from rawsnr.io.detect import PathLike
from rawsnr.io.images import ImageSeries
from rawsnr.io.summaries import number_at, read_summary
from rawsnr.noise.checks import describe_channel
from rawsnr.stats import fbirn
from rawsnr.stats.channels import channel_stability, channel_traces
from rawsnr.stats.regions import erode, find_object
from rawsnr.stats.slice_statistics import SliceData
from rawsnr.workflows import variance_parts
from rawsnr.workflows.trend import iso_date


def measure_stability(
    high: Source,
    low: Source | None = None,
    *,
    isfnr: float | PathLike | None = None,
    date: str | None = None,
    **options: Any,
) -> Result:
    """SFNR and the fBIRN measures; with two flip angles, also the parts of the variance.

    Parameters
    ----------
    high, low : path or Scan
        Raw or NIfTI runs at a high and a low flip angle.
    isfnr
        The scanner's instability SFNR, or the `summary.json` of its phantom scan. It splits a
        person's signal-weighted noise into physiology and instability.
    date
        YYYY-MM-DD, for `rawsnr trend`. By default the raw file's, if it has one.
    **options
        The shared options.
    """
    require(
        isfnr is None or low is not None,
        "--isfnr splits the signal-weighted noise, which takes two runs. Add the low flip angle.",
    )
    instability = _read_isfnr(isfnr)
    date = date and iso_date(str(date), "--date")
    inputs = [high] if low is None else [high, low]
    settings = Options.parse(options, (*ANALYSIS, "channels"))
    study = open_study("stability", inputs, settings, needs_noise=False, accepts_nifti=True)
    contents, first = study.contents, study.runs[0]
    contents.settings["isfnr"] = described(isfnr)
    study.require_one_series_each()
    study.require_one_grid()
    study.require_volumes()
    given, floor = given_regions(study)[0], measure_floor(study)

    def wanted(run: Run) -> Wanted:
        watch = run is first and study.is_raw
        return Wanted(squares=True, series=run is first, inspect=_trace_channels if watch else None)

    analyses = with_floor(analyse(study, wanted), floor)
    found = find_object(analyses[0].amplitude)
    regions = given or {OBJECT: erode(found, first.grid.voxel_mm)}
    variance_parts.record(study, analyses, regions, found, instability)
    contents.entries |= {
        "date": date or (first.series.scan.header.date if study.is_raw else None),
        "fbirn": _fbirn(study, analyses[0], found, union(regions)),
    }
    if study.is_raw:
        contents.entries["channels"] = _channels(study, analyses[0])
    return Result(contents)


def _read_isfnr(source: float | PathLike | None) -> float | None:
    if isinstance(source, str | os.PathLike):
        regions = read_summary(source, ("stability",))["regions"]
        require(
            OBJECT in regions or len(regions) == 1,
            f"{source} has several regions. Give the phantom's iSFNR as a number.",
        )
        value = number_at(regions.get(OBJECT) or next(iter(regions.values())), "sw_sfnr")
        if value is None:
            raise RawSnrError(
                f"{source} holds no swSFNR: it is from one run, or its instability was too small "
                "to measure. Use a phantom scan at two flip angles, or give a number."
            )
        source = value
    require(source is None or 0 < source < np.inf, f"--isfnr must be positive, not {source}.")
    return source


def _trace_channels(data: SliceData, thermal: Thermal | None) -> tuple[Maps, object]:
    return {}, channel_traces(data)


def _fbirn(study: Study, high: Analysis, found: np.ndarray, region: np.ndarray) -> dict[str, Any]:
    run, series = high.run, high.series
    assert series is not None
    middle, width = run.grid.shape[2] // 2, min(fbirn.REGION_WIDTH, *run.grid.shape[:2])
    square = fbirn.central_square(found[:, :, middle], width)
    if not found[:, :, middle][square].all():
        study.warnings.append(
            f"{run.name}: the {width}×{width} fBIRN region reaches beyond the object, so the fBIRN "
            "measures cannot be compared with those of a large phantom."
        )
    planes = [series.read((row, middle)).T[square] for row in range(run.design.n_volumes)]
    defined = np.isfinite(high.raw["mean"])
    air = fbirn.outside_object(found) & defined
    phase_axis = run.source.phase_axis if isinstance(run.source, ImageSeries) else 1
    measures: dict[str, Any] = (
        fbirn.region_measures(np.array(planes), run.grid.tr_s)
        | fbirn.residual_measures(
            high.volume, run.design, region & defined, air, run.grid.voxel_mm, phase_axis
        )
        | fbirn.ghost_measures(high.raw["mean"], found, phase_axis)
    )
    if run.grid.tr_s is None:
        study.warnings.append(f"{run.name} states no TR, so the spectrum is in cycles per volume.")
    if len(spiking := measures["spiking_volumes"]):
        study.warnings.append(
            f"{run.name}: the background spikes in volumes {', '.join(map(str, spiking[:10]))}"
            f"{' and others' * (len(spiking) > 10)} (counted from 0)."
        )
    return measures


def _channels(study: Study, high: Analysis) -> dict[str, Any]:
    labels = high.run.series.scan.channel_labels
    measures = channel_stability(high.extras, high.run.design)
    own = measures["own_percent_fluctuation"]
    study.warnings.extend(
        f"{high.run.name}: {describe_channel(index, labels)} is unstable. Its gain fluctuates by "
        f"{own[index]:.2g}%, against {np.median(own):.2g}% for the median channel."
        for index in measures["unstable"]
    )
    return {"labels": labels} | measures
