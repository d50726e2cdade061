"""`rawsnr noise`: the thermal noise of the channels."""

from dataclasses import dataclass

import numpy as np

from rawsnr.errors import require
from rawsnr.io.detect import RAW_KINDS, file_kind
from rawsnr.noise.measure import holds_only_signal
from rawsnr.option import narrowed, takes
from rawsnr.scan.model import Scan
from rawsnr.study.contents import Contents
from rawsnr.study.noise.source import compare_b, noise_of_scan, read_noise, with_overrides
from rawsnr.study.open_scan import open_series
from rawsnr.study.options import NoiseScale, Opening, Options, Source, described, recorded
from rawsnr.workflows.result import NoiseResult


@dataclass(frozen=True, eq=False)
class NoiseSettings(NoiseScale, Opening):
    scan: Source
    """FILE: A TWIX or ISMRMRD file."""


@takes(NoiseSettings)
def estimate_noise(settings: NoiseSettings) -> NoiseResult:
    """Ψ₀ and the receiver's bandwidth: from a no-RF run, from noise lines, or from image lines."""
    scan, options = settings.scan, narrowed(settings, Options)
    contents = Contents("noise", [described(scan)], recorded(settings))
    if isinstance(scan, Scan) or file_kind(scan) in RAW_KINDS:
        scan = settings.open(scan)
    else:
        require(not settings.assume, f"{scan} is no raw scan. Leave out --assume.")
    warnings, compared = contents.warnings, None
    if isinstance(scan, Scan) and (options.estimate_noise or holds_only_signal(scan)):
        noise = noise_of_scan(
            "noise", open_series(scan, options, warnings), None, options, True, warnings
        )
        assert noise.measurement is not None
        measurement, compared = noise.measurement, noise.compared
    else:
        require(
            not options.estimate_noise,
            f"{scan} is no raw scan, so it has no image lines. Leave out --estimate-noise.",
        )
        measurement = with_overrides(read_noise(scan, None, options, warnings), options, warnings)
    model = measurement.model
    derived, measured = compare_b(measurement, warnings) or (None, None)
    contents.entries["noise"] = model.summary() | {
        "b": derived,
        "b_measured": measured,
        "measured": compared,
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
