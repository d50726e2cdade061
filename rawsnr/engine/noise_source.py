"""Which noise measurement serves a raw run, and the check of b against a no-RF run."""

from dataclasses import replace

import numpy as np

from rawsnr.engine.options import Options, Source
from rawsnr.engine.result import NoiseResult
from rawsnr.errors import RawSnrError, require
from rawsnr.io.detect import file_kind
from rawsnr.io.raw import open_scan
from rawsnr.noise.measure import NoiseMeasurement, measure_noise_file, measure_own_noise
from rawsnr.noise.model import load_noise
from rawsnr.recon.series import Series
from rawsnr.sampling.plan import lay_out
from rawsnr.scan.model import Scan
from rawsnr.scan.padding import without_padding

_B_TOLERANCE = 0.02


def read_noise(
    source: Source | NoiseResult, n_channels: int | None, warnings: list[str]
) -> NoiseMeasurement:
    if isinstance(source, NoiseResult):
        return source._measurement
    if not isinstance(source, Scan):
        kind = file_kind(source)
        require(
            kind != "image",
            f"{source} is a NIfTI image, which has no channels to measure. Raw runs need raw "
            "noise: a no-RF run, a file with noise lines, or a noise.npz.",
        )
        if kind == "npz":
            return NoiseMeasurement(load_noise(source))
        source = open_scan(source)
    source = without_padding(source)
    warnings += source.warnings
    return measure_noise_file(source, n_channels)


def own_noise(scan: Scan, required: bool, warnings: list[str]) -> NoiseMeasurement | None:
    try:
        measurement = measure_own_noise(scan)
        if measurement is not None:
            measurement.model.matched(scan.name, scan.n_channels, scan.channel_labels)
    except RawSnrError as error:
        if required:
            raise
        warnings.append(f"The file's own noise is not used. {error}")
        return None
    require(
        measurement or not required,
        f"{scan.name} has no noise lines, so its thermal noise is unknown. Give --noise with a "
        "no-RF run, a raw file with noise lines, or a noise.npz. `rawsnr recon` needs no noise.",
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
        series = Series.of(scan, lay_out(scan, "auto", "volumes", [])[0], measurement.model, [])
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
