"""Scale a noise measurement to each series of a scan, and have their own lines check it."""

from dataclasses import replace

import numpy as np

from rawsnr.errors import require
from rawsnr.noise.floor import Spectra
from rawsnr.noise.model import NoiseModel
from rawsnr.recon.gain_correction import check_factors, corrected_covariance
from rawsnr.recon.series import Series
from rawsnr.sampling.plan import Plan
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.lines import image_lines
from rawsnr.scan.model import Scan
from rawsnr.study.noise.level_checks import like_first_series, with_checked_band, with_checked_level
from rawsnr.study.noise.line_spectra import (
    line_spectra,
    readout_density,
)
from rawsnr.study.noise.tilt import with_checked_tilt
from rawsnr.warning import WarningKind, WarningLog


def with_noise(
    scan: Scan, plans: list[Plan], noise: NoiseModel | None, warnings: WarningLog
) -> list[Series]:
    """A `Series` for each of `plans`, with `noise` scaled to it and checked against its lines.

    The first series settles the noise's level and its shape along the readout, and later ones are
    compared with the first. With `noise` None, the series have no noise.
    """
    check_factors(scan)
    if noise is None:
        return [Series(scan, plan) for plan in plans]
    noise = noise.matched(scan.name, scan.n_channels, scan.channel_labels)
    checked: list[tuple[Series, Spectra | None]] = []
    for plan in plans:
        series = scaled(scan, plan, noise, warnings)
        series, spectra, tilt_notes = with_checked_tilt(series, line_spectra, warnings)
        if not checked:
            series = with_checked_level(
                with_checked_band(series, spectra, warnings), spectra, warnings
            )
        else:
            series = like_first_series(series, spectra, *checked[0], warnings)
        if tilt_notes and not checked:
            series = replace(series, assumptions=(*series.assumptions, *tilt_notes))
        checked.append((series, None if checked else spectra))
    return [series for series, _ in checked]


def with_own_estimate(
    scan: Scan, plans: list[Plan], noise: NoiseModel, warnings: WarningLog
) -> list[Series]:
    """As `with_noise`, for noise that was estimated from the image lines of the first series."""
    check_factors(scan)
    covariance = noise.covariance
    if not scan.lines["corrected"][image_lines(scan.lines)].all():  # else it was measured with them
        covariance = corrected_covariance(scan, covariance, noise.bandwidth, warnings)

    def unchecked(plan: Plan) -> Series:
        is_timed = noise.dwell_us and 0 < plan.dwell_us < 1e5
        scale = noise.dwell_us / plan.dwell_us if is_timed else 1
        return Series(scan, plan, noise, covariance * scale, noise.density(plan.sweeps.n_samples))

    notes = (
        Assumption("noise source", noise.source, "independent parts of them agree", True),
        Assumption("noise bandwidth", noise.bandwidth, noise.bandwidth_origin, True),
    )
    first, later = replace(unchecked(plans[0]), assumptions=notes), map(unchecked, plans[1:])
    spectra = line_spectra(first) if plans[1:] else None
    return [first] + [
        like_first_series(series, line_spectra(series), first, spectra, warnings)
        for series in later
    ]


def scaled(scan: Scan, plan: Plan, noise: NoiseModel, warnings: WarningLog) -> Series:
    """The series `plan` with the noise that the headers imply, not yet checked against its lines.

    The covariance is scaled by the ratio of the dwell times, and by any gain correction.
    """
    has_dwell = 0 < plan.dwell_us < 1e5
    if not has_dwell and not noise.dwell_us:
        warnings.add(
            WarningKind.ASSUMED,
            f"{scan.name} states no dwell times; the noise is taken to share its.",
        )
    require(
        has_dwell == bool(noise.dwell_us),
        f"{noise.source} states no dwell time, so its noise cannot be scaled. Give --noise-dwell "
        "in µs."
        if has_dwell
        else f"{scan.name} states no dwell time, so noise cannot be scaled to it. Fill in the "
        "dwell time of its lines.",
    )
    covariance = noise.covariance * (noise.dwell_us / plan.dwell_us if has_dwell else 1)
    covariance = corrected_covariance(scan, covariance, noise.bandwidth, warnings)
    header, n_samples = scan.header, plan.sweeps.n_samples
    same_readout = n_samples == noise.line_samples and np.isclose(noise.dwell_us, plan.dwell_us)
    filtered = header.receiver_band or header.oversampling[0] > 1 or same_readout
    return Series(scan, plan, noise, covariance, readout_density(noise, n_samples, bool(filtered)))
