"""The fBIRN quality measures (Friedman 2006, doi:10.1002/jmri.20583), ghosts and spikes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

from rawsnr.stats.design import Design
from rawsnr.stats.temporal import TemporalMoments

REGION_WIDTH = 21
_SPIKE_Z = 6.0
_TILES = 6  # along each axis of a slice


def central_square(mask: np.ndarray, width: int) -> tuple[slice, slice]:
    """A square at the centre of mass of an in-plane mask, moved inside the image if need be."""
    centre = np.argwhere(mask).mean(axis=0) if mask.any() else np.array(mask.shape) / 2
    x, y = np.clip(np.round(centre).astype(int) - width // 2, 0, np.array(mask.shape) - width)
    return slice(x, x + width), slice(y, y + width)


def region_measures(
    series: np.ndarray, tr_s: float | None, onsets_s: np.ndarray | None = None
) -> dict[str, Any]:
    """The measures of a square region's (volume, x, y) series. An odd last volume is dropped.

    `onsets_s` are the volumes' times, if they are not evenly spaced.
    """
    series = series[: len(series) // 2 * 2].astype(float)
    n_volumes, width = series.shape[:2]
    onsets_s = None if onsets_s is None else onsets_s[:n_volumes]
    design = Design.polynomial(np.arange(n_volumes), 2, onsets_s)
    residuals = series - np.tensordot(design.basis, np.tensordot(design.basis.T, series, 1), 1)

    def sd(values: np.ndarray) -> np.ndarray:
        return np.sqrt(np.sum(values**2, axis=0) / design.dof)

    mean, course = series.mean(axis=0), series.mean(axis=(1, 2))
    signal, wobble = course.mean(), residuals.mean(axis=(1, 2))
    squares = [slice((width - k + 1) // 2, (width - k + 1) // 2 + k) for k in range(1, width + 1)]
    static_noise = np.var(series[::2].sum(axis=0) - series[1::2].sum(axis=0), ddof=1)
    frequencies, amplitudes = _spectrum(wobble, tr_s or 1.0, onsets_s)
    with np.errstate(invalid="ignore", divide="ignore"):
        cv = np.array(
            [sd(residuals[:, s, s].mean(axis=(1, 2))) / mean[s, s].mean() for s in squares]
        )
        return {
            "signal": signal,
            "snr": signal / np.sqrt(static_noise / n_volumes),
            "sfnr": np.mean(mean / sd(residuals)),
            "percent_fluctuation": 100 * sd(wobble) / signal,
            "drift": 100 * np.ptp(course) / signal,
            "drift_fit": 100 * np.ptp(course - wobble) / signal,
            "rdc": cv[0] / cv[-1],
            "region_width": width,
            "weisskoff_cv": cv,
            "series": course,
            "series_fit": course - wobble,
            "spectrum_frequency": frequencies,
            "spectrum_unit": "Hz" if tr_s else "cycles per volume",
            "spectrum_percent": 100 * amplitudes / signal,
        }


def _spectrum(
    course: np.ndarray, step: float, onsets: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies up to half the usual sampling rate, and the course's amplitude at each."""
    if onsets is None:
        return np.fft.rfftfreq(len(course), step), 2 * np.abs(np.fft.rfft(course)) / len(course)
    # Pauses lengthen the run, and so narrow its peaks.
    n_steps = int(np.clip(round(np.ptp(onsets) / step) + 1, len(course), 16 * len(course)))
    frequencies = np.fft.rfftfreq(n_steps, step)
    sums = [course @ np.exp(-2j * np.pi * frequency * onsets) for frequency in frequencies]
    return frequencies, 2 * np.abs(sums) / len(course)


