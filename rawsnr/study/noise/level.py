"""Scale a noise measurement to each series of a scan, and check it against their own samples."""

from dataclasses import replace

import numpy as np

from rawsnr.errors import require
from rawsnr.noise.floor import Floor, Spectra
from rawsnr.noise.model import EXACT, NoiseModel
from rawsnr.noise.spectrum import FLAT
from rawsnr.recon.gain_correction import check_factors, corrected_covariance
from rawsnr.recon.series import Series
from rawsnr.sampling.plan import Plan
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.lines import image_lines
from rawsnr.scan.model import Scan
from rawsnr.study.noise.tilt import with_checked_tilt
from rawsnr.warning import WarningKind, WarningLog

_VALUES = 2**19  # enough for 0.5% in power
_LEAST_LINES = _LEAST_SAMPLES = 12
# Filters are flat to here; further out, their shape is known less well than the level is wanted.
_PASS_BAND = 0.29
# Loading and temperature move the noise power by less than this between prescan and scan.
_LEVEL_TOLERANCE = 0.15
_ECHO_TOLERANCE = 0.03  # all of that cancels between echoes
_LOOSEST_CHECK = 0.06  # with a larger error, a third more noise power would pass as agreeing
_PLAUSIBLE = 32.0  # no two dwell times differ by more
_OTHER_CORRELATIONS = 0.1  # RMS; those of an array are 0.1 to 0.3


def with_noise(
    scan: Scan, plans: list[Plan], noise: NoiseModel | None, warnings: WarningLog
) -> list[Series]:
    check_factors(scan)
    if noise is None:
        return [Series(scan, plan) for plan in plans]
    noise = noise.matched(scan.name, scan.n_channels, scan.channel_labels)
    checked: list[tuple[Series, Spectra | None]] = []
    for plan in plans:
        series = scaled(scan, plan, noise, warnings)
        series, spectra, tilt_notes = with_checked_tilt(series, _spectra, warnings)
        if not checked:
            series = _with_level(_with_band(series, spectra, warnings), spectra, warnings)
        else:
            series = _like_first(series, spectra, *checked[0], warnings)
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
    spectra = _spectra(first) if plans[1:] else None
    return [first] + [
        _like_first(series, _spectra(series), first, spectra, warnings) for series in later
    ]


def scaled(scan: Scan, plan: Plan, noise: NoiseModel, warnings: WarningLog) -> Series:
    """The series with the noise that the headers imply."""
    known = 0 < plan.dwell_us < 1e5
    if not known and not noise.dwell_us:
        warnings.add(
            WarningKind.ASSUMED,
            f"{scan.name} states no dwell times; the noise is taken to share its.",
        )
    require(
        known == bool(noise.dwell_us),
        f"{noise.source} states no dwell time, so its noise cannot be scaled. Give --noise-dwell "
        "in µs."
        if known
        else f"{scan.name} states no dwell time, so noise cannot be scaled to it. Fill in the "
        "dwell time of its lines.",
    )
    covariance = noise.covariance * (noise.dwell_us / plan.dwell_us if known else 1)
    covariance = corrected_covariance(scan, covariance, noise.bandwidth, warnings)
    header, n_samples = scan.header, plan.sweeps.n_samples
    alike = n_samples == noise.line_samples and np.isclose(noise.dwell_us, plan.dwell_us)
    filtered = header.receiver_band or header.oversampling[0] > 1 or alike
    return Series(scan, plan, noise, covariance, _density(noise, n_samples, bool(filtered)))


def _density(noise: NoiseModel, n_samples: int, filtered: bool) -> np.ndarray:
    """Lines lose the filter's roll-off together with their oversampling."""
    return noise.density(n_samples) if filtered else np.full(n_samples, 1 / noise.bandwidth)


