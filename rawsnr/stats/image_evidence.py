"""Signs, in a sample of an image run, that it is not a plain series of magnitudes.

A sample has the axes (volume, x, line): whole lines, so that neighbours can be compared.
"""

import numpy as np

LEAST_CYCLES = 3  # a period must repeat this often to be seen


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
    measured = np.asarray(sample.any(axis=0))
    if len(sample) < 4 or not measured.any() or not np.ptp(sample[:, measured]):
        return False
    low, span = sample[:, measured].min(), np.ptp(sample[:, measured])
    scaled = (sample - low) / span
    values = scaled[:, measured]

    def emptiest(part: np.ndarray, n_bins: int) -> float:
        """The share of the emptiest bin, over that of an even spread."""
        return float(np.histogram(part, n_bins, (0, 1))[0].min() * n_bins / part.size)

    # Even draws differ by a median 0.29 of their range, and magnitude noise by 0.12 at most.
    restless = np.median(np.abs(np.diff(values, axis=0)), axis=0) > 0.18
    # Moving edges are restless too, but then quiet air lies at the bottom of the range.
    has_dark_air = np.mean(values[:, ~restless] < 0.1) > 0.3 if not restless.all() else False
    if restless.mean() > 0.02 and emptiest(values[:, restless], 20) > 0.5 and not has_dark_air:
        return True
    jumps = np.abs(np.diff(scaled[len(sample) // 2], axis=0))[measured[1:] & measured[:-1]]
    wraps, edges = np.sum(jumps > 0.85), np.sum((jumps > 0.25) & (jumps < 0.75))
    # Anatomy has edges of every height. Phase jumps by its whole range, or hardly at all.
    return bool(wraps > 10 + 5 * edges and emptiest(values, 5) > 0.25 and not has_dark_air)


def negative_share(sample: np.ndarray) -> float:
    """The share of the mean image's power that lies below zero."""
    mean = sample.mean(axis=0, dtype=float)
    return float(np.sum(mean[mean < 0] ** 2) / max(np.sum(mean**2), 1e-300))


def local_noise(sample: np.ndarray) -> float:
    """The SD from volume to volume, without what all voxels share."""
    steps = np.diff(sample[:, np.ptp(sample, axis=0) > 0].astype(float), axis=0)
    if not steps.size:
        return 0.0
    return float(np.median(np.std(steps - steps.mean(axis=1, keepdims=True), axis=0)) / np.sqrt(2))


def contrast(sample: np.ndarray) -> float:
    """The range of the mean image, where it is not blank."""
    means = sample.mean(axis=0, dtype=float)[np.ptp(sample, axis=0) > 0]
    return float(np.ptp(np.percentile(means, [1, 99.9]))) if means.size else 0.0


def cycle(sample: np.ndarray) -> tuple[int, float]:
    """The period at which the image's brightness repeats, and its relative swing; or (1, 0).

    Medians make it blind to a few odd volumes at either end.
    """
    levels = sample.mean(axis=(1, 2), dtype=float)
    for period in range(2, len(levels) // LEAST_CYCLES + 1):
        step, repeat = (np.median(np.abs(levels[n:] - levels[:-n])) for n in (1, period))
        turns = np.array([np.median(levels[start::period]) for start in range(period)])
        rises = np.sum(turns > np.roll(turns, 1))
        # Noise, drift and task blocks change no more in one step than in several. Echoes also
        # run one way, and then jump back.
        if step > 5 * repeat and rises in (1, period - 1):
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
