"""What the values of a mask image mean: labels, probabilities, or mere intensities."""

import numpy as np

_FULL_SCALES = (100, 255, 1000, 10_000)  # percent, bytes, per mille, and basis points
# Tissue classes, and cortical layers numbered from 1, are as thin as the levels of a smooth image.
_MOST_CLASSES, _MOST_LAYERS = 9, 30


def are_labels(values: np.ndarray) -> bool:
    """Whether whole numbers name regions. The levels of a graded image are thin and scattered."""
    where = np.nonzero(values)
    levels, ranks, counts = np.unique(values[where], return_inverse=True, return_counts=True)
    if len(levels) <= _MOST_CLASSES:
        return True
    is_numbered = levels[0] == 1 and levels[-1] == len(levels)
    if is_numbered and len(levels) <= _MOST_LAYERS:
        return True
    ranked = np.full(values.shape, -1, np.int32)
    ranked[where] = ranks
    plateau = counts.argmax()  # a probability map's certain part, which says nothing
    close = max(2, len(levels) / 10)
    alike, steps, borders, leaps = [], [], 0, 0
    for axis in np.flatnonzero(np.array(values.shape) > 1):
        lines = np.moveaxis(ranked, axis, 0)
        both = (lines[1:] >= 0) & (lines[:-1] >= 0) & (lines[1:] != plateau)
        step = np.abs(lines[1:][both] - lines[:-1][both])
        borders += int(np.count_nonzero(step))
        leaps += int(np.count_nonzero(step > close))
        if len(step):
            alike.append(np.mean(step == 0))
            steps.append(step.mean())
    if not alike:
        return True  # separate points
    # Neighbours that are unrelated differ by a third of the range; no image is that rough.
    if is_numbered and (counts.max() == 1 or min(steps) > len(levels) / 4):
        return True
    sameness = sorted(alike)[-2:][0]  # regions may be one slice thick, and slices may be copies
    if sameness < 0.1:  # a region of just 2×2 voxels has 0.5
        return False
    if (
        not is_numbered
        and min(alike) < 0.5
        and borders > 10 * len(levels)
        and leaps < 0.1 * borders
    ):
        return False  # contours, which touch those close in value; in an atlas, most borders leap
    # A region is compact along at least one axis, also if it spans both hemispheres.
    others, spreads = ranks != plateau, []
    for place in where:
        centres = np.bincount(ranks, place) / counts
        if total := np.var(place[others]):
            spreads.append(np.mean((place - centres[ranks])[others] ** 2) / total)
    is_scattered = min(spreads, default=0) > 0.25
    is_fine_scale = levels[-1] in _FULL_SCALES and len(levels) > 50 and max(steps) < 3
    return not (is_scattered and (sameness < 0.6 or is_fine_scale))


def full_scale(values: np.ndarray) -> float | None:
    """The value that stands for certainty, if these are probabilities."""
    if values.min() > -0.1 and values.max() < 1.1:  # interpolation overshoots
        return 1.0
    top, given = float(values.max()), values[values > 0]
    if values.min() < -0.1 * top:
        return None
    # A probabilistic atlas fades out in a wide halo, and need not reach certainty. The air of an
    # image is faint too, but leaves few zeros.
    fades = np.mean(given <= 0.05 * top) > 0.2 and given.size < values.size / 4
    if fades and 30 < top <= 100:
        return 100.0
    scale = next((each for each in _FULL_SCALES if abs(top / each - 1) < 1e-3), None)
    if scale is None:
        return None
    # An image that was scaled to this range has few voxels at its top, and none that fade to 0.
    shares = given / scale
    return scale if fades or (np.mean(shares > 0.98) > 0.02 and shares.min() < 0.15) else None