def _spectra(series: Series) -> Spectra | None:
    """Of frames spread over the slices and volumes."""
    plan, scan, sweeps = series.plan, series.scan, series.plan.sweeps
    kept = sweeps.first + np.flatnonzero(sweeps.width.all(axis=0))
    wanted = max(2 * _LEAST_LINES, _VALUES // (sweeps.n_samples * scan.n_channels))
    cells = len(plan.excitations), plan.n_volumes, len(plan.partitions)
    per_frame = np.diff(plan.excitations[0].frames.spans[0, 0]).max()
    count = min(-(-wanted // per_frame), int(np.prod(cells)))
    parts = []
    for place in ((np.arange(count) + 0.5) * np.prod(cells) / count).astype(int):
        excitation, volume, partition = np.unravel_index(place, cells)
        frames = plan.excitations[excitation].frames
        parts.append(frames.entries[slice(*frames.spans[volume, 0, partition])])
    lines = np.concatenate(parts)
    if len(lines) < _LEAST_LINES or len(kept) < _LEAST_SAMPLES or np.ptp(lines["corrected"] + 0):
        return None
    shape = scan.n_channels, sweeps.n_samples
    block = scan.store.fetch(lines["offset"], lines["corrected"], shape)
    samples = np.stack([block.line(index, *shape)[:, kept] for index in range(len(lines))])
    if not scan.header.turned:
        samples[lines["sweep"] % 2 == 1] = samples[lines["sweep"] % 2 == 1, :, ::-1]
    assert series.covariance is not None
    with np.errstate(all="ignore"):
        largest = np.abs(samples).max() / np.sqrt(series.covariance.real.max())
    if not 0 < largest < 1e12:
        return None
    noise, backward = series.noise, lines["sweep"] % 2 == 1
    is_tilted = noise is not None and noise.tilt is not None
    tilt = noise.tilt_over(len(kept), series.band_ratio) if noise and is_tilted else None
    return Spectra(samples, np.abs(lines["row"]), series.covariance, backward, tilt)


def _at(series: Series, spectra: Spectra) -> np.ndarray:
    assert series.density is not None
    own = np.fft.fftfreq(len(series.density))
    return np.interp(spectra.frequencies, own, series.density, period=1).clip(1e-3)


def _floor(series: Series, spectra: Spectra) -> Floor:
    density = _at(series, spectra)
    is_even = np.ptp(density) < 0.2 and series.scan.header.oversampling[0] == 1
    allowed = (np.abs(spectra.frequencies) <= _PASS_BAND) | is_even
    floor = spectra.floor(density, spectra.darkest(density, allowed))
    beyond = np.abs(np.abs(spectra.frequencies) - 0.3) <= 0.04
    if series.scan.header.oversampling[0] >= 2 and beyond.sum() > 2:
        # An object that fills the field of view can add noise of its own to every column there.
        margin = spectra.floor(density, spectra.darkest(density, beyond))
        return margin if floor.level > max(1, margin.level * (1.1 + 2 * margin.error)) else floor
    return floor


def _with_band(series: Series, spectra: Spectra | None, warnings: WarningLog) -> Series:
    """Without oversampling, only the lines can tell whether they still hold the filter's edge."""
    noise, scan, density = series.noise, series.scan, series.density
    assert noise is not None and density is not None
    if noise.bandwidth > FLAT or scan.header.oversampling[0] > 1:
        return series
    filtered, confirmed = bool(np.ptp(density)), None
    if spectra is not None:
        flat = np.full(len(spectra.frequencies), 1 / noise.bandwidth)
        rim = np.abs(spectra.frequencies) > 0.44
        edge, rest = (spectra.floor(flat, spectra.darkest(flat, own)) for own in (rim, ~rim))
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
    return replace(series, density=_density(noise, len(density), filtered), assumptions=(note,))


def _with_level(series: Series, spectra: Spectra | None, warnings: WarningLog) -> Series:
    noise, confirmed, scale = series.noise, None, 1.0
    assert noise is not None
    origin, dwell_us = noise.dwell_origin, noise.dwell_us
    if spectra is not None:
        floor = _floor(series, spectra)
        error = np.hypot(floor.error, (noise.n_samples * spectra.n_independent / 1.5) ** -0.5)
        if "too few" in noise.bandwidth_origin or noise.n_samples == EXACT:
            error = np.hypot(error, 0.01)
        agrees = abs(np.log(max(floor.level, 1e-12))) < _LEVEL_TOLERANCE + 5 * error
        # Signal can only raise the floor, so one that is too low needs no further proof.
        confirmed = True if agrees else False if floor.is_noise or floor.level < 1 else None
        confirmed = None if agrees and error > _LOOSEST_CHECK else confirmed
        fits = (floor.is_noise or floor.level < 1) and not _other_correlations(
            noise, spectra, floor
        )
        if (
            confirmed is False
            and fits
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
        elif floor.is_noise and not fits:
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


def _other_correlations(noise: NoiseModel, spectra: Spectra, floor: Floor) -> bool:
    differences = np.abs(floor.covariance / floor.level - spectra.correlation) ** 2
    chance = (1 / floor.n_values + 1.5 / noise.n_samples) * (2 + 20 / len(differences))
    return bool(differences.mean() > _OTHER_CORRELATIONS**2 + chance)


def _like_first(
    series: Series,
    spectra: Spectra | None,
    first: Series,
    of_first: Spectra | None,
    warnings: WarningLog,
) -> Series:
    """A later series takes what was found for the first, and its own dwell time if that differs."""
    noise, plan, stated = first.noise, series.plan, series.noise
    assert noise is not None and stated is not None and series.covariance is not None
    scale = noise.dwell_us / stated.dwell_us if stated.dwell_us else 1.0
    density = _density(noise, plan.sweeps.n_samples, bool(np.ptp(first.density)))  # type: ignore[arg-type]
    series = replace(series, noise=noise, density=density, assumptions=first.assumptions)
    confirmed, origin = None, "line headers"
    if spectra is not None and of_first is not None:
        pairs = (series, spectra), (first, of_first)
        if len(spectra.frequencies) == len(of_first.frequencies):
            shape, every = _at(series, spectra), np.abs(spectra.frequencies) < 0.45
            columns = np.intersect1d(spectra.darkest(shape, every), of_first.darkest(shape, every))
            mine, theirs = (
                each.floor(shape, columns) if len(columns) else _floor(s, each) for s, each in pairs
            )
        else:
            mine, theirs = (_floor(*pair) for pair in pairs)
        if mine.is_noise and theirs.is_noise:
            ratio, error = mine.level / theirs.level, np.hypot(mine.error, theirs.error)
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
