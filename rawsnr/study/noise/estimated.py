"""Noise from a scan's own image lines: when it is taken, and how it compares with other noise."""

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.noise.estimate.measure import NoEstimate, estimate_from_lines
from rawsnr.noise.measure import NoiseMeasurement
from rawsnr.noise.model import NoiseModel
from rawsnr.recon.series import Series
from rawsnr.sampling.plan import Plan
from rawsnr.study.noise.level import scaled
from rawsnr.study.open_scan import OpenScan
from rawsnr.study.options import Options
from rawsnr.warning import WarningKind, WarningLog

MEASURED_SOURCES = "--noise with a no-RF run, a raw file with noise lines, or a noise.npz"
# Loading and temperature move the noise SD by less than this between a prescan and its scan.
_USUAL_CHANGE = 0.05


def estimate_scan_noise(opened: OpenScan, plan: Plan, options: Options) -> NoiseMeasurement:
    """The noise in the image lines of one of a scan's series, or an error that says why not."""
    scan = opened.scan
    try:
        volumes = opened.membership(plan).counted(plan.n_volumes)
        return estimate_from_lines(scan, plan, volumes if len(volumes) else np.arange(1))
    except NoEstimate as reason:
        opening = scan.name if options.estimate_noise else f"{scan.name} has no noise lines, and"
        opening += ":" * options.estimate_noise
        raise RawSnrError(
            f"{opening} its noise cannot be estimated from its own samples, because {reason}. Give "
            f"{MEASURED_SOURCES}{', without --estimate-noise' * options.estimate_noise}."
        ) from None


def require_no_overrides(name: str, options: Options) -> None:
    """An estimate is made at the image lines' own dwell time and bandwidth."""
    for flag, value in (("dwell", options.noise_dwell), ("bandwidth", options.noise_bandwidth)):
        require(
            value is None,
            f"--noise-{flag} describes noise lines, and {name} has none: its noise is estimated "
            "from its image lines. Leave the option out, or add --noise.",
        )


def require_consent(command: str, lack: str, options: Options) -> None:
    """`kappa` and `pnc` test models against Ψ₀, so an estimate must be asked for."""
    require(
        options.estimate_noise or command not in ("kappa", "pnc"),
        f"{lack}, and `{command}` takes the noise covariance as ground truth. Give "
        f"{MEASURED_SOURCES}; or add --estimate-noise to accept an estimate from the image lines.",
    )


def compare_with_measured(
    series: Series, measured: NoiseModel, warnings: WarningLog
) -> dict[str, object]:
    """The summary of measured noise, with how a series' estimated noise relates to it."""
    scan, estimate = series.scan, series.noise
    assert estimate is not None and estimate.estimate_uncertainty is not None
    measured = measured.matched(scan.name, scan.n_channels, scan.channel_labels)
    other = scaled(scan, series.plan, measured, WarningLog())
    sd_ratio = float(np.sqrt(_central_power(series) / _central_power(other)))
    error = np.hypot(estimate.estimate_uncertainty, measured.uncertainty)
    if abs(np.log(sd_ratio)) > _USUAL_CHANGE + 3 * error:
        cause = "that it is from the same coil and gain"
        if measured.dwell_us:
            cause += (
                f"; a dwell time of {measured.dwell_us * sd_ratio**2:.3g} µs in place of "
                f"{measured.dwell_us:g} µs would explain it"
            )
        warnings.add(
            WarningKind.NOISE_SCALE,
            f"{scan.name}: the estimated noise SD is {sd_ratio:.2f} times that of "
            f"{measured.source}. The estimate is used. Before you use the other, check {cause}.",
        )
    return measured.summary() | {
        "b": other.b,
        "estimated_over_measured_sd": sd_ratio,
        "implied_dwell_us": measured.dwell_us * sd_ratio**2 or None,
    }


def _central_power(series: Series) -> float:
    """The channels' total noise power at the centre of the band, where no filter acts."""
    assert series.covariance is not None and series.density is not None
    return float(series.covariance.trace().real * series.density[0])
