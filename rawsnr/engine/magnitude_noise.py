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
    """The maps `floor` and `floor_variance` (read, phase, slice), from the no-RF images of --noise.

    They are the mean and variance of the squared magnitude without signal: one value for each slice
    if the noise is even, and else smoothed. The noise is also recorded in the summary. For raw
    runs, or without --noise, the result is empty.
    """
    if study.is_raw or study.options.noise is None:
        return {}
    image = _open_no_rf_images(study)
    run = Run(image, Design.polynomial(np.arange(image.n_volumes), 0), 0)
    maps = stream_volumes(run, image.volumes(), True, study.options.workers, "No-RF run").raw
    power, power_variance = maps["mean_square"], maps["square_variance"]
    is_used = power > 0  # scanners blank some edge rows
    require(
        is_used.sum() >= 64, f"{image.name} is zero throughout. Give the measured no-RF images."
    )

    def by_slice(values: np.ndarray) -> np.ndarray:
        """The mean (slice,) of a map over each slice's used voxels."""
        return ratio(np.where(is_used, values, 0).sum(axis=(0, 1)), is_used.sum(axis=(0, 1)))

    def smoothed(values: np.ndarray) -> np.ndarray:
        """A map smoothed within its slices, from the used voxels alone."""
        parts = np.where(is_used, values, 0), is_used.astype(float)
        return ratio(*(ndimage.gaussian_filter(part, _SMOOTHING_VOXELS) for part in parts))

    spatial_variance = by_slice((power - by_slice(power)) ** 2)
    if image.n_volumes == 1:
        power_variance = np.broadcast_to(spatial_variance, power.shape)
    _require_no_signal(
        study, image.name, smoothed(power)[is_used], smoothed(power_variance)[is_used]
    )
    # Acceleration and intensity filters make the floor vary across the image.
    is_even = (
        np.nansum(spatial_variance) < 1.5 * np.nansum(by_slice(power_variance)) / image.n_volumes
    )
    floor, variance = map(by_slice if is_even else smoothed, (power, power_variance))
    if not is_even:
        study.warnings.add(
            WarningKind.NOISE_QUALITY,
            f"{image.name}: the noise is uneven, as after GRAPPA or an intensity filter. σ′₀ stays "
            "one number per slice, so κ takes up that pattern.",
        )
    _check_rounding(study, image, float(np.median(power_variance[is_used] / (4 * power[is_used]))))
    channels = study.options.channels
    study.contents.entries["noise"] = {
        "source": f"{image.name} (no-RF images)",
        "channels": channels,
        "samples": int(is_used.sum()) * image.n_volumes,
        **dict.fromkeys(("dwell_us", "bandwidth", "b", "mean_correlation")),
        "estimated": False,
        "uncertainty": None,
        "apparent_sd": channels and np.sqrt(power[is_used].mean() / (2 * channels)),
    }
    shape = power.shape
    return {
        "floor": np.broadcast_to(floor, shape),
        "floor_variance": np.broadcast_to(variance, shape),
    }


def with_floor(analyses: list[Analysis], floor: dict[str, np.ndarray]) -> list[Analysis]:
    """The analyses with the maps of `measure_floor` added to their own."""
    return [replace(analysis, raw=analysis.raw | floor) for analysis in analyses]


def _open_no_rf_images(study: Study) -> ImageSeries:
    """Open --noise, which must be magnitude images of the same shape as the study's runs."""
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


def _require_no_signal(
    study: Study, name: str, power: np.ndarray, power_variance: np.ndarray
) -> None:
    """Refuse no-RF images that hold signal, by the mean and variance (voxel,) of their square.

    For noise from n channels, mean² / variance is at most n, and signal raises it. Signal also
    makes the mean far more uneven than unfolding can.
    """
    channels = study.options.channels
    bright = power >= np.percentile(power, 80)
    steadiness = np.mean(power[bright] ** 2) / max(np.mean(power_variance[bright]), 1e-300)
    contrast = np.percentile(power, 98) / np.percentile(power, 10)
    require(
        steadiness < 1.5 * (channels or MAX_CHANNELS) and contrast < _MOST_CONTRAST,
        f"{name} holds signal, or is not the root sum of squares of {channels or 'any number of'} "
        "channels. Give a run with the transmitter voltage at zero, and check --channels.",
    )


def _check_rounding(study: Study, image: ImageSeries, variance: float) -> None:
    """Warn if rounding to stored integers adds over 2% to the noise `variance`."""
    step = image.step
    if step**2 / 12 > 0.02 * variance:
        study.warnings.add(
            WarningKind.ROUNDED,
            f"{image.name} is stored as integers whose step ({step:.3g}) is not small beside the "
            f"noise SD ({variance**0.5:.3g}). Rounding biases every variance; raise the scale.",
        )
