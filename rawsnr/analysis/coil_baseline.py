"""A coil's maps against those of an earlier scan: the SNR₀ ratio, and the elements that changed."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from rawsnr.grid import Grid
from rawsnr.noise.element_faults import Fault, median_of_others
from rawsnr.stats.regions import find_object

_MOST_VOXELS = 4000
_LEAST_VOXELS = 12
_LEAST_SNR0 = 3.0  # below it, an element's map is mostly noise
_WEAK_RATIO = 0.77  # halfway, on a log scale, between no change and a loss of 40%
_STANDARD_ERRORS = 4
_EQUALLY_GOOD = 1.2  # of two residuals
_MOST_USUAL_CHANGE = 0.12
_MOST_MISFIT = 0.3  # maps that differ by more are not those of the same elements


@dataclass(frozen=True, eq=False)
class CoilScan:
    """What a comparison needs of one `coil` result."""

    summary: dict[str, Any]
    grid: Grid
    snr0: np.ndarray  # (read, phase, slice)
    element_snr0: np.ndarray  # (read, phase, slice, element)
    in_object: np.ndarray

    def column(self, key: str) -> list[Any]:
        """One entry of the summary's `elements`, in channel order."""
        return [element[key] for element in self.summary["elements"]]


@dataclass(frozen=True, eq=False)
class ElementChanges:
    """Each element against the baseline, over the median change of the others. NaN if unknown."""

    snr0: np.ndarray
    noise_sd: np.ndarray
    faults: dict[int, Fault]


def baseline_scan(
    summary: dict[str, Any], grid: Grid, snr0: np.ndarray, element_snr0: np.ndarray
) -> CoilScan:
    """A stored result as a `CoilScan`, with the object found in its SNR₀."""
    return CoilScan(summary, grid, snr0, element_snr0, find_object(snr0))


def snr0_ratio(scan: CoilScan, baseline: CoilScan) -> np.ndarray:
    """SNR₀ over the baseline's at the same place; NaN unless both show the object there."""
    voxels = np.argwhere(scan.in_object)
    places = _in_baseline(voxels, scan.grid, baseline.grid)
    is_shared = _is_in_object(places, baseline)
    shared = tuple(voxels[is_shared].T)
    earlier = _interpolated(baseline.snr0, places[is_shared])
    ratio = np.full(scan.grid.shape, np.nan)
    ratio[shared] = scan.snr0[shared] / np.where(earlier > 0, earlier, np.nan)
    return ratio


def match_elements(labels: list[str | None], earlier: list[str | None]) -> dict[int, int]:
    """For each channel that the baseline has too, its number there.

    Channels are matched by label, or by order if either scan has no labels that tell them apart.
    """
    if not all(all(names) and len(set(names)) == len(names) for names in (labels, earlier)):
        return {index: index for index in range(len(labels))} if len(labels) == len(earlier) else {}
    parts, earlier_parts = ([str(name).split(":") for name in names] for names in (labels, earlier))
    # Converters leave out the coil's copy number, or the coil's name too.
    keys: list[Any] = [tuple, lambda part: (part[0], part[-1])]
    if any(len(part) == 1 for part in parts + earlier_parts):
        keys.append(lambda part: part[-1])
    matches: list[dict[int, int]] = []
    for key in keys:
        numbers = {key(part): index for index, part in enumerate(earlier_parts)}
        if len(numbers) == len(earlier):
            matches.append({i: numbers[key(p)] for i, p in enumerate(parts) if key(p) in numbers})
    return max(matches, key=len)


def element_changes(
    scan: CoilScan, baseline: CoilScan, matches: dict[int, int]
) -> ElementChanges | None:
    """How the matched elements changed; None if their maps cannot be laid over each other.

    A change that all share, such as another receiver gain or flip angle, drops out.
    """
    now, then = list(matches), list(matches.values())
    statuses = np.array(scan.column("status"))[now], np.array(baseline.column("status"))[then]
    is_sound = (statuses[0] == "ok") & (statuses[1] == "ok")
    gains = _relative_gains(
        [(new[:, now], old[:, then]) for new, old in _overlays(scan, baseline)], is_sound
    )
    if gains is None:
        return None
    # Without labels, only the maps can show that it is the same coil: most elements are unchanged.
    is_labelled = all(scan.column("label") + baseline.column("label"))
    changes = np.abs(gains[is_sound & (gains > 0)] - 1)
    if not is_labelled and len(changes) > 3 and np.median(changes) > _MOST_USUAL_CHANGE:
        return None
    earlier_sd = np.array(baseline.column("noise_sd"), float)[then]
    sd_ratios = np.array(scan.column("noise_sd"))[now] / np.where(
        earlier_sd > 0, earlier_sd, np.nan
    )
    snr0, noise_sd = np.full((2, len(scan.summary["elements"])), np.nan)
    snr0[now] = gains
    noise_sd[now] = sd_ratios / median_of_others(sd_ratios, is_sound & (sd_ratios > 0))
    error = np.linalg.norm([each.summary["noise"]["uncertainty"] or 0 for each in (scan, baseline)])
    limit = min(_WEAK_RATIO, np.exp(-_STANDARD_ERRORS * error))
    faults = {index: _fault(snr0[index], noise_sd[index], limit) for index in now}
    return ElementChanges(snr0, noise_sd, {i: fault for i, fault in faults.items() if fault})


