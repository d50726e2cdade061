"""Which noise measurement serves a raw run, and the check of b against a no-RF run."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.io.detect import RAW_KINDS, file_kind
from rawsnr.noise.known import known_noise, read_matrix
from rawsnr.noise.measure import (
    HoldsNoise,
    NoiseMeasurement,
    lacks_named_noise,
    measure_no_rf_volumes,
    measure_noise_file,
    measure_own_noise,
)
from rawsnr.noise.model import load_noise
from rawsnr.recon.series import Series
from rawsnr.sampling.planning import make_plans
from rawsnr.scan.header import Header
from rawsnr.scan.model import Scan
from rawsnr.scan.padding import without_padding
from rawsnr.study.noise.estimated import (
    compare_with_measured,
    estimate_scan_noise,
    require_consent,
    require_no_overrides,
)
from rawsnr.study.noise.level import scaled, with_noise, with_own_estimate
from rawsnr.study.open_scan import OpenScan
from rawsnr.study.options import Options, Source
from rawsnr.warning import WarningKind, WarningLog

_B_TOLERANCE = 0.02


def read_noise(
    source: Source | HoldsNoise | np.ndarray,
    scan: Scan | None,
    options: Options,
    warnings: WarningLog,
) -> NoiseMeasurement:
    """Read what --noise gives: an earlier result, a covariance matrix, a noise.npz or a raw scan.

    `scan` is the run that the noise is for, if any. It supplies the header and the channel count.
    """
    if isinstance(source, HoldsNoise):
        return source._measurement
    header, dwell_us = scan.header if scan else Header(""), options.noise_dwell
    if isinstance(source, np.ndarray):
        return known_noise(source, "The noise matrix", dwell_us, header)
    if not isinstance(source, Scan):
        kind = file_kind(source)
        require(
            kind != "image",
            f"{source} is an image (NIfTI or the like), which has no channels to measure. Raw runs "
            "need raw noise: a no-RF run, a file with noise lines, or a noise.npz.",
        )
        if kind not in RAW_KINDS and (matrix_and_dwell := read_matrix(source)):
            return known_noise(
                matrix_and_dwell[0], str(source), dwell_us or matrix_and_dwell[1], header
            )
        if kind == "npz":
            return NoiseMeasurement(load_noise(source))
        source = options.open_aside(source)
    source = without_padding(source)
    warnings.extend(source.warning_records)
    return measure_noise_file(source, scan.n_channels if scan else None)


def own_noise(
    scan: Scan, no_rf_lines: np.ndarray, required: bool, warnings: WarningLog
) -> NoiseMeasurement | None:
    """The noise in a scan's noise lines, or else in its volumes without RF; None without either.

    `no_rf_lines` are the indices of those volumes' lines. Noise that is there but cannot be used is
    an error if it is `required`, and else a warning.
    """
    try:
        measurement = measure_own_noise(scan)
        if measurement is None and len(no_rf_lines):
            measurement = replace(measure_no_rf_volumes(scan, no_rf_lines), no_rf_run=None)
        if measurement is not None:
            measurement.model.matched(scan.name, scan.n_channels, scan.channel_labels)
    except RawSnrError as error:
        if required:
            raise RawSnrError(
                f"{error} Or take the noise from the image lines, with --estimate-noise."
            ) from None
        warnings.add(WarningKind.NOISE_QUALITY, f"The file's own noise is not used. {error}")
        return None
    if lacks_named_noise(scan) and (measurement or required):
        used = measurement.model.source if measurement else "An estimate from its image lines"
        warnings.add(
            WarningKind.NOISE_QUALITY,
            f"{scan.name} names measurement {scan.header.noise_id} as its noise dependency, which "
            f"the file does not hold. {used} is used instead; --noise takes the named one.",
        )
    return measurement


@dataclass(frozen=True, eq=False)
class ScanNoise:
    """The chosen series of a scan with their noise, and where that came from."""

    series: list[Series]
    measurement: NoiseMeasurement | None
    compared: dict[str, object] | None = None  # measured noise, if an estimate took its place


def noise_of_scan(
    command: str,
    opened: OpenScan,
    given: NoiseMeasurement | None,
    options: Options,
    is_needed: bool,
    warnings: WarningLog,
) -> ScanNoise:
    """The series of a scan that --series chooses, each with its noise.

    The noise is the `given` one, or else the file's own, or else an estimate from the image lines
    if `is_needed`. With --estimate-noise the estimate comes first, and is compared with the other.
    """
    scan, is_chosen = opened.scan, opened.is_chosen(options.series)
    must_estimate = options.estimate_noise and not (given and given.model.is_estimated)
    measured = given or own_noise(
        scan, opened.no_rf_lines, is_needed and not must_estimate, warnings
    )
    measured = measured and with_overrides(
        measured, options, WarningLog() if must_estimate else warnings
    )
    if not must_estimate and (measured or not is_needed):
        if measured and measured.model.is_estimated:
            require_consent(command, f"{measured.model.source} is an estimate", options)
        all_series = with_noise(scan, opened.plans, measured.model if measured else None, warnings)
        return ScanNoise(list(compress(all_series, is_chosen)), measured)
    require_consent(command, f"{scan.name} has no noise lines", options)
    if not measured:
        require_no_overrides(scan.name, options)
    plans = list(compress(opened.plans, is_chosen))
    estimate = estimate_scan_noise(opened, plans[0], options)
    warnings.extend(estimate.model.warnings)
    series = with_own_estimate(scan, plans, estimate.model, warnings)
    compared = compare_with_measured(series[0], measured.model, warnings) if measured else None
    return ScanNoise(series, estimate, compared)


def with_overrides(
    measurement: NoiseMeasurement, options: Options, warnings: WarningLog
) -> NoiseMeasurement:
    """`measurement` with --noise-dwell and --noise-bandwidth applied. Passes on its warnings."""
    warnings.extend(measurement.model.warnings)
    model = measurement.model.overridden(options.noise_dwell, options.noise_bandwidth)
    return replace(measurement, model=model)


def compare_b(measurement: NoiseMeasurement, warnings: WarningLog) -> tuple[float, float] | None:
    """The noise factor b of a no-RF run: (derived from its operator, measured on its images).

    Warns if they disagree. None if the noise is not from a no-RF run with a whole volume.
    """
    scan = measurement.no_rf_run
    if scan is None:
        return None
    try:
        series = scaled(
            scan,
            make_plans(scan, "auto", "volumes", WarningLog())[0],
            measurement.model,
            WarningLog(),
        )
    except RawSnrError:
        return None  # noise needs no whole volume
    measured, error = series.measure_b()
    if abs(np.log(measured / series.b)) > _B_TOLERANCE + 4 * error:
        warnings.add(
            WarningKind.NOISE_SCALE,
            f"{scan.name}: b is {measured:.3f} on its images, but {series.b:.3f} from the "
            "operator, so SNR₀ may be off by that ratio. Check --noise-dwell and "
            "--noise-bandwidth, and look for spikes and interference with `rawsnr noise`.",
        )
    return series.b, measured
