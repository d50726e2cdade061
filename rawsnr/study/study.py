"""Open the runs that a workflow was given, each with its noise and its design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rawsnr.combine.methods import Method, for_combined_images, resolve
from rawsnr.errors import RawSnrError, require
from rawsnr.io.detect import file_kind
from rawsnr.io.images.series import ImageSeries
from rawsnr.noise.measure import NoiseMeasurement
from rawsnr.option import narrowed
from rawsnr.recon.options import Reconstruction
from rawsnr.recon.series import Series
from rawsnr.scan.model import Scan, with_facts
from rawsnr.study.calibration import calibrated
from rawsnr.study.contents import Contents
from rawsnr.study.foreign_volumes import Membership, image_levels, sort_volumes
from rawsnr.study.ghost_reference import with_ghost_source
from rawsnr.study.image_runs import open_image_run
from rawsnr.study.noise.source import compare_b, noise_of_scan, read_noise
from rawsnr.study.open_scan import open_series
from rawsnr.study.options import Options, Source, described, listed, recorded
from rawsnr.study.remaining_ghost import with_remaining_ghosts
from rawsnr.study.run import Run, make_design
from rawsnr.study.stated_facts import facts_of_runs, image_as_stated
from rawsnr.warning import WarningLog

_Opened = Sequence[tuple[Series | ImageSeries, Membership]]  # the series of one file
_RAW_ONLY = (
    "noise_dwell",
    "noise_bandwidth",
    "measurement",
    "repeats",
    "series",
    "calibration",
    "seq",
    "ghost_reference",
)


@dataclass(frozen=True, eq=False)
class Study:
    options: Options
    method: Method
    runs: list[Run]
    contents: Contents

    @property
    def warnings(self) -> WarningLog:
        return self.contents.warnings

    @property
    def is_raw(self) -> bool:
        return isinstance(self.runs[0].source, Series)

    def motion_name(self, run: Run) -> str:
        return "motion" + (run.label if len(self.contents.inputs) > 1 else run.suffix)

    def require_one_series_each(self) -> None:
        for run in self.runs:
            names = [other.suffix[1:] for other in self.runs if other.number == run.number]
            require(
                len(names) == 1,
                f"{run.name} holds several series ({', '.join(names)}), and this command takes "
                "one. Choose it with --series.",
            )

    def require_channel_images(self, what: str) -> None:
        require(
            not (self.is_raw and self.runs[0].series.is_combined),
            f"{what} needs channel images, and --unfold sense gives one combined image. Use "
            "--unfold grappa.",
        )

    def require_one_grid(self) -> None:
        first = self.runs[0]
        for run in self.runs[1:]:
            require(
                run.grid.matches(first.grid),
                f"{first.name} and {run.name} are on different grids ({first.grid.describe()}; "
                f"{run.grid.describe()}). Give runs of one protocol and slice position.",
            )

    def require_volumes(self, least_dof: int = 5) -> None:
        for run in self.runs:
            regressors = run.design.regressors.shape[1] + 6 * self.options.realign
            require(
                run.design.dof - 6 * self.options.realign >= least_dof,
                f"{run.name} has too few volumes: {run.design.n_volumes} are kept, and a variance "
                f"over time needs at least {regressors + least_dof} with these settings. Give a "
                "longer run; 100 volumes or more are usual.",
            )


def open_study(
    command: str,
    inputs: Sequence[Source],
    settings: object,
    *,
    needs_noise: bool = True,
    accepts_nifti: bool = False,
    **changes: object,
) -> Study:
    """`settings` are a command's own; `changes` replace those of them that the engine takes."""
    options = narrowed(settings, Options, **changes)
    require(inputs, f"`{command}` needs a run. Give at least one file.")
    method = resolve(options.combine)
    contents = Contents(command, described(list(inputs)), recorded(settings))
    confounds = listed(options.confounds)
    require(
        len(confounds) in (0, len(inputs)),
        f"There are {len(confounds)} confound files for {len(inputs)} runs. Give --confounds "
        "once for each run, in the runs' order.",
    )
    is_nifti = [not isinstance(each, Scan) and file_kind(each) == "image" for each in inputs]
    if accepts_nifti and any(is_nifti):
        if not all(is_nifti):
            raise RawSnrError(
                f"{contents.inputs[is_nifti.index(True)]} is a NIfTI image, but "
                f"{contents.inputs[is_nifti.index(False)]} is not. Give all runs in one form."
            )
        _require_no_raw_options(options, method)
        sources = _open_images(options, contents)
    else:
        sources = _open_raw(
            inputs,
            options,
            needs_noise or method.needs_noise or bool(options.virtual_channels),
            contents,
        )
    runs = []
    for number, (series, confound) in enumerate(
        zip(sources, confounds or [None] * len(inputs), strict=True), 1
    ):
        runs += [
            Run(
                each,
                make_design(each, members, options, confound, contents.warnings),
                number,
                members,
            )
            for each, members in series
        ]
    if isinstance(runs[0].source, Series):
        runs = with_remaining_ghosts(calibrated(runs, options, contents.warnings), options)
        method = for_combined_images(method, runs[0].series)
    contents.entries["runs"] = [run.summary() for run in runs]
    return Study(options, method, runs, contents)


