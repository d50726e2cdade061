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
from rawsnr.study.element_checks import check_elements
from rawsnr.study.foreign_volumes import Membership, image_levels, sort_volumes
from rawsnr.study.ghost_reference import with_ghost_source
from rawsnr.study.image_runs import open_image_run
from rawsnr.study.noise.source import compare_b, noise_of_scan, read_noise
from rawsnr.study.open_scan import OpenScan, open_series
from rawsnr.study.options import FileOrArray, Options, Source, described, listed, recorded
from rawsnr.study.remaining_ghost import with_remaining_ghosts
from rawsnr.study.run import Run, make_design
from rawsnr.study.stated_facts import facts_of_runs, image_as_stated
from rawsnr.warning import WarningLog

_OpenedFile = Sequence[tuple[Series | ImageSeries, Membership]]  # the series of one file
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
    """What a command works on: its opened runs, its options, and the `contents` so far."""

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
        """The name of a run's motion table, with the run's number if there are several files."""
        return "motion" + (run.label if len(self.contents.inputs) > 1 else run.suffix)

    def require_one_series_each(self) -> None:
        """Refuse a file that gave several series, such as echoes."""
        for run in self.runs:
            names = [other.suffix[1:] for other in self.runs if other.number == run.number]
            require(
                len(names) == 1,
                f"{run.name} holds several series ({', '.join(names)}), and this command takes "
                "one. Choose it with --series.",
            )

    def require_channel_images(self, what: str) -> None:
        """Refuse SENSE, which leaves no channel images. `what` names the thing that needs them."""
        require(
            not (self.is_raw and self.runs[0].series.is_combined),
            f"{what} needs channel images, and --unfold sense gives one combined image. Use "
            "--unfold grappa.",
        )

    def require_one_grid(self) -> None:
        """Refuse runs that differ in their voxel grid."""
        first = self.runs[0]
        for run in self.runs[1:]:
            require(
                run.grid.matches(first.grid),
                f"{first.name} and {run.name} are on different grids ({first.grid.describe()}; "
                f"{run.grid.describe()}). Give runs of one protocol and slice position.",
            )

    def require_alike_channels(self) -> None:
        """Refuse raw runs whose channel images the same weights cannot combine."""
        first = self.runs[0].series
        for series in (run.series for run in self.runs[1:]):
            require(
                list(series.channel_labels) == list(first.channel_labels)
                and series.n_channels == first.n_channels
                and series.plan.is_folded == first.plan.is_folded,
                f"{first.name} and {series.name} differ in their channels, the order of those, or "
                "their acceleration. Give runs of one protocol and coil.",
            )

    def require_volumes(self, least_dof: int = 5) -> None:
        """Refuse a run that its regressors leave fewer than `least_dof` degrees of freedom."""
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
    first_calibrates: bool = False,
    **changes: object,
) -> Study:
    """Open a command's `inputs` as runs, each with its noise, design and calibration.

    A file gives one run for each of its series. `settings` are the command's options, and `changes`
    replace some of them. With `needs_noise`, a raw scan without a noise measurement gets an
    estimate. With `accepts_nifti`, the inputs may be image runs instead. With `first_calibrates`,
    all runs get the unfolding and the virtual channels of the first.
    """
    options = narrowed(settings, Options, **changes)
    require(inputs, f"`{command}` needs a run. Give at least one file.")
    method = resolve(options.combine)
    contents = Contents(command, described(list(inputs)), recorded(settings), jobs=options.jobs)
    confounds = _confounds_by_file(options, len(inputs))
    is_image = [not isinstance(source, Scan) and file_kind(source) == "image" for source in inputs]
    if accepts_nifti and any(is_image):
        _require_all_images(contents.inputs, is_image)
        _require_no_raw_options(options, method)
        files = _open_images(options, contents)
    else:
        needs_noise = needs_noise or method.needs_noise or bool(options.virtual_channels)
        files = _open_raw(inputs, options, needs_noise, contents)
    runs = _make_runs(files, confounds, options, contents.warnings)
    if isinstance(runs[0].source, Series):
        check_elements(runs, contents.warnings)
        runs = calibrated(runs, options, contents.warnings, first_calibrates)
        runs = with_remaining_ghosts(runs, options)
        method = for_combined_images(method, runs[0].series)
    contents.entries["runs"] = [run.summary() for run in runs]
    return Study(options, method, runs, contents)


def _confounds_by_file(options: Options, n_files: int) -> list[FileOrArray | None]:
    """The confounds of each input file: one each from --confounds, or None for all."""
    confounds = listed(options.confounds)
    require(
        len(confounds) in (0, n_files),
        f"There are {len(confounds)} confound files for {n_files} runs. Give --confounds "
        "once for each run, in the runs' order.",
    )
    return confounds or [None] * n_files


def _require_all_images(names: list[str], is_image: list[bool]) -> None:
    """Refuse a mixture of image runs and raw ones."""
    if not all(is_image):
        raise RawSnrError(
            f"{names[is_image.index(True)]} is a NIfTI image, but "
            f"{names[is_image.index(False)]} is not. Give all runs in one form."
        )


