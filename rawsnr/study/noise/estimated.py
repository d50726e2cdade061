"""Noise from a scan's own image lines: when it is taken, and how it compares with other noise."""

import numpy as np

from rawsnr.errors import RawSnrError, require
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
    """Estimate the noise from the image lines of the series `plan`, or say why that fails."""
    # It imports SciPy, which would add half to the start-up of every other run.
    from rawsnr.noise.estimate.measure import NoEstimate, estimate_from_lines

    scan = opened.scan
    try:
        volumes = opened.membership(plan).counted(plan.n_volumes)
        return estimate_from_lines(scan, plan, volumes if len(volumes) else np.arange(1))
    except NoEstimate as reason:
        if options.estimate_noise:
            opening, ending = f"{scan.name}:", ", without --estimate-noise"
        else:
            opening, ending = f"{scan.name} has no noise lines, and", ""
        raise RawSnrError(
            f"{opening} its noise cannot be estimated from its own samples, because {reason}. Give "
            f"{MEASURED_SOURCES}{ending}."
        ) from None


def require_no_overrides(name: str, options: Options) -> None:
    """Refuse --noise-dwell and --noise-bandwidth: an estimate has those of the image lines."""
    for flag, value in (("dwell", options.noise_dwell), ("bandwidth", options.noise_bandwidth)):
        require(
            value is None,
            f"--noise-{flag} describes noise lines, and {name} has none: its noise is estimated "
            "from its image lines. Leave the option out, or add --noise.",
        )


def require_consent(command: str, lack: str, options: Options) -> None:
    """Refuse estimated noise in `kappa` and `pnc`, unless --estimate-noise asks for it.

    These commands test models against the noise covariance. `lack` opens the error message.
    """
    require(
        options.estimate_noise or command not in ("kappa", "pnc"),
        f"{lack}, and `{command}` takes the noise covariance as ground truth. Give "
        f"{MEASURED_SOURCES}; or add --estimate-noise to accept an estimate from the image lines.",
    )


def compare_with_measured(
    series: Series, measured: NoiseModel, warnings: WarningLog
) -> dict[str, object]:
    """The summary of `measured` noise, with the ratio of the SD that `series` estimated to its SD.

    Warns if the two differ by more than loading, temperature and their uncertainties explain.
    """
    scan, estimate = series.scan, series.noise
    assert estimate is not None and estimate.estimate_uncertainty is not None
    measured = measured.matched(scan.name, scan.n_channels, scan.channel_labels)
    with_measured = scaled(scan, series.plan, measured, WarningLog())
    sd_ratio = float(np.sqrt(_central_power(series) / _central_power(with_measured)))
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
        "b": with_measured.b,
        "estimated_over_measured_sd": sd_ratio,
        "implied_dwell_us": measured.dwell_us * sd_ratio**2 or None,
    }


def _central_power(series: Series) -> float:
    """The channels' total noise power at the centre of the band, where no filter acts."""
    assert series.covariance is not None and series.density is not None
    return float(series.covariance.trace().real * series.density[0])