def _require_no_raw_options(options: Options, method: Method) -> None:
    given = [name for name in _RAW_ONLY if getattr(options, name) is not None]
    given += [
        name for name, value in vars(Reconstruction()).items() if getattr(options, name) != value
    ]
    given += ["estimate_noise"] * options.estimate_noise
    for name in given + ["combine"] * (method.name != "rss"):
        flag = "--" + name.replace("_", "-")
        raise RawSnrError(f"{flag} applies to raw runs, not NIfTI. Leave it out.")


def _open_images(options: Options, contents: Contents) -> list[_Opened]:
    warnings, facts = contents.warnings, options.facts
    images = [open_image_run(name, warnings) for name in contents.inputs]
    stated = facts_of_runs(facts, contents.command, images, None)
    return [
        [
            (
                image_as_stated(image, of_run, warnings),
                sort_volumes(name, *image_levels(image), options.discard, warnings),
            )
        ]
        for name, image, of_run in zip(contents.inputs, images, stated, strict=True)
    ]


def _open_raw(
    inputs: Sequence[Source], options: Options, needs_noise: bool, contents: Contents
) -> list[_Opened]:
    warnings = contents.warnings
    runs = [options.read(source) for source in inputs]
    stated = facts_of_runs(options.facts, contents.command, runs, options.repeats)
    scans = [open_series(scan, options, warnings) for scan in map(with_facts, runs, stated)]
    shared = None
    if options.noise is not None:
        shared = read_noise(options.noise, scans[0].scan, options, warnings)
    sources: list[_Opened] = []
    for opened in scans:
        scan = opened.scan
        require(
            options.channels in (None, scan.n_channels),
            f"{scan.name} has {scan.n_channels} channels, not {options.channels}. Leave out "
            "--channels, which is for NIfTI runs.",
        )
        noise = noise_of_scan(contents.command, opened, shared, options, needs_noise, warnings)
        series = [
            with_ghost_source(
                replace(
                    each,
                    choices=narrowed(options, Reconstruction),
                    counted=opened.membership(each.plan).counted(each.n_volumes),
                ),
                options,
                warnings,
            )
            for each in noise.series
        ]
        sources.append([(each, opened.membership(each.plan)) for each in series])
        # An estimate is the least certain source, so the summary states it before any other.
        known = contents.entries.get("noise")
        if noise.measurement and (
            not known or (noise.measurement.model.is_estimated and not known["estimated"])
        ):
            _record_noise(contents, noise.measurement, series[0])
            contents.entries["noise"]["measured"] = noise.compared
    return sources


def _record_noise(contents: Contents, noise: NoiseMeasurement, series: Series) -> None:
    assert series.noise is not None
    derived, measured = compare_b(noise, contents.warnings) or (np.nan, np.nan)
    same_protocol = abs(derived / series.b - 1) < 0.005
    contents.arrays["noise_covariance"] = series.noise.covariance
    contents.entries["noise"] = series.noise.summary() | {
        "b": series.b,
        "b_measured": measured if same_protocol else None,
        "imaging_dwell_us": series.plan.dwell_us,
        "labels": series.noise.labels,
    }
