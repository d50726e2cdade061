"""`rawsnr noise`: the thermal noise of the channels."""

from typing import Any

import numpy as np

from rawsnr.engine.noise_source import compare_b, read_noise, with_overrides
from rawsnr.engine.options import NOISE, Options, Source, described
from rawsnr.engine.result import Contents, NoiseResult
from rawsnr.io.detect import RAW_KINDS, file_kind
from rawsnr.scan.model import Scan


def estimate_noise(scan: Source, **options: Any) -> NoiseResult:
    """Ψ₀ and the receiver's bandwidth, from a no-RF run or from a file's noise lines.

    Parameters
    ----------
    scan : path or Scan
    **options
        `noise_dwell`, `noise_bandwidth` and `measurement`.
    """
    settings = Options.parse(options, (*NOISE, "measurement", "seq"))
    contents = Contents("noise", [described(scan)], settings.summary())
    if not isinstance(scan, Scan) and file_kind(scan) in RAW_KINDS:
        scan = settings.open(scan)
    warnings = contents.warnings
    measurement = with_overrides(read_noise(scan, None, settings, warnings), settings, warnings)
    model = measurement.model
    derived, measured = compare_b(measurement, warnings) or (None, None)
    contents.entries["noise"] = model.summary() | {
        "b": derived,
        "b_measured": measured,
        "labels": model.labels,
        "channel_sd": np.sqrt(model.covariance.diagonal().real / 2),
        "dead_channels": measurement.dead_channels,
        "spiking_lines": measurement.spiking_lines,
        "interference_khz": measurement.interference_khz,
    }
    contents.arrays["noise_covariance"] = model.covariance
    if measurement.spectrum is not None:
        contents.arrays["noise_spectrum"] = measurement.spectrum
    contents.writers["noise.npz"] = model.save
    return NoiseResult(contents, measurement)
