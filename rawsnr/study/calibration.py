"""Give each raw run its calibration, which alike runs share, and its frequency over time."""

import re
from dataclasses import replace

import numpy as np

from rawsnr.errors import require
from rawsnr.recon.calibration.calibrate import calibrate
from rawsnr.recon.epi.run_frequency import follow_frequency
from rawsnr.recon.series import Calibration, Series
from rawsnr.study.noise.level import with_noise
from rawsnr.study.noise.source import own_noise, with_overrides
from rawsnr.study.open_scan import open_series
from rawsnr.study.options import Options, Source, described
from rawsnr.study.run import Run
from rawsnr.warning import WarningKind, WarningLog


def calibrated(
    runs: list[Run], options: Options, warnings: WarningLog, first_calibrates: bool = False
) -> list[Run]:
    """The raw runs, each with its frequency over time and, if it needs one, its calibration.

    A calibration (kernels, virtual channels) is fitted on a donor: the --calibration scan, or else
    the brightest run of the same protocol. Separate kernels would give each run its own κ. With
    `first_calibrates`, the first run takes the place of the brightest.
    """
    for run in runs:
        _require_no_cartesian_options(run.series, options)
    runs = [_with_frequency(run, options, warnings) for run in runs]
    folded = [run for run in runs if run.series.plan.is_folded]
    if not folded:
        _require_no_unfolding_options(runs[0].name, options)
    to_calibrate = runs if options.virtual_channels else folded
    donors = _donors(to_calibrate[:1] if first_calibrates else to_calibrate, options, warnings)
    calibration_by_donor: dict[Series, Calibration] = {}
    calibrated_runs = []
    for run in runs:
        if run in to_calibrate:
            donor = _donor_for(run.series, donors, options)
            if donor not in calibration_by_donor:
                with_run_noise = _with_noise_of(donor, run.series)
                calibration_by_donor[donor] = calibrate(with_run_noise, options.workers, warnings)
            run = replace(run, source=replace(run.series, calibration=calibration_by_donor[donor]))
        calibrated_runs.append(run)
    if any(run.series.plan.bands > 1 for run in runs):
        warnings.add(
            WarningKind.MULTIBAND_UNPROVEN,
            "Multiband reconstruction has been checked in simulation only. Compare the images "
            "with the scanner's once.",
        )
    return calibrated_runs


def _require_no_cartesian_options(series: Series, options: Options) -> None:
    """Refuse, for a radial or spiral series, the options that only Cartesian lines can use."""
    if series.plan.coverage is None:
        return
    unfolded = "is gridded and not unfolded, however undersampled it is"
    for flag, is_given, reason in (
        ("unfold", options.unfold != "grappa", unfolded),
        ("regularization", options.regularization is not None, unfolded),
        ("trust-reference", options.trust_reference, unfolded),
        ("correct-frequency", options.correct_frequency, "is not corrected for off-resonance"),
        ("ghost", options.ghost != "fitted", "has no EPI ghost"),
    ):
        kind = series.plan.coverage.trajectory.kind
        require(
            not is_given, f"{series.name} is a {kind} scan, which {reason}. Leave out --{flag}."
        )


def _require_no_unfolding_options(name: str, options: Options) -> None:
    """Refuse the options of parallel imaging for the run `name`, which is not accelerated."""
    for flag, is_given in (
        ("calibration", options.calibration is not None and not options.virtual_channels),
        ("regularization", options.regularization is not None),
        ("unfold", options.unfold != "grappa"),
    ):
        require(not is_given, f"{name} is not accelerated. Leave out --{flag}.")


def _donors(runs: list[Run], options: Options, warnings: WarningLog) -> list[Series]:
    """The series to fit calibrations on: those of --calibration, or `runs`, brightest first."""
    if options.calibration is not None:
        return _calibration_series(options.calibration, options, warnings)
    if len(runs) > 1:  # a brightness costs the reading of a volume
        runs = sorted(runs, key=lambda run: -run.brightness)
    return [run.series for run in runs]


def _donor_for(series: Series, donors: list[Series], options: Options) -> Series:
    """The first of `donors` that can calibrate `series`. Refuses if there is none."""
    wanted = series if options.calibration is None else _before_split(series)
    donor = next((candidate for candidate in donors if candidate.can_calibrate(wanted)), series)
    require(
        donor in donors,
        f"{described(options.calibration or donors[0].name)} cannot calibrate {series.name}: they "
        "differ in grid, acceleration or channels. Give a run of the same protocol.",
    )
    return donor


def _before_split(series: Series) -> Series:
    """`series` without the "_set-N" that splitting its contrasts added to its name.

    A calibration scan's contrasts are not split, so this is the name to match there.
    """
    if series.scan.header.contrasts_in_turn == 1:
        return series
    suffix = re.sub(r"_set-\d+", "", series.plan.suffix)
    return replace(series, plan=replace(series.plan, suffix=suffix))


def _calibration_series(source: Source, options: Options, warnings: WarningLog) -> list[Series]:
    """Open the --calibration scan, and return its series.

    They get the noise that the scan would take as a run, so that its kernels are the same.
    """
    scan = options.open_calibration(source)
    opened = open_series(scan, replace(options, discard=None), warnings, split_contrasts=False)
    noise = None
    if options.noise is None and not options.estimate_noise:
        noise = own_noise(opened.scan, opened.no_rf_lines, False, WarningLog())
        noise = noise and with_overrides(noise, options, WarningLog())
    return [
        replace(series, counted=opened.membership(series.plan).counted(series.n_volumes))
        for series in with_noise(
            opened.scan, opened.plans, noise.model if noise else None, WarningLog()
        )
    ]


def _with_noise_of(donor: Series, series: Series) -> Series:
    """`donor` with the reconstruction choices of `series`, and its noise if the donor has none.

    An estimate's whitening bias is corrected, so the unfolding must then whiten with an estimate.
    """
    is_unlike = bool(series.noise and series.noise.is_estimated) and not (
        donor.noise and donor.noise.is_estimated
    )
    if (donor.covariance is not None and not is_unlike) or series.density is None:
        return replace(donor, choices=series.choices)
    density = np.resize(series.density, donor.plan.sweeps.n_samples)
    return replace(donor, covariance=series.covariance, density=density, choices=series.choices)


def _with_frequency(run: Run, options: Options, warnings: WarningLog) -> Run:
    """An EPI run with `frequency_hz` (volume,), its drift from the first volume that counts.

    Three slices are followed. With --correct-frequency all are, and the series keeps their drifts
    for the correction. A run that is not EPI is returned as it is.
    """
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
