"""Tell the object from air, noise floor and ghosts. Plain numpy, since every command runs it."""

import numpy as np

_BRIGHT = 0.3  # of the 98th percentile: safely above ghosts and ringing
_DIMMEST = 0.04  # of the same; ringing and streaks reach this far below an edge


def find_object(amplitude: np.ndarray) -> np.ndarray:
    """Voxels above 30% of the 98th percentile and the noise floor, and the object's dim parts."""
    values = np.atleast_3d(np.where(np.isfinite(amplitude), amplitude, 0))
    high, peak = np.percentile(values.ravel("K"), [98, 99.9])
    high = max(high, _BRIGHT * peak)  # for a very small object
    found = values > _BRIGHT * high
    if high > 0 and min(values.shape[:2]) >= 12:  # else there is no room to sample air
        power = np.square((values / high).clip(0, 1e6), dtype=np.float32)
        found = _refined(found, power)
    return found.reshape(np.shape(amplitude))


def _refined(bright: np.ndarray, power: np.ndarray) -> np.ndarray:
    floor, ceiling = _air(power)
    if floor > 0.8:  # even 128 channels at an SNR of 10 stay below: the object fills the view
        return bright
    signal = np.sqrt((power - floor).clip(0) / (1 - floor))
    limit = max(ceiling, floor + 0.25**2 * (1 - floor))
    if limit > _BRIGHT**2:
        above = _despeckled(power > limit)
        if not _ends_at_an_edge(above, power - floor):
            return bright
        bright = above
    # Twice the floor, because g-factors and intensity filters make it uneven.
    dim = ~bright & (signal > _DIMMEST) & (power > ceiling)
    broad = dim & (power > 2 * floor)
    # Edges, scalp and ringing are thin. What fills patches of 3×3 voxels is a part of the object.
    least = max(0.02 * bright.sum(), 4)
    if np.sum(_count(broad) == 9) < least:
        return bright
    noise = float(np.sqrt((ceiling - floor) / (1 - floor)))
    real = ~_ghosts(signal, noise) | _enclosed(bright)
    seeds = _count(broad & real) == 9
    if seeds.sum() < least:
        return bright
    dim &= signal > _BRIGHT * np.percentile(signal[seeds], 25)
    body = bright | (_count(seeds) > 0)
    level = dim & real & (signal > _BRIGHT * _around(signal, np.maximum))  # no foot of an edge
    for _ in range(max(power.shape[:2]) // 16 + 1):
        body |= level & (_count(body) >= 2)
    body |= dim & _enclosed(body)
    return _despeckled(body) | bright


def _air(power: np.ndarray) -> tuple[float, float]:
    """The power of air in the darkest blocks: its median, and a level that it seldom exceeds."""
    (x, y, z), width = power.shape, max(4, min(power.shape[:2]) // 12)
    blocks = power[x % width // 2 :, y % width // 2 :][: x // width * width, : y // width * width]
    blocks = blocks.reshape(x // width, width, y // width, width, z).transpose(0, 2, 4, 1, 3)
    blocks = blocks.reshape(-1, width**2)
    # Subtracting the floor zeroes half of the air's voxels; blanking and masking, all of them.
    blank = ~blocks.any(axis=1)
    if blank.mean() > 0.3:
        return 0.0, 0.0
    if blank.any():
        blocks = blocks[np.mean(blocks == 0, axis=1) < 0.9]
        whole = blocks.all(axis=1)
        blocks = blocks[whole] if whole.mean() > 0.7 else blocks
    if not len(blocks):
        return 0.0, 0.0
    darkest = np.argsort(blocks.mean(axis=1))[: max(3, len(blocks) // 12)]
    median, upper = np.percentile(blocks[darkest], [50, 90])
    if blank.any() and median > _BRIGHT**2:  # a tight mask has left nothing but tissue
        return 0.0, 0.0
    return float(median), float(median + 3.5 * (upper - median))  # 4.5 SDs, if it were normal


def _around(values: np.ndarray, combine: np.ufunc) -> np.ndarray:
    """Combine each voxel's 3×3 neighbourhood in the slice."""
    padded = np.pad(values, [(1, 1), (1, 1), (0, 0)], "edge")
    rows = combine(combine(padded[:-2], padded[1:-1]), padded[2:])
    return combine(combine(rows[:, :-2], rows[:, 1:-1]), rows[:, 2:])


def _count(mask: np.ndarray) -> np.ndarray:
    return _around(mask.view(np.uint8), np.add)


def _despeckled(mask: np.ndarray) -> np.ndarray:
    return _count(mask) >= np.where(mask, 3, 7)


def _enclosed(mask: np.ndarray) -> np.ndarray:
    """Voxels that have the mask on all four sides."""
    inside = np.ones_like(mask)
    for axis in (0, 1):
        inside &= np.logical_or.accumulate(mask, axis)
        inside &= np.flip(np.logical_or.accumulate(np.flip(mask, axis), axis), axis)
    return inside


def _ends_at_an_edge(mask: np.ndarray, excess: np.ndarray) -> bool:
    """An object ends abruptly. A cut through mere shading has much the same on both sides."""
    near = _count(_count(mask) > 0) > 0
    inner, outer = mask & (_count(_count(~mask) > 0) > 0), near & ~mask
    return bool(inner.any() and np.median(excess[inner]) > 4 * np.median(excess[outer]))


def _ghosts(signal: np.ndarray, noise: float) -> np.ndarray:
    """Voxels that a ghost along either axis explains, with a margin of two."""
    smooth = _around(signal, np.add) / 9
    explained = np.zeros_like(signal)
    for axis in (0, 1):
        source = np.roll(smooth, smooth.shape[axis] // 2, axis)
        # An N/2 ghost copies a whole line, so the faintest copy in a line bounds its strength.
        faintest = np.argmin((smooth + noise + 0.01) / (source + 1e-6), axis, keepdims=True)
        copy, original = (np.take_along_axis(each, faintest, axis) for each in (smooth, source))
        strength = np.minimum(copy / (original + 1e-6), _BRIGHT / 2)
        # Other ghosts, and streaks, run on to both ends of the line.
        ends = np.take(smooth, [0, -1], axis).min(axis, keepdims=True)
        level = np.maximum(strength * _around(source, np.maximum), ends)
        explained = np.maximum(explained, level)
    return signal**2 < 4 * (explained**2 - (noise / 2) ** 2)
