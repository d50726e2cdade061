"""Open an image run, and check on its first volumes that it is a series of magnitudes."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from math import gcd, prod

import numpy as np

from rawsnr.errors import require
from rawsnr.io.images.series import ImageSeries, open_image
from rawsnr.scan.assumption import Assumption
from rawsnr.stats import image_evidence as evidence
from rawsnr.warning import WarningKind, WarningLog

_SAMPLE_VOLUMES = 36  # three cycles of 12 echoes
_SAMPLE_VOXELS = 2**15
# Interpolation leaves well under 1% of a magnitude's power below zero.
_MOST_NEGATIVE = 0.05
# Breathing that is locked to the TR can swing the whole image by 3%, but never by 10%.
_ODD_SWING, _ECHO_SWING = 0.04, 0.1
_LEAST_CLIPPED = 0.002  # fewer move a region's mean SFNR by less than its own uncertainty
_DRIFT_SDS = 30  # the contrast that 5% of drift at an SNR of 1000 can give a demeaned run's start
_REMEDY = "Give the magnitude images, as the scanner reconstructed them."


def open_image_run(path: str, warnings: WarningLog) -> ImageSeries:
    """Open a run of magnitude images, with the outcome of its checks among its assumptions.

    Phase images, demeaned runs and interleaved echoes are refused; clipping is warned of.
    """
    image = open_image(path)
    if not image.grid.located:
        warnings.add(
            WarningKind.GEOMETRY,
            f"{image.name} states no geometry (position and orientation). Masks are applied voxel "
            "by voxel, and the maps carry voxel sizes only.",
        )
    image, sample = _as_magnitude(image, warnings)
    if len(sample) < 4:
        return image  # too short to judge, and to analyse
    noise = evidence.local_noise(sample)
    if evidence.contrast(sample) < _DRIFT_SDS * noise:
        _check_mean(image, noise, warnings)
    _require_positive(image, sample)
    checked = _check_cycle(image, sample, warnings), _check_clipping(image, sample, warnings)
    magnitude = Assumption("values", "magnitude", "required", True)
    return replace(image, assumptions=(*image.assumptions, magnitude, *checked))


def require_magnitude(image: ImageSeries, warnings: WarningLog) -> ImageSeries:
    """Refuse images that are not magnitudes, and undo integer overflow. Needs no object in them."""
    image, sample = _as_magnitude(image, warnings)
    _require_positive(image, sample)
    return image


def _thinned_volumes(image: ImageSeries) -> Iterator[np.ndarray]:
    """Yield about 32,000 voxels of each volume as (x, line), with 0 for what is not finite."""
    shape = image.grid.shape
    stride = -(-prod(shape) // _SAMPLE_VOXELS)
    while gcd(stride, shape[1]) > 1:  # else every slice would give the same rows
        stride += 1
    for volume in image.volumes():
        lines = volume.reshape(shape[0], -1, order="F")[:, ::stride]
        yield np.where(np.isfinite(lines), lines, 0).clip(-1e30, 1e30)


def _as_magnitude(image: ImageSeries, warnings: WarningLog) -> tuple[ImageSeries, np.ndarray]:
    """`image`, set to undo a 16-bit overflow, and a sample (volume, x, line) of its start.

    Phase images are refused.
    """
    sample = np.stack(list(islice(_thinned_volumes(image), _SAMPLE_VOLUMES)))
    require(
        not evidence.is_phase(sample),
        f"{image.name} holds phase images, not magnitudes: its values wrap around within a fixed "
        f"range. {_REMEDY}",
    )
    if wrap := evidence.wrap_range(sample, image.step):
        warnings.add(
            WarningKind.CORRECTED,
            f"{image.name}: its brightest values are wrapped to negative ones, because unsigned "
            "16-bit integers were stored as signed (uint16 as int16). They are read as unsigned.",
        )
        storage = Assumption("storage", "unsigned 16-bit", "data; the header says signed", True)
        sample[sample < 0] += wrap
        return replace(image, wrap=wrap, assumptions=(*image.assumptions, storage)), sample
    # Values near the top of int16 and none below zero: a negative one later on is an overflow.
    if image.step and sample.min() >= 0 and 2**14 < sample.max() / image.step < 2**15:
        image = replace(image, wrap=2**16 * image.step, wrap_below=-(2**14) * image.step)
    return image, sample


def _require_positive(image: ImageSeries, sample: np.ndarray) -> None:
    """Refuse an image whose `sample` (volume, x, line) has too much of its power below zero."""
    require(
        evidence.negative_share(sample) < _MOST_NEGATIVE,
        f"{image.name} is not a magnitude: much of it is negative, as in a phase, real-part or "
        f"demeaned image. {_REMEDY}",
    )


def _check_mean(image: ImageSeries, noise: float, warnings: WarningLog) -> None:
    """Read the whole run: refuse it if its mean was removed, and warn if all means were made equal.

    `noise` is the SD of a voxel's noise.
    """
    volumes, n_volumes = _thinned_volumes(image), image.n_volumes
    first = next(volumes).astype(float)
    total, squares = np.zeros_like(first), np.zeros_like(first)
    for volume in volumes:
        total += volume - first
        squares += (volume - first) ** 2
    variance = (squares - total**2 / n_volumes) / (n_volumes - 1)
    mean, sd = (first + total / n_volumes)[variance > 0], np.sqrt(variance[variance > 0])
    if not len(mean):
        return
    # Even pure noise has a magnitude of 1.9 times its SD.
    require(
        np.percentile(np.abs(mean) / sd, 99.9) > 1 + 2 / np.sqrt(n_volumes),
        f"{image.name} is not a magnitude: its mean over time is zero, as after demeaning or "
        "high-pass filtering. Give the run before that step, or add its mean image back.",
    )
    # Noise alone would scatter the voxels' means by SD/√T.
    if len(mean) >= 100 and np.std(mean) < 0.3 * noise / np.sqrt(n_volumes):
        warnings.add(
            WarningKind.DEMEANED,
            f"{image.name}: every voxel has the mean {np.median(mean):.4g}, so it was rescaled, or "
            "demeaned with a constant added. Signal levels are lost, and after demeaning SFNR is "
            "wrong too. Give the run before that step.",
        )


def _check_cycle(image: ImageSeries, sample: np.ndarray, warnings: WarningLog) -> Assumption:
    """Refuse, or warn of, brightness that cycles from volume to volume, as interleaved echoes do.

    `sample` is (volume, x, line). Returns the assumption of one echo, with its verdict.
    """
    period, swing = evidence.cycle(sample)
    message = (
        f"{image.name}: its brightness alternates by {swing:.0%} in a cycle of {period} volumes, "
        f"as when {period} echoes or contrasts are interleaved, and that would count as noise. "
        "Give each echo as its own file."
    )
    require(swing < _ECHO_SWING, message)
    if swing >= _ODD_SWING:
        warnings.add(WarningKind.ASSUMED, message)
    can_tell = len(sample) >= 2 * evidence.LEAST_CYCLES
    return Assumption("echoes", 1, "required", swing < _ODD_SWING if can_tell else None)


def _check_clipping(image: ImageSeries, sample: np.ndarray, warnings: WarningLog) -> Assumption:
    """Warn if bright voxels of `sample` (volume, x, line) hit a ceiling, and return the verdict."""
    ceiling, share = evidence.clipping(sample)
    if share >= _LEAST_CLIPPED:
        warnings.add(
            WarningKind.CLIPPED,
            f"{image.name} is clipped: {100 * share:.3g}% of its bright voxels reach a ceiling of "
            f"{ceiling:.6g}. They lose their noise, so SFNR and tSNR are too high. "
            "Reconstruct with a lower scale factor, or mask them out.",
        )
    return Assumption("clipping", "none", "required", share < _LEAST_CLIPPED)
