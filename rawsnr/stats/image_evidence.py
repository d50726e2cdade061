"""Signs, in a sample of an image run, that it is not a plain series of magnitudes.

A sample has the axes (volume, x, line): whole lines, so that neighbours can be compared.
"""

import numpy as np

_MOST_ECHOES = 12


def wrap_range(sample: np.ndarray, step: float) -> float:
    """The range of 16 bits if unsigned values were stored as signed ones, or else 0.

    Overflow lands far below zero. Data that are signed by nature have values just below it.
    """
    span = 2.0**16 * (step or 1)
    near = span / 16
    deep = np.count_nonzero(sample < -near)
    if not deep or np.abs(sample).max() > span / 2 * (1 + 1e-6):
        return 0.0
    shallow = np.count_nonzero(sample < 0) - deep
    faint = np.count_nonzero((sample > 0) & (sample <= near))
    is_dark_outside = np.median(sample[:, [0, -1]]) >= 0
    # Floats that have passed through 16 bits are still whole.
    is_whole = bool(step) or np.array_equal(sample, sample.round())
    return span if is_whole and is_dark_outside and shallow <= 0.1 * faint + 0.02 * deep else 0.0


def is_phase(sample: np.ndarray) -> bool:
    """Phase, on any scale, fills a closed range: evenly in air, and with wraps in the object."""
    measured = sample.any(axis=0)
    if len(sample) < 4 or not measured.any() or not np.ptp(sample[:, measured]):
        return False
    low, span = sample[:, measured].min(), np.ptp(sample[:, measured])
    scaled = (sample - low) / span
    values = scaled[:, measured]

    def fifths(part: np.ndarray) -> np.ndarray:
        return np.histogram(part, 5, (0, 1))[0] / part.size

    # Even draws differ by a median 0.29 of their range, and magnitude noise by 0.12 at most.
    restless = np.median(np.abs(np.diff(values, axis=0)), axis=0) > 0.18
    # Moving edges are restless too, but then quiet air lies at the bottom of the range.
    has_dark_air = np.mean(values[:, ~restless] < 0.1) > 0.3 if not restless.all() else False
    if restless.mean() > 0.02 and fifths(values[:, restless]).min() > 0.12 and not has_dark_air:
        return True
    jumps = np.abs(np.diff(scaled[len(sample) // 2], axis=0))[measured[1:] & measured[:-1]]
    wraps, edges = np.sum(jumps > 0.85), np.sum((jumps > 0.25) & (jumps < 0.75))
    # Anatomy has edges of every height. Phase jumps by its whole range, or hardly at all.
    return bool(wraps > 10 + 5 * edges and fifths(values).min() > 0.05 and not has_dark_air)


def negative_share(sample: np.ndarray) -> float:
    """The share of the mean image's power that lies below zero."""
    mean = sample.mean(axis=0, dtype=float)
    return float(np.sum(mean[mean < 0] ** 2) / max(np.sum(mean**2), 1e-300))


def is_featureless(sample: np.ndarray) -> bool:
    """Whether the mean image has so little contrast that drift alone could have made it."""
    values = sample[:, np.ptp(sample, axis=0) > 0]
    if not values.size:
        return False
    noise = np.median(np.abs(np.diff(values, axis=0)).mean(axis=0))
    # A drift of 5% at an SNR of 1000 moves the first volumes by 25 SDs.
    return bool(np.ptp(np.percentile(values.mean(axis=0), [1, 99.9])) < 30 * noise)


def cycle(sample: np.ndarray) -> tuple[int, float]:
    """The period at which the image's brightness repeats, and its relative swing; or (1, 0).

    Medians make it blind to a few odd volumes at either end.
    """
    levels = sample.mean(axis=(1, 2), dtype=float)
    for period in range(2, min(_MOST_ECHOES, (len(levels) - 2) // 2) + 1):
        step, repeat = (np.median(np.abs(levels[n:] - levels[:-n])) for n in (1, period))
        # Noise, drift and task blocks change no more in one step than in several.
        if step > 5 * repeat:
            turns = [np.median(levels[start::period]) for start in range(period)]
            return period, float(np.ptp(turns) / max(np.abs(turns).max(), 1e-300))
    return 1, 0.0


def clipping(sample: np.ndarray) -> tuple[float, float]:
    """The largest value, and the share of the bright voxels that pile up there."""
    values = sample[len(sample) // 2 :]  # the first volumes may be brighter, and left out
    top = float(values.max())
    bright = values[:, values.max(axis=0) > 0.3 * top]
    if top <= 0 or not np.ptp(values, axis=0).any():
        return top, 0.0
    counts = np.unique(bright, return_counts=True)[1]
    # Noise thins out towards its largest value, so a pile there is a ceiling.
    if counts[-1] < 10 + 3 * counts[-5:-1].max(initial=0):
        return top, 0.0
    return top, float(np.mean((bright == top).any(axis=0)))