def _fault(snr0: float, noise_sd: float, limit: float) -> Fault | None:
    """The fault of an element whose SNR₀ and noise changed by these factors, if it has one."""
    signal = snr0 * noise_sd
    if snr0 < limit and noise_sd * signal > 1:  # the noise rose by more than the signal fell
        return Fault("noisy", f"its noise SD is {noise_sd:.2g} times the baseline's")
    if min(snr0, signal) < limit:
        shares = f"{signal:.0%} of its signal and {snr0:.0%} of its SNR₀"
        return Fault("weak", f"it has {shares} in the baseline")
    return None


def _overlays(scan: CoilScan, baseline: CoilScan) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pairs of element SNR₀ (voxel, element), now and in the baseline, where both have the object.

    A phantom may have moved inside the coil, which leaves the sensitivities in place, or together
    with the coil. So one pair keeps the scanner's coordinates, and one aligns the two objects.
    """
    voxels = np.argwhere(scan.in_object)
    if not len(voxels) or not baseline.in_object.any():
        return []
    in_place = _in_baseline(voxels, scan.grid, baseline.grid)
    aligned = in_place - in_place.mean(axis=0) + np.argwhere(baseline.in_object).mean(axis=0)
    pairs = []
    for places in (in_place, aligned):
        shared = np.flatnonzero(_is_in_object(places, baseline))
        if len(shared) >= _LEAST_VOXELS:
            shared = shared[:: len(shared) // _MOST_VOXELS + 1]
            maps = np.moveaxis(baseline.element_snr0, 3, 0)
            earlier = np.column_stack([_interpolated(each, places[shared]) for each in maps])
            pairs.append((np.nan_to_num(scan.element_snr0[tuple(voxels[shared].T)]), earlier))
    return pairs


def _relative_gains(
    overlays: list[tuple[np.ndarray, np.ndarray]], is_sound: np.ndarray
) -> np.ndarray | None:
    """Each element's gain over the others' median, from the overlay that fits; None if none does.

    Where noise leaves the choice open, an element gets the benefit of the doubt.
    """
    fits = [_fit_gains(new, old, is_sound) for new, old in overlays]
    fits = [fit for fit in fits if fit.misfit <= _MOST_MISFIT]
    if not fits:
        return None
    least = min(fit.residual for fit in fits)
    candidates = [fit.gains for fit in fits if fit.residual <= _EQUALLY_GOOD * least]
    relative = [gains / median_of_others(gains, is_sound & (gains > 0)) for gains in candidates]
    return np.asarray(np.max(relative, axis=0))


class _Fit(NamedTuple):
    gains: np.ndarray  # NaN for an element that is too faint to judge
    residual: float  # the median element's RMS, over that of its map
    misfit: float  # the part of that which noise does not explain


def _fit_gains(new: np.ndarray, old: np.ndarray, is_sound: np.ndarray) -> _Fit:
    """Fit new = gain(element) × contrast(voxel) × old, which are both (voxel, element).

    The contrast takes up whatever differs in the object.
    """
    gains = np.ones(new.shape[1])
    for _ in range(5):
        model = (gains * old)[:, is_sound]
        contrast = np.vecdot(new[:, is_sound], model) / np.vecdot(model, model).clip(1e-12)
        expected = contrast[:, None] * old
        gains = np.linalg.norm(new, axis=0) / np.linalg.norm(expected, axis=0).clip(1e-12)
    lower_power = np.minimum(np.mean(old**2, axis=0), np.mean(expected**2, axis=0))
    is_clear = lower_power > _LEAST_SNR0**2
    if not np.any(is_clear & is_sound):
        return _Fit(gains, np.inf, np.inf)
    noise_power = 1 + gains**2 * np.mean(contrast**2)  # SNR₀ has an SD of 1 in either scan
    residual_power = np.mean((new - gains * expected) ** 2, axis=0)
    powers = np.array([residual_power, (residual_power - noise_power).clip(0)])
    shares = np.sqrt(powers / np.mean(new**2, axis=0).clip(1e-12))
    return _Fit(np.where(is_clear, gains, np.nan), *np.median(shares[:, is_clear & is_sound], 1))


def _in_baseline(voxels: np.ndarray, grid: Grid, baseline: Grid) -> np.ndarray:
    """Voxel indices (voxel, 3) as the baseline's. Without geometry, the two centres coincide."""
    if not (grid.located and baseline.located):
        from_centre_mm = (voxels - np.array(grid.shape) // 2) * grid.voxel_mm
        return np.asarray(from_centre_mm / baseline.voxel_mm + np.array(baseline.shape) // 2)
    mapping = np.linalg.inv(baseline.affine) @ grid.affine
    return np.asarray(voxels @ mapping[:3, :3].T + mapping[:3, 3])


def _is_in_object(places: np.ndarray, scan: CoilScan) -> np.ndarray:
    """Whether the voxel nearest to each of `places` (voxel, 3) belongs to the object."""
    nearest = ndimage.map_coordinates(scan.in_object, places.T, order=0, mode="grid-constant")
    return np.asarray(nearest, bool)


def _interpolated(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    known = np.nan_to_num(values)
    return np.asarray(ndimage.map_coordinates(known, places.T, float, order=1, mode="nearest"))