def residual_measures(
    read: Callable[[int], np.ndarray],
    design: Design,
    region: np.ndarray,
    background: np.ndarray,
    voxel_mm: np.ndarray,
    phase_axis: int = 1,
) -> dict[str, Any]:
    """Smoothness in a region, and volumes whose background jumps. `read` gives a kept volume."""
    moments = TemporalMoments(design, read(0).ravel())
    for row in range(design.n_volumes):
        moments.add(row, read(row).ravel())
    pairs = [
        (np.take(region, range(n - 1), axis) & np.take(region, range(1, n), axis))
        for axis, n in enumerate(region.shape)
    ]
    variance, differences = 0.0, np.zeros(3)
    watched = background | ~background.any(axis=(0, 1))
    parts, n_parts = _parts_of_air(watched, phase_axis)
    power = np.zeros((design.n_volumes, region.shape[2], n_parts))
    within = np.zeros(power.shape[:2])
    for row in range(design.n_volumes):
        residual = moments.residual(row, read(row).ravel()).reshape(region.shape)
        variance += np.mean(residual[region] ** 2)
        for axis, both in enumerate(pairs):
            if both.any():
                differences[axis] += np.mean(np.diff(residual, axis=axis)[both] ** 2)
        squares = np.nan_to_num(residual) ** 2
        power[row].flat = np.bincount(parts, squares[watched], power[row].size)
        within[row] = squares.mean(axis=(0, 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = np.where(differences > 0, differences / (2 * variance), np.nan)
        fwhm = voxel_mm * np.sqrt(-2 * np.log(2) / np.log(np.where(ratio < 1, 1 - ratio, np.nan)))
    kept = (1 - np.sum(design.basis**2, axis=1)).clip(0.05)[:, None]
    voxels = np.bincount(parts, minlength=power[0].size).reshape(power.shape[1:])
    spikes = _spikes(power / kept[..., None], voxels, within / kept)
    return {
        "fwhm_mm": fwhm,
        "spiking_volumes": np.unique(design.volumes[spikes[:, 0]]),
        "spiking_slices": np.unique(spikes[:, 1]),
    }


def _parts_of_air(air: np.ndarray, phase_axis: int) -> tuple[np.ndarray, int]:
    """Each air voxel's index into (slice, tile, whether its phase line misses the object)."""
    x, y, z = np.nonzero(air)
    is_clear = np.broadcast_to(air.all(axis=phase_axis, keepdims=True), air.shape)[air]
    tile = x * _TILES // air.shape[0] * _TILES + y * _TILES // air.shape[1]
    return (z * _TILES**2 + tile) * 2 + is_clear, 2 * _TILES**2


def _robust_z(power: np.ndarray, pooled: bool = False) -> np.ndarray:
    """Along time; NaN where nothing varies. The cube root makes a sum of squares nearly normal."""
    level = np.cbrt(power)
    level -= np.median(level, axis=0)
    spread = 1.4826 * np.median(np.abs(level), axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        return level / (np.maximum(spread, np.median(spread)) if pooled else spread)


def _spikes(power: np.ndarray, voxels: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """(row, slice) of each spike, from the residual power by (volume, slice, part of the air).

    A spike is a point in k-space, so it fills the whole slice. Motion changes the air only at
    edges, and in the ghosts and streaks that the object throws along the phase axis. `whole`
    is the mean power of all voxels, by (volume, slice).
    """
    jumps = _robust_z(power.sum(axis=2), pooled=True) > _SPIKE_Z * (1 + 5 / len(power))
    for z in np.flatnonzero(jumps.any(axis=0)):
        tiles, sizes = power[:, z, ::2] + power[:, z, 1::2], voxels[z, ::2] + voxels[z, 1::2]
        scores = _robust_z(tiles)
        if (used := np.isfinite(scores).all(axis=0)).any():
            # In noise, the lower quartile is -0.7 ± 0.3.
            jumps[:, z] &= np.percentile(scores[:, used], 25, axis=1) > 0
            # The noise floor hides up to 95% of a spike's power in air; a ghost has under 1% of
            # the power of the change in the object.
            rise = np.median((tiles - np.median(tiles, axis=0))[:, used] / sizes[used], axis=1)
            jumps[:, z] &= rise > 0.02 * (whole[:, z] - np.median(whole[:, z]))
        if voxels[z, 1::2].sum() >= max(32, 0.1 * voxels[z].sum()):
            # A tenth of the air still sees a third of a spike's z.
            jumps[:, z] &= ~(_robust_z(power[:, z, 1::2].sum(axis=1)) < 2)
    return np.argwhere(jumps)


def outside_object(mask: np.ndarray, margin: int = 2) -> np.ndarray:
    in_plane = np.ones((3, 3, 1), bool)
    filled = ndimage.binary_fill_holes(mask, in_plane)
    return ~(ndimage.binary_dilation(filled, in_plane, margin) if margin else filled)


def ghost_measures(mean: np.ndarray, mask: np.ndarray, phase_axis: int) -> dict[str, float]:
    """The mean where the object's N/2 ghost falls outside it, over the object's mean."""
    air = outside_object(mask) & np.isfinite(mean)
    ghost = np.roll(mask, mask.shape[phase_axis] // 2, phase_axis)
    clear = air & outside_object(ghost)
    level = mean[air & ghost].mean() if np.any(air & ghost) else np.nan
    floor = mean[clear].mean() if clear.any() else np.nan
    above = np.sqrt(np.maximum(level**2 - floor**2, 0))
    signal = mean[mask].mean()
    return {"ghost_ratio": level / signal, "ghost_ratio_above_floor": above / signal}