def _make_runs(
    files: list[_OpenedFile],
    confounds: list[FileOrArray | None],
    options: Options,
    warnings: WarningLog,
) -> list[Run]:
    """A `Run` for every series of every file, with the file's number and confounds."""
    runs = []
    for number, (file, file_confounds) in enumerate(zip(files, confounds, strict=True), 1):
        for series, membership in file:
            design = make_design(series, membership, options, file_confounds, warnings)
            runs.append(Run(series, design, number, membership))
    return runs


def _require_no_raw_options(options: Options, method: Method) -> None:
    """Refuse any option that has a meaning for raw data only."""
    given = [name for name in _RAW_ONLY if getattr(options, name) is not None]
    defaults = vars(Reconstruction())
    given += [name for name, default in defaults.items() if getattr(options, name) != default]
    if options.estimate_noise:
        given.append("estimate_noise")
    if method.name != "rss":
        given.append("combine")
    if given:
        flag = "--" + given[0].replace("_", "-")
        raise RawSnrError(f"{flag} applies to raw runs, not NIfTI. Leave it out.")


def _open_images(options: Options, contents: Contents) -> list[_OpenedFile]:
    """Open each input as one image series, with the stated facts and the volumes that count."""
    warnings = contents.warnings
    images = [open_image_run(name, warnings) for name in contents.inputs]
    facts_by_run = facts_of_runs(options.facts, contents.command, images, None)
    files: list[_OpenedFile] = []
    for name, image, facts in zip(contents.inputs, images, facts_by_run, strict=True):
        with_stated_facts = image_as_stated(image, facts, warnings)
        levels, is_noise = image_levels(image)
        membership = sort_volumes(name, levels, is_noise, options.discard, warnings)
        files.append([(with_stated_facts, membership)])
    return files


def _open_raw(
    inputs: Sequence[Source], options: Options, needs_noise: bool, contents: Contents
) -> list[_OpenedFile]:
    """Open each raw input as its series, with their noise and the volumes that count.

    The noise is also recorded in `contents`.
    """
    warnings = contents.warnings
    opened_scans = _open_scans(inputs, options, contents)
    given_noise = None
    if options.noise is not None:
        given_noise = read_noise(options.noise, opened_scans[0].scan, options, warnings)
    files: list[_OpenedFile] = []
    for opened in opened_scans:
        scan = opened.scan
        require(
            options.channels in (None, scan.n_channels),
            f"{scan.name} has {scan.n_channels} channels, not {options.channels}. Leave out "
            "--channels, which is for NIfTI runs.",
        )
        noise = noise_of_scan(contents.command, opened, given_noise, options, needs_noise, warnings)
        all_series = [_configured(series, opened, options, warnings) for series in noise.series]
        files.append([(series, opened.membership(series.plan)) for series in all_series])
        if noise.measurement and _belongs_in_summary(noise.measurement, contents):
            _record_noise(contents, noise.measurement, all_series[0])
            contents.entries["noise"]["measured"] = noise.compared
    return files


def _open_scans(inputs: Sequence[Source], options: Options, contents: Contents) -> list[OpenScan]:
    """Read each raw input, give it its share of the stated facts, and plan its series."""
    scans = [options.read(source) for source in inputs]
    facts_by_run = facts_of_runs(options.facts, contents.command, scans, options.repeats)
    return [
        open_series(with_facts(scan, facts), options, contents.warnings)
        for scan, facts in zip(scans, facts_by_run, strict=True)
    ]


def _configured(series: Series, opened: OpenScan, options: Options, warnings: WarningLog) -> Series:
    """`series` with the reconstruction options, the volumes that count and its ghost's source."""
    counted = opened.membership(series.plan).counted(series.n_volumes)
    series = replace(series, choices=narrowed(options, Reconstruction), counted=counted)
    return with_ghost_source(series, options, warnings)


def _belongs_in_summary(noise: NoiseMeasurement, contents: Contents) -> bool:
    """The summary states one noise: the first estimate, as the least certain, or else the first."""
    recorded_noise = contents.entries.get("noise")
    return not recorded_noise or (noise.model.is_estimated and not recorded_noise["estimated"])


def _record_noise(contents: Contents, noise: NoiseMeasurement, series: Series) -> None:
    """Put the noise of `series` into the summary, and its covariance among the result's arrays.

    The b that a no-RF run measures is stated only if that run has the series' protocol.
    """
    assert series.noise is not None
    derived_b, measured_b = compare_b(noise, contents.warnings) or (np.nan, np.nan)
    same_protocol = abs(derived_b / series.b - 1) < 0.005
    contents.arrays["noise_covariance"] = series.noise.covariance
    contents.entries["noise"] = series.noise.summary() | {
        "b": series.b,
        "b_measured": measured_b if same_protocol else None,
        "imaging_dwell_us": series.plan.dwell_us,
        "labels": series.noise.labels,
    }
