"""Which noise measurement serves a raw run, and the check of b against a no-RF run."""

from dataclasses import replace

import numpy as np

from rawsnr.engine.noise_level import scaled
from rawsnr.engine.options import Options, Source
from rawsnr.engine.result import NoiseResult
from rawsnr.errors import RawSnrError, require
from rawsnr.io.detect import RAW_KINDS, file_kind
from rawsnr.io.raw import read_headers, with_own_sequence
from rawsnr.noise.known import known_noise, read_matrix
from rawsnr.noise.measure import (
    NoiseMeasurement,
    lacks_named_noise,
    measure_no_rf_volumes,
    measure_noise_file,
    measure_own_noise,
)
from rawsnr.noise.model import load_noise
from rawsnr.sampling.plan import make_plans
from rawsnr.scan.header import Header
from rawsnr.scan.model import Scan
from rawsnr.scan.padding import without_padding

_B_TOLERANCE = 0.02


def read_noise(
    source: Source | NoiseResult | np.ndarray,
    scan: Scan | None,
    options: Options,
    warnings: list[str],
) -> NoiseMeasurement:
    """The noise that the user gave, for a scan if there is one."""
    if isinstance(source, NoiseResult):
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
        if kind not in RAW_KINDS and (found := read_matrix(source)):
            return known_noise(found[0], str(source), dwell_us or found[1], header)
        if kind == "npz":
            return NoiseMeasurement(load_noise(source))
        source = with_own_sequence(read_headers(source), options.seq, strict=False)
    source = without_padding(source)
    warnings += source.warnings
    return measure_noise_file(source, scan.n_channels if scan else None)


def own_noise(
    scan: Scan, no_rf_lines: np.ndarray, required: bool, warnings: list[str]
) -> NoiseMeasurement | None:
    """From the file's noise lines, or else from its volumes without RF."""
    try:
        measurement = measure_own_noise(scan)
        if measurement is None and len(no_rf_lines):
            measurement = replace(measure_no_rf_volumes(scan, no_rf_lines), no_rf_run=None)
        if measurement is not None:
            measurement.model.matched(scan.name, scan.n_channels, scan.channel_labels)
    except RawSnrError as error:
        if required:
            raise
        warnings.append(f"The file's own noise is not used. {error}")
        return None
    named = scan.header.noise_id if lacks_named_noise(scan) else ""
    require(
        measurement or not required,
        f"{scan.name} has no noise lines, so its thermal noise is unknown"
        + (f" (its header names measurement {named})" if named else "")
        + ". Give --noise with a no-RF run, a raw file with noise lines, or a noise.npz. `rawsnr "
        "recon` needs no noise.",
    )
    if measurement and named:
        warnings.append(
            f"{scan.name} names measurement {named} as its noise dependency, which the file does "
            f"not hold. {measurement.model.source} is used instead; --noise takes the named one."
        )
    return measurement


def with_overrides(
    measurement: NoiseMeasurement, options: Options, warnings: list[str]
) -> NoiseMeasurement:
    warnings += measurement.model.warnings
    model = measurement.model.overridden(options.noise_dwell, options.noise_bandwidth)
    return replace(measurement, model=model)


def compare_b(measurement: NoiseMeasurement, warnings: list[str]) -> tuple[float, float] | None:
    """b of a no-RF run: derived from its operator, and measured on its images."""
    scan = measurement.no_rf_run
    if scan is None:
        return None
    try:
        series = scaled(scan, make_plans(scan, "auto", "volumes", [])[0], measurement.model, [])
    except RawSnrError:
        return None  # noise needs no whole volume
    measured, error = series.measure_b()
    if abs(np.log(measured / series.b)) > _B_TOLERANCE + 4 * error:
        warnings.append(
            f"{scan.name}: b is {measured:.3f} on its images, but {series.b:.3f} from the "
            "operator, so SNR₀ may be off by that ratio. Check --noise-dwell and "
            "--noise-bandwidth, and look for spikes and interference with `rawsnr noise`."
        )
    return series.b, measured
