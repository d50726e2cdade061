"""Find the noise in a scan, check it and measure it."""

from dataclasses import dataclass

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.noise.band import describe_band
from rawsnr.noise.checks import channel_faults, interference, peak_bins, spiking_lines
from rawsnr.noise.covariance import noise_covariance
from rawsnr.noise.model import NoiseModel
from rawsnr.noise.spectrum import pooled, power_spectrum
from rawsnr.runtime.ahead import may_be_done_ahead
from rawsnr.scan.lines import image_lines, most_common, noise_lines
from rawsnr.scan.model import Scan
from rawsnr.warning import WarningKind, WarningLog

# 64 MB. With 32 channels that is 262,144 samples each, and an SD to 0.1%.
_MOST_VALUES = 2**23
_NOTABLE_SD_ERROR = 0.01
_LONG_LINE, _PIECE = 2048, 256  # samples


@dataclass(frozen=True, eq=False)
class NoiseMeasurement:
    model: NoiseModel
    spectrum: np.ndarray | None = None
    dead_channels: tuple[int, ...] = ()
    spiking_lines: int = 0
    interference_khz: tuple[float, ...] = ()
    no_rf_run: Scan | None = None


class HoldsNoise:
    """What `noise=` accepts from an earlier call: the result of `estimate_noise` is one."""

    _measurement: NoiseMeasurement


def lacks_named_noise(scan: Scan) -> bool:
    header = scan.header
    found = any(header.depends_on(other.header) for other in (*scan.companions, scan))
    return bool(header.noise_id) and not found


def find_noise_lines(scan: Scan, n_channels: int | None = None) -> tuple[Scan, np.ndarray] | None:
    """The measurement that holds a scan's own noise, and the lines.

    An earlier noise measurement wins over lines in the scan, which are often few. Lines with
    another channel count, such as the body coil's, serve only to explain the mismatch.
    """
    sources = [*scan.companions, scan]
    if lacks_named_noise(scan):  # another prescan may be from before the coil was moved
        sources = [scan, *scan.companions]
    found = [(source, noise_lines(source.lines)) for source in sources]
    found = [(source, lines) for source, lines in found if len(lines)]
    for source, lines in found:
        matching = lines[source.lines["channels"][lines] == (n_channels or scan.n_channels)]
        if len(matching):
            return source, matching
    for source, lines in found:
        channels = source.lines["channels"][lines]
        return source, lines[channels == channels.max()]
    return None


@may_be_done_ahead
def measure_own_noise(scan: Scan) -> NoiseMeasurement | None:
    found = find_noise_lines(scan)
    return _measure_noise_lines(scan, *found) if found else None


def measure_no_rf_volumes(scan: Scan, indices: np.ndarray) -> NoiseMeasurement:
    return _measure(scan, indices, f"{scan.name} (its no-RF volumes)", is_run=True)


def holds_only_signal(scan: Scan) -> bool:
    """Whether a scan has no noise lines and is no no-RF run, so that only an estimate is left."""
    imaging = image_lines(scan.lines)
    if not len(imaging) or scan.header.prescan or find_noise_lines(scan):
        return False
    imaging = _equally_shaped(scan, imaging[scan.lines["channels"][imaging] == scan.n_channels])
    return _excess_at_centre(scan, imaging) is not None


def measure_noise_file(scan: Scan, n_channels: int | None = None) -> NoiseMeasurement:
    """Noise from a no-RF run, or else from the noise lines of any raw file."""
    imaging = image_lines(scan.lines)
    found = find_noise_lines(scan, n_channels)
    if len(imaging) and not scan.header.prescan:
        imaging = _equally_shaped(scan, imaging[scan.lines["channels"][imaging] == scan.n_channels])
        excess = _excess_at_centre(scan, imaging)
        if excess is None:
            return _measure(scan, imaging, f"{scan.name} (no-RF run)", is_run=True)
        require(
            found,
            f"{scan.name} has no noise lines, and is not a no-RF run: it holds signal (the centre "
            f"of k-space has {excess:.3g} times the power of the rest). Use a run with the "
            "transmitter voltage at zero, or a file with noise lines; or let `rawsnr noise` "
            "estimate this scan's noise, and give its noise.npz.",
        )
    if found is None:
        raise RawSnrError(
            f"{scan.name} holds no noise lines and no image lines. Give another file."
        )
    return _measure_noise_lines(scan, *found)


