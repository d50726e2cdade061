"""Whether contrasts take turns in a run, judged by the magnitude of its object."""

import numpy as np

LEAST_STEP = 0.01  # of a voxel's signal; less is within what breathing does to a whole head
_GROSS_STEP = 0.05  # no task or physiology changes most of a head by so much
_MOST_CONTRASTS = 8
_SPILL = 0.1  # blur and aliasing spread about this share of a strong local change


def object_mask(images: np.ndarray) -> np.ndarray:
    """The voxels with signal, from (volume, ...) magnitudes."""
    mean = images.mean(axis=0)
    return np.asarray(mean > 0.3 * np.percentile(mean, 98))


def may_alternate(images: np.ndarray) -> bool:
    """A quick screen of a few consecutive (volume, ...) magnitudes: whether they change at all."""
    values = images[:, object_mask(images)]
    if not values.size:
        return False
    steps = np.median(np.abs(np.diff(values, axis=0)) / values.mean(axis=0), axis=1)
    return bool(np.median(steps) > LEAST_STEP / 2)


def count_contrasts(images: np.ndarray, places: np.ndarray, most: float) -> int:
    """How many contrasts take turns; 1 if the images do not show any.

    Each must differ from the one before it, which the volumes within a task's block do not.

    Parameters
    ----------
    images : (volume, slice, y, x)
        Magnitudes.
    places : (volume,)
        Each volume's place in the run. There may be gaps.
    most
        The share of the object that must change.
    """
    count = 1
    for period in range(2, min(_MOST_CONTRASTS, len(images) // 2) + 1):
        # A longer cycle must tell apart what a shorter one took together, as in A B A C.
        if period % count or _changed(images, places, period, 1, LEAST_STEP).min() <= most:
            continue
        # A slow rhythm also differs from volume to volume, but only a little.
        if period == 2 or _changed(images, places, period, count, _GROSS_STEP).max() > most:
            count = period
    return count


def _changed(
    images: np.ndarray, places: np.ndarray, period: int, lag: int, least: float
) -> np.ndarray:
    """For each turn of a cycle, the share of the object that is different `lag` volumes later."""
    inside, shares = object_mask(images), np.zeros(period)
    earlier, later = _pairs(places, period)
    if len(earlier) < 2 or not inside.any():
        return shares
    mean, values = images.mean(axis=0), images[:, inside]
    # Volumes of one contrast differ by noise, drift and motion. Few of them tell that badly.
    scatter = np.median(np.abs(values[later] - values[earlier]), axis=0)
    limit = np.maximum(least, (2 + 60 / len(earlier)) * scatter / mean[inside])
    earlier, later = _pairs(places, lag)
    for turn in np.unique(places[earlier] % period):
        chosen = places[earlier] % period == turn
        change = np.median(images[later[chosen]] - images[earlier[chosen]], axis=0)
        step = np.abs(_without_shift(change, mean)[inside]) / mean[inside]
        shares[turn] = np.mean(step > np.maximum(limit, _SPILL * np.percentile(step, 90)))
    return shares


def _pairs(places: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """Indices of the volumes that have a partner `lag` places later, and of those partners."""
    _, earlier, later = np.intersect1d(places + lag, places, return_indices=True)
    return earlier, later


def _without_shift(change: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """A (slice, y, x) change less what a shift along y explains: EPI moves with the frequency."""
    frequencies = np.fft.fftfreq(mean.shape[1])[:, None]
    slope = np.fft.ifft(1j * frequencies * np.fft.fft(mean, axis=1), axis=1).real
    return np.asarray(change - slope * np.vdot(slope, change) / (np.vdot(slope, slope) or 1))
