"""Check a series' predicted noise against its lines: in shape, in level, and between echoes."""

from dataclasses import replace

import numpy as np

from rawsnr.noise.floor import Floor, Spectra
from rawsnr.noise.model import EXACT, NoiseModel
from rawsnr.noise.spectrum import FLAT
from rawsnr.recon.series import Series
from rawsnr.scan.assumption import Assumption
from rawsnr.study.noise.line_spectra import (
    density_at_frequencies,
    noise_floor,
    readout_density,
)
from rawsnr.warning import WarningKind, WarningLog

# Loading and temperature move the noise power by less than this between prescan and scan.
_LEVEL_TOLERANCE = 0.15
_ECHO_TOLERANCE = 0.03  # all of that cancels between echoes
_LOOSEST_CHECK = 0.06  # with a larger error, a third more noise power would pass as agreeing
_PLAUSIBLE = 32.0  # no two dwell times differ by more
_OTHER_CORRELATIONS = 0.1  # RMS; those of an array are 0.1 to 0.3


def with_checked_band(series: Series, spectra: Spectra | None, warnings: WarningLog) -> Series:
    """`series` with its noise density along the readout as its lines show it: filtered, or even.

    Only a series without oversampling is in doubt: its lines may or may not still hold the edge of
    the receiver's filter. Where they cannot tell, the header's reading stands.
    """
    noise, scan, density = series.noise, series.scan, series.density
    assert noise is not None and density is not None
    if noise.bandwidth > FLAT or scan.header.oversampling[0] > 1:
        return series
    filtered, confirmed = bool(np.ptp(density)), None
    if spectra is not None:
        flat = np.full(len(spectra.frequencies), 1 / noise.bandwidth)
        rim = np.abs(spectra.frequencies) > 0.44
        edge, rest = (
            spectra.floor(flat, spectra.darkest(flat, columns)) for columns in (rim, ~rim)
        )
        inner = spectra.floor(flat, spectra.darkest(flat, np.abs(spectra.frequencies) < 0.38))
        # The filter leaves a third of the power or less at the rim.
        if edge.level < 0.55 * min(1, inner.level):
            filtered, confirmed = True, True
        elif edge.is_noise and rest.is_noise and edge.level > 0.75 * max(rest.level, 1):
            filtered, confirmed = False, True
    if not filtered and not confirmed and scan.header.siemens:
        warnings.add(
            WarningKind.NOISE_SCALE,
            f"{scan.name} has no readout oversampling, but its noise shows the receiver's filter. "
            "The oversampling is taken to have been removed, with a dwell time that matches the "
            "samples' scale. If it was never there, SNR₀ is too low in the outer half of the "
            "readout.",
        )
    value = "falls off toward the edges" if filtered else "even"
    note = Assumption(
        "noise along the readout",
        value,
        "the image lines" if confirmed else "the header",
        confirmed,
    )
    return replace(
        series, density=readout_density(noise, len(density), filtered), assumptions=(note,)
    )


def with_checked_level(series: Series, spectra: Spectra | None, warnings: WarningLog) -> Series:
    """`series` with its noise level checked against the background of its lines, and on record.

    If they disagree and the noise's dwell time was only assumed, the lines' level is taken. Any
    other disagreement is warned of.
    """
    noise, confirmed, scale = series.noise, None, 1.0
    assert noise is not None
    origin, dwell_us = noise.dwell_origin, noise.dwell_us
    if spectra is not None:
        floor = noise_floor(series, spectra)
        confirmed = _level_agrees(noise, spectra, floor)
        has_expected_correlations = (
            floor.is_noise or floor.level < 1
        ) and not _correlations_differ(noise, spectra, floor)
        if (
            confirmed is False
            and has_expected_correlations
            and noise.dwell_assumed
            and 1 / _PLAUSIBLE < floor.level < _PLAUSIBLE
        ):
            scale, origin = floor.level, "measured on the image lines"
            dwell_us, confirmed = dwell_us * scale, floor.is_noise or None
            doubt = "holds some signal too, so SNR₀ may still be low"
            doubt = f"knows SNR₀ to {floor.error / 2:.1%}" if floor.is_noise else doubt
            warnings.add(
                WarningKind.CORRECTED,
                f"{series.name}: its image lines have {scale:.2f} times the noise power that the "
                f"assumed dwell time of the noise ({noise.dwell_us:g} µs) gives. Their own level "
                f"is used, which {doubt}. --noise-dwell overrides it.",
            )
        elif confirmed is False:
            verdict = "is too high" if floor.level > 1 else "is probably too low"
            warnings.add(
                WarningKind.NOISE_SCALE,
                f"{series.name}: its background has {floor.level:.2g} times the measured noise "
                f"power, so SNR₀ {verdict}. Check that the noise is from the same coil and gain, "
                "and its dwell time (--noise-dwell).",
            )
        elif floor.is_noise and not has_expected_correlations:
            confirmed = False
            warnings.add(
                WarningKind.NOISE_SCALE,
                f"{series.name}: the channels of its own noise differ in level or correlation "
                f"from those of {noise.source}, so SNR₀ is off. Check the coil, the order of the "
                "channels, and that a given matrix is E[n nᴴ] and not its conjugate.",
            )
    assert series.covariance is not None
    measured = noise.bandwidth_origin.startswith("measured")
    notes = (
        Assumption("noise source", noise.source, "the file or --noise", confirmed),
        Assumption("noise dwell time (µs)", dwell_us or None, origin, confirmed),
        Assumption("noise bandwidth", noise.bandwidth, noise.bandwidth_origin, measured or None),
    )
    return replace(
        series,
        noise=replace(noise, dwell_us=dwell_us, dwell_origin=origin),
        covariance=series.covariance * scale,
        assumptions=(*notes, *series.assumptions),
    )


