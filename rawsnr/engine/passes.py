"""From opened runs to their statistics, with realignment and the checks that all share."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from rawsnr.combine.methods import BUILT_IN
from rawsnr.engine.courses import record_course
from rawsnr.engine.run_checks import check_analysis
from rawsnr.engine.run_maps import Analysis
from rawsnr.engine.streaming import stream
from rawsnr.engine.unit import Wanted
from rawsnr.recon.calibration.calibrate import calibrate
from rawsnr.recon.calibration.reference_scans import single_band
from rawsnr.recon.options import Reconstruction
from rawsnr.stats.design import Design
from rawsnr.study.run import Run
from rawsnr.study.study import Study
from rawsnr.warning import WarningLog

_PREVIEW_VOLUMES = 4


def analyse(study: Study, wanted: Wanted | Callable[[Run], Wanted]) -> list[Analysis]:
    """Stream every run of the study, realigned if asked, and return their analyses in order.

    `wanted` says what to compute, for all runs or as a function of the run. Each analysis is
    checked, and its time course recorded.
    """
    wanted_by_run = [wanted(run) if callable(wanted) else wanted for run in study.runs]
    pairs = list(zip(study.runs, wanted_by_run, strict=True))
    if study.options.realign:
        analyses = _analyse_realigned(study, pairs)
    else:
        analyses = [_stream(study, run, run_wanted) for run, run_wanted in pairs]
    for analysis in analyses:
        check_analysis(study, analysis)
        record_course(study, analysis)
    return analyses


def preview(study: Study, run: Run, n_volumes: int = _PREVIEW_VOLUMES) -> Analysis:
    """A quick analysis of a raw run's first `n_volumes` that count, by root sum of squares."""
    short_run = replace(run, design=Design.polynomial(run.design.volumes[:n_volumes], 0))
    return stream(
        short_run,
        BUILT_IN["rss"],
        Wanted(),
        study.options.workers,
        WarningLog(),
        "Finding the object",
    )


def single_band_image(study: Study, run: Run) -> np.ndarray:
    """The root-sum-of-squares image (read, phase, slice) of a multiband run's reference."""
    bands, workers = run.series.calibration.bands, study.options.workers
    series = replace(
        single_band(run.series, bands), choices=Reconstruction(filter=study.options.filter)
    )
    series = replace(series, calibration=calibrate(series, workers, WarningLog(), bands))
    return preview(study, Run(series, Design.polynomial(np.arange(1), 0), run.number)).raw["mean"]


def brightest_run(study: Study) -> Run:
    runs = study.runs
    return max(runs, key=lambda run: run.brightness) if len(runs) > 1 else runs[0]


def _stream(study: Study, run: Run, wanted: Wanted) -> Analysis:
    """One pass over a run with the study's combine method, under a progress label of its name."""
    stage = Path(run.name).name + run.suffix.replace("_", " ")
    return stream(run, study.method, wanted, study.options.workers, study.warnings, stage)


def _analyse_realigned(study: Study, pairs: list[tuple[Run, Wanted]]) -> list[Analysis]:
    """Analyse each (run, wanted) after realigning it to the brightest run's first volume.

    The motion also becomes a confound. The analyses come back in the order of `pairs`.
    """
    from rawsnr.engine import realignment

    brightest = brightest_run(study)
    analyses: dict[Run, Analysis] = {}
    for run, wanted in sorted(pairs, key=lambda pair: pair[0] is not brightest):
        # Channel covariances need the motion as a confound, and so a pass of their own.
        needs_two_passes = wanted.inspect is not None or study.method.may_use_covariance
        if needs_two_passes:
            first_pass = replace(study, method=BUILT_IN["rss"])
            analysis = _stream(first_pass, run, Wanted(thermal=False, series=True))
        else:
            analysis = _stream(study, run, replace(wanted, series=True))
        if run is brightest:
            reference = np.nan_to_num(analysis.volume(0))
        motion = realignment.estimate(study, analysis, reference, brightest)
        moved = realignment.with_motion_confounds(study, run, motion)
        if needs_two_passes:
            analysis = _stream(study, moved, replace(wanted, series=True))
        analysis = realignment.apply(study, replace(analysis, run=moved), motion, wanted.squares)
        analyses[run] = analysis if wanted.series else replace(analysis, series=None)
    return [analyses[run] for run, _ in pairs]