def _measure_noise_lines(scan: Scan, source: Scan, lines: np.ndarray) -> NoiseMeasurement:
    where = "" if source is scan else f" of {source.header.protocol or 'another measurement'}"
    label = f"{scan.name} (noise lines{where})"
    return _measure(source, _equally_shaped(source, lines), label, is_run=False)


def _equally_shaped(scan: Scan, indices: np.ndarray) -> np.ndarray:
    samples = scan.lines["samples"][indices]
    indices = indices[samples == most_common(samples)]
    dwell = scan.lines["dwell_us"][indices]
    return indices[(dwell == dwell[0]) | np.isnan(dwell)]


def _spread(scan: Scan, indices: np.ndarray, most_values: int) -> np.ndarray:
    """As many of the lines as hold `most_values`, spread evenly over the scan."""
    first = scan.lines[indices[0]]
    count = max(1, most_values // (int(first["samples"]) * int(first["channels"])))
    return indices[np.linspace(0, len(indices) - 1, min(count, len(indices))).astype(int)]


def _read(scan: Scan, indices: np.ndarray, most_values: int) -> np.ndarray:
    """Samples of lines spread evenly over the scan, without those marked for discarding."""
    first, lines = scan.lines[indices[0]], scan.lines[indices[:4096]]
    kept = slice(
        int(lines["discard_pre"].max()),
        max(int(first["samples"]) - int(lines["discard_post"].max()), 0),
    )
    samples = scan.read(_spread(scan, indices, most_values))[..., kept]
    require(samples.shape[2] >= 4, f"{scan.name}: its lines are too short to measure noise.")
    with np.errstate(invalid="ignore"):
        floats = samples.view(np.float32)
        sane = max(-floats.min(), floats.max()) < 1e15
    require(
        sane,
        f"{scan.name}: its noise holds non-finite (NaN or infinite) or absurd samples. The file "
        "is damaged; export it again.",
    )
    return samples


def _excess_at_centre(scan: Scan, imaging: np.ndarray) -> float | None:
    """Power at the centre of k-space over that of the rest, if it is more than chance."""
    central = np.ones(len(imaging), bool)
    for counter in ("line", "partition"):
        values = scan.lines[counter][imaging].astype(int)
        centre = int(scan.lines[f"centre_{counter}"][imaging[0]]) or (values.max() + 1) // 2
        distance = np.abs(values - centre)
        central &= distance <= distance[central].min() + 1

    def power(indices: np.ndarray) -> np.ndarray:
        return (np.abs(_read(scan, indices, 2**20)).astype(float) ** 2).sum(axis=1)

    at_centre, typical = power(imaging[central]), power(imaging)
    level = np.median(
        typical.mean(axis=0)[np.argsort(typical.mean(axis=0))[: typical.shape[1] // 2 + 1]]
    )
    profile = np.convolve(at_centre.mean(axis=0), np.full(3, 1 / 3), "valid")
    chance = 1 + 7 / np.sqrt(len(at_centre)) + 4 / np.sqrt(len(typical))
    excess = profile.max() / max(level, 1e-60)
    return float(excess) if excess > max(chance, 1.5) else None


def _in_pieces(samples: np.ndarray) -> np.ndarray:
    """Long (line, channel, sample) lines as more lines of `_PIECE` samples."""
    n_lines, n_channels, n_samples = samples.shape
    pieces = samples[..., : n_samples // _PIECE * _PIECE].reshape(n_lines, n_channels, -1, _PIECE)
    return pieces.swapaxes(1, 2).reshape(-1, n_channels, _PIECE)


def _are_turned(samples: np.ndarray, backward: np.ndarray) -> bool:
    """Whether reversed lines show the mirror image of the forward lines' tilt, beyond chance.

    A run without signal has nothing else to tell how its reversed lines are stored.
    """
    if min(backward.sum(), (~backward).sum()) < 2:
        return False
    scores = []
    for polarity in (backward, ~backward):
        lines = samples[np.flatnonzero(polarity)[: max(2, 2**17 // samples[0].size)]]
        # A tilt gives the correlation of neighbouring samples an imaginary part.
        lagged = np.vecdot(lines[..., :-1], lines[..., 1:]).imag.sum(axis=1, dtype=float)
        scores.append(lagged.sum() / max(np.linalg.norm(lagged), 1e-300))
    return bool(scores[0] * scores[1] < 0 and abs(scores[0] - scores[1]) > 4 * np.sqrt(2))


def _measure(scan: Scan, indices: np.ndarray, source: str, is_run: bool) -> NoiseMeasurement:
    samples = _read(scan, indices, _MOST_VALUES)
    n_lines, n_channels, line_samples = samples.shape
    require(
        np.abs(samples[:: max(1, n_lines // 16)]).max() > 1e-17,
        f"{source}: every noise sample is zero. Give a measured noise scan with --noise.",
    )
    backward = scan.lines["reversed"][_spread(scan, indices, _MOST_VALUES)]
    if backward.any() and (scan.header.turned or _are_turned(samples, backward)):
        samples[backward] = samples[backward, :, ::-1]
    spiking, unit = spiking_lines(samples), "lines"
    if spiking.any() and line_samples >= _LONG_LINE:  # one spike must not cost all the noise
        samples, unit = _in_pieces(samples), f"stretches of {_PIECE} samples"
        spiking = spiking_lines(samples)
    require(
        spiking.mean() <= 0.5,
        f"{source} holds signal or continual spikes: {spiking.sum()} of {len(spiking)} {unit} "
        "have peaks far above the noise. Use a scan with the transmitter voltage at zero.",
    )
    warnings = WarningLog()
    if spiking.any():
        samples = samples[~spiking]
        warnings.add(
            WarningKind.LEFT_OUT,
            f"{source}: {spiking.sum()} of {len(spiking)} {unit} hold spikes, and are left out.",
        )
    n_samples = len(samples) * samples.shape[2]
    require(
        n_samples > n_channels,
        f"{source} has too few noise samples: {n_samples} cannot give the covariance of "
        f"{n_channels} channels. Give a no-RF run with --noise.",
    )
    covariance = noise_covariance(samples)
    require(covariance.real.max() > 1e-34, f"{source}: the noise is zero. Give a measured scan.")
    labels = scan.header.channel_labels if len(scan.header.channel_labels) == n_channels else ()
    dead = channel_faults(covariance, labels, source, warnings)
    dwell_us = float(str(scan.lines["dwell_us"][indices[0]]))  # 3.1, not 3.0999999
    dwell_us = dwell_us if 0 < dwell_us < 1e5 else 0.0
    spectrum, bin_error = power_spectrum(samples, covariance)
    disturbed = interference(spectrum, bin_error, len(samples))
    peaks = peak_bins(spectrum, disturbed)
    khz = (peaks - len(spectrum) // 2) / len(spectrum) * 1000 / (dwell_us or np.nan)
    if len(peaks):
        listed = ", ".join(f"{frequency:.1f}" for frequency in khz[:5])
        warnings.add(
            WarningKind.INTERFERENCE,
            f"{source}: narrow-band interference at {listed} kHz from the centre frequency. It "
            "counts as noise everywhere, although it shows in a few columns only.",
        )
    if (sd_error := 0.5 / np.sqrt(n_samples)) > _NOTABLE_SD_ERROR or n_samples < 100 * n_channels:
        warnings.add(
            WarningKind.FEW_NOISE_SAMPLES,
            f"{source}: only {n_samples} noise samples. SNR₀ is uncertain by {sd_error:.1%}, and "
            "combines that whiten overstate it by about "
            f"{n_channels / (n_samples - n_channels):.1%}. A no-RF run, given with --noise, does "
            "better.",
        )
    model = NoiseModel(
        covariance=covariance,
        labels=labels,
        dwell_us=dwell_us,
        n_samples=n_samples,
        line_samples=line_samples,
        source=source,
        dwell_origin="the run's own readout" if is_run else scan.header.noise_dwell_origin,
        warnings=tuple(warnings),
        dwell_assumed=scan.header.noise_dwell_assumed and not is_run,
        **describe_band(spectrum, bin_error, scan.header, disturbed)._asdict(),
    )
    if len(spectrum) >= _LONG_LINE:  # single bins would show only their scatter
        spectrum = pooled(spectrum, len(spectrum) // _PIECE)
    n_spiking, run = int(spiking.sum()), scan if is_run else None
    return NoiseMeasurement(model, spectrum, tuple(dead), n_spiking, tuple(khz.tolist()), run)