def _level_agrees(noise: NoiseModel, spectra: Spectra, floor: Floor) -> bool | None:
    """Whether the lines' `floor` is at the level that `noise` predicts; None if it cannot tell."""
    error = np.hypot(floor.error, (noise.n_samples * spectra.n_independent / 1.5) ** -0.5)
    if "too few" in noise.bandwidth_origin or noise.n_samples == EXACT:
        error = np.hypot(error, 0.01)
    if abs(np.log(max(floor.level, 1e-12))) < _LEVEL_TOLERANCE + 5 * error:
        return None if error > _LOOSEST_CHECK else True
    # Signal can only raise the floor, so one that is too low needs no further proof.
    return False if floor.is_noise or floor.level < 1 else None


def _correlations_differ(noise: NoiseModel, spectra: Spectra, floor: Floor) -> bool:
    """Whether the channels' covariance in the lines' `floor` differs from `noise` beyond chance."""
    differences = np.abs(floor.covariance / floor.level - spectra.correlation) ** 2
    chance = (1 / floor.n_values + 1.5 / noise.n_samples) * (2 + 20 / len(differences))
    return bool(differences.mean() > _OTHER_CORRELATIONS**2 + chance)


def like_first_series(
    series: Series,
    spectra: Spectra | None,
    first: Series,
    first_spectra: Spectra | None,
    warnings: WarningLog,
) -> Series:
    """A later series with the noise that was settled for the `first`, checked against its lines.

    If its background differs from the first's by more than their dwell times explain, its stated
    dwell time is taken to be wrong, and is corrected with a warning.
    """
    noise, plan, stated_noise = first.noise, series.plan, series.noise
    assert noise is not None and stated_noise is not None and series.covariance is not None
    scale = noise.dwell_us / stated_noise.dwell_us if stated_noise.dwell_us else 1.0
    density = readout_density(noise, plan.sweeps.n_samples, bool(np.ptp(first.density)))  # type: ignore[arg-type]
    series = replace(series, noise=noise, density=density, assumptions=first.assumptions)
    confirmed, origin = None, "line headers"
    if spectra is not None and first_spectra is not None:
        floor, first_floor = _comparable_floors(series, spectra, first, first_spectra)
        if floor.is_noise and first_floor.is_noise:
            ratio, error = floor.level / first_floor.level, np.hypot(floor.error, first_floor.error)
            confirmed = True
            if abs(np.log(ratio)) > _ECHO_TOLERANCE + 4.5 * error:
                scale, origin = scale * ratio, "measured on its noise, beside the first series'"
                plan = replace(plan, dwell_us=float(f"{plan.dwell_us / ratio:.3g}"))
                warnings.add(
                    WarningKind.CORRECTED,
                    f"{series.name}: {plan.suffix[1:]} has {ratio:.2f} times the noise power "
                    f"that its stated dwell time ({series.plan.dwell_us:g} µs) gives, as when a "
                    f"converter copies the first echo's. {plan.dwell_us:g} µs is used, which "
                    f"knows its SNR₀ to {error / 2:.1%}.",
                )
    if confirmed is None and series.scan.header.one_dwell_for_all and "_echo" in plan.suffix:
        warnings.add(
            WarningKind.ASSUMED,
            f"{series.name}: the converter gives every echo the first one's dwell time, and the "
            "samples cannot confirm it. If the echoes' bandwidths differ, use the TWIX file.",
        )
    note = Assumption("dwell time (µs)", plan.dwell_us, origin, confirmed)
    assert series.covariance is not None
    covariance, notes = series.covariance * scale, (*series.assumptions, note)
    return replace(series, plan=plan, covariance=covariance, assumptions=notes)


def _comparable_floors(
    series: Series, spectra: Spectra, first: Series, first_spectra: Spectra
) -> tuple[Floor, Floor]:
    """The noise floors of `series` and `first`, on the columns that are dark in both if any are."""
    if len(spectra.frequencies) == len(first_spectra.frequencies):
        density, allowed = (
            density_at_frequencies(series, spectra),
            np.abs(spectra.frequencies) < 0.45,
        )
        columns = np.intersect1d(
            spectra.darkest(density, allowed), first_spectra.darkest(density, allowed)
        )
        if len(columns):
            return spectra.floor(density, columns), first_spectra.floor(density, columns)
    return noise_floor(series, spectra), noise_floor(first, first_spectra)
