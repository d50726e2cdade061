"""The noise floor of magnitude images, from a no-RF NIfTI run."""

import os
from dataclasses import replace

import numpy as np
from scipy import ndimage

from rawsnr.engine.run_maps import Analysis, ratio
from rawsnr.engine.streaming import stream_volumes
from rawsnr.errors import RawSnrError, require
from rawsnr.io.detect import file_kind
from rawsnr.io.images.series import ImageSeries, open_image
from rawsnr.scan.header import MAX_CHANNELS
from rawsnr.stats.design import Design
from rawsnr.study.image_runs import require_magnitude
from rawsnr.study.run import Run
from rawsnr.study.study import Study
from rawsnr.warning import WarningKind

_MOST_CONTRAST = 30.0  # in power; GRAPPA's g-factor alone can give 10
_SMOOTHING_VOXELS = (1.5, 1.5, 0)


def measure_floor(study: Study) -> dict[str, np.ndarray]:
    """P and Q, the mean and variance of M² without signal; empty without `--noise`."""
    if study.is_raw or study.options.noise is None:
        return {}
    image = _open(study)
    run = Run(image, Design.polynomial(np.arange(image.n_volumes), 0), 0)
    maps = stream_volumes(run, image.volumes(), True, study.options.workers, "No-RF run").raw
    power, spread = maps["mean_square"], maps["square_variance"]
    used = power > 0  # scanners blank some edge rows
    require(used.sum() >= 64, f"{image.name} is zero throughout. Give the measured no-RF images.")

    def by_slice(values: np.ndarray) -> np.ndarray:
        return ratio(np.where(used, values, 0).sum(axis=(0, 1)), used.sum(axis=(0, 1)))

    def smoothed(values: np.ndarray) -> np.ndarray:
        parts = np.where(used, values, 0), used.astype(float)
        return ratio(*(ndimage.gaussian_filter(part, _SMOOTHING_VOXELS) for part in parts))

    in_space = by_slice((power - by_slice(power)) ** 2)
    if image.n_volumes == 1:
        spread = np.broadcast_to(in_space, power.shape)
    _require_no_signal(study, image.name, smoothed(power)[used], smoothed(spread)[used])
    # Acceleration and intensity filters make the floor vary across the image.
    is_even = np.nansum(in_space) < 1.5 * np.nansum(by_slice(spread)) / image.n_volumes
    floor, variance = map(by_slice if is_even else smoothed, (power, spread))
    if not is_even:
        study.warnings.add(
            WarningKind.NOISE_QUALITY,
            f"{image.name}: the noise is uneven, as after GRAPPA or an intensity filter. σ′₀ stays "
            "one number per slice, so κ takes up that pattern.",
        )
    _check_rounding(study, image, float(np.median(spread[used] / (4 * power[used]))))
    channels = study.options.channels
    study.contents.entries["noise"] = {
        "source": f"{image.name} (no-RF images)",
        "channels": channels,
        "samples": int(used.sum()) * image.n_volumes,
        **dict.fromkeys(("dwell_us", "bandwidth", "b", "mean_correlation")),
        "estimated": False,
        "uncertainty": None,
        "apparent_sd": channels and np.sqrt(power[used].mean() / (2 * channels)),
    }
    shape = power.shape
    return {
        "floor": np.broadcast_to(floor, shape),
        "floor_variance": np.broadcast_to(variance, shape),
    }


def with_floor(analyses: list[Analysis], floor: dict[str, np.ndarray]) -> list[Analysis]:
    return [replace(analysis, raw=analysis.raw | floor) for analysis in analyses]


def _open(study: Study) -> ImageSeries:
    path, run = study.options.noise, study.runs[0]
    if not isinstance(path, str | os.PathLike) or file_kind(path) != "image":
        raise RawSnrError(
            f"{run.name} is a NIfTI image, so --noise must be one too: the no-RF run, "
            "reconstructed and scaled in the same way."
        )
    image = require_magnitude(open_image(path), study.warnings)
    require(
        image.grid.shape == run.grid.shape,
        f"{image.name} and {run.name} are on different grids ({image.grid.describe()}; "
        f"{run.grid.describe()}). Give a no-RF run of the same protocol.",
    )
    return image


def _require_no_signal(study: Study, name: str, power: np.ndarray, spread: np.ndarray) -> None:
    """Noise from n channels has P²/Q ≤ n, and signal raises it."""
    channels = study.options.channels
    bright = power >= np.percentile(power, 80)
    steadiness = np.mean(power[bright] ** 2) / max(np.mean(spread[bright]), 1e-300)
    contrast = np.percentile(power, 98) / np.percentile(power, 10)
    require(
        steadiness < 1.5 * (channels or MAX_CHANNELS) and contrast < _MOST_CONTRAST,
        f"{name} holds signal, or is not the root sum of squares of {channels or 'any number of'} "
        "channels. Give a run with the transmitter voltage at zero, and check --channels.",
    )


def _check_rounding(study: Study, image: ImageSeries, variance: float) -> None:
    step = image.step
    if step**2 / 12 > 0.02 * variance:
        study.warnings.add(
            WarningKind.ROUNDED,
            f"{image.name} is stored as integers whose step ({step:.3g}) is not small beside the "
            f"noise SD ({variance**0.5:.3g}). Rounding biases every variance; raise the scale.",
        )
