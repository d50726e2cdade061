"""Give each raw run its calibration, which alike runs share, and its frequency over time."""

import re
from dataclasses import replace

import numpy as np

from rawsnr.errors import require
from rawsnr.recon.calibration.calibrate import calibrate
from rawsnr.recon.epi.run_frequency import follow_frequency
from rawsnr.recon.series import Calibration, Series
from rawsnr.study.noise.level import with_noise
from rawsnr.study.noise.source import own_noise
from rawsnr.study.open_scan import open_series
from rawsnr.study.options import Options, Source, described
from rawsnr.study.run import Run
from rawsnr.warning import WarningKind, WarningLog


def calibrated(runs: list[Run], options: Options, warnings: WarningLog) -> list[Run]:
    """Separate kernels would give each run its own κ, so alike runs take the brightest's."""
    runs = [_with_frequency(run, options, warnings) for run in runs]
    folded = [run for run in runs if run.series.plan.is_folded]
    for flag, is_given in (
        ("calibration", options.calibration is not None and not options.virtual_channels),
        ("regularization", options.regularization is not None),
        ("unfold", options.unfold != "grappa"),
    ):
        require(folded or not is_given, f"{runs[0].name} is not accelerated. Leave out --{flag}.")
    needy = runs if options.virtual_channels else folded
    if options.calibration is not None:
        donors = _given_donors(options.calibration, options, warnings)
    else:
        donors = [
            run.series
            for run in (sorted(needy, key=lambda run: -run.brightness) if len(needy) > 1 else needy)
        ]
    found: dict[Series, Calibration] = {}
    shared = []
    for run in runs:
        if run in needy:
            series = run.series
            wanted = series if options.calibration is None else _before_split(series)
            donor = next((each for each in donors if each.can_calibrate(wanted)), series)
            require(
                donor in donors,
                f"{described(options.calibration)} cannot calibrate {run.name}: they differ in "
                "grid, acceleration or channels. Give a run of the same protocol.",
            )
            if donor not in found:
                found[donor] = calibrate(_with_noise_of(donor, series), options.workers, warnings)
            run = replace(run, source=replace(series, calibration=found[donor]))
        shared.append(run)
    if any(run.series.plan.bands > 1 for run in runs):
        warnings.add(
            WarningKind.MULTIBAND_UNPROVEN,
            "Multiband reconstruction has been checked in simulation only. Compare the images "
            "with the scanner's once.",
        )
    return shared


def _before_split(series: Series) -> Series:
    """Under the name that it has in a calibration run, whose contrasts stay together."""
    if series.scan.header.contrasts_in_turn == 1:
        return series
    suffix = re.sub(r"_set-\d+", "", series.plan.suffix)
    return replace(series, plan=replace(series.plan, suffix=suffix))


def _given_donors(source: Source, options: Options, warnings: WarningLog) -> list[Series]:
    """With the noise that the run would take itself, so that its kernel is the same."""
    scan = options.open_calibration(source)
    opened = open_series(scan, replace(options, discard=None), warnings, split_contrasts=False)
    noise = (
        None
        if options.noise is not None
        else own_noise(opened.scan, opened.no_rf_lines, False, WarningLog())
    )
    return [
        replace(each, counted=opened.membership(each.plan).counted(each.n_volumes))
        for each in with_noise(
            opened.scan, opened.plans, noise.model if noise else None, WarningLog()
        )
    ]


def _with_noise_of(donor: Series, series: Series) -> Series:
    if donor.covariance is not None or series.density is None:
        return replace(donor, choices=series.choices)
    density = np.resize(series.density, donor.plan.sweeps.n_samples)
    return replace(donor, covariance=series.covariance, density=density, choices=series.choices)


def _with_frequency(run: Run, options: Options, warnings: WarningLog) -> Run:
    series, plan = run.series, run.series.plan
    if not plan.is_epi:
        require(
            not options.correct_frequency, f"{run.name} is not EPI. Leave out --correct-frequency."
        )
        return run
    series, hertz = follow_frequency(series, int(run.design.volumes[0]), options.correct_frequency)
    if options.correct_frequency and plan.excitations[0].frames.shots is None:
        warnings.add(
            WarningKind.METHOD_LIMIT,
            f"{run.name} has no navigators, so its frequency is read from the phase along each "
            "train. The correction also takes out motion along the phase axis.",
        )
    return replace(run, source=series, frequency_hz=hertz)
