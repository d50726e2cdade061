"""The table of lines: one row per readout, in acquisition order."""

from enum import IntEnum

import numpy as np


class Kind(IntEnum):
    IMAGE = 0
    IMAGE_AND_REFERENCE = 1
    REFERENCE = 2
    NAVIGATOR = 3
    REFERENCE_NAVIGATOR = 4
    NOISE = 5
    OTHER = 6


COUNTERS = ("line", "partition", "slice", "echo", "phase", "repetition", "set", "average")

LINE = np.dtype(
    [
        ("offset", "<i8"),  # where the store finds the line
        ("kind", "u1"),
        ("reversed", "?"),
        ("corrected", "?"),  # needs the raw-data correction factors
        ("single_band", "?"),  # flagged as a multiband scan's reference
        ("last", "?"),  # the scanner marked it as the measurement's last
        ("samples", "<u2"),
        ("channels", "<u2"),
        *((name, "<u2") for name in COUNTERS),
        ("centre_sample", "<u2"),  # 0 is unset, as for the next two
        ("centre_line", "<u2"),
        ("centre_partition", "<u2"),
        ("discard_pre", "<u2"),
        ("discard_post", "<u2"),
        ("ticks", "<u4"),  # the time stamp; 2.5 ms each on Siemens
        ("dwell_us", "<f4"),
        ("path", "<u2"),  # from 1: its entry in the scan's `paths`; 0 without a trajectory
    ]
)


def image_lines(lines: np.ndarray) -> np.ndarray:
    """Indices of the lines that make up images."""
    return np.flatnonzero(lines["kind"] <= Kind.IMAGE_AND_REFERENCE)


def noise_lines(lines: np.ndarray) -> np.ndarray:
    return np.flatnonzero(lines["kind"] == Kind.NOISE)


def classify(
    *,
    noise: np.ndarray,
    navigator: np.ndarray,
    reference: np.ndarray,
    also_image: np.ndarray,
    other: np.ndarray,
) -> np.ndarray:
    """The kind of each line from its flags. Navigators also carry feedback flags, so they win."""
    rules = [
        (noise, Kind.NOISE),
        (navigator & reference & ~also_image, Kind.REFERENCE_NAVIGATOR),
        (navigator, Kind.NAVIGATOR),
        (other, Kind.OTHER),
        (also_image, Kind.IMAGE_AND_REFERENCE),
        (reference, Kind.REFERENCE),
    ]
    return np.select([rule for rule, _ in rules], [int(kind) for _, kind in rules], Kind.IMAGE)


def most_common(values: np.ndarray) -> int:
    """The mode of small non-negative integers."""
    return int(np.bincount(values).argmax())


def zero_ends(nonzero: np.ndarray) -> tuple[int, int]:
    """How many samples at each end of (line, sample) are zero in every line.

    Zeros stand for samples that were not acquired. They hold no noise, so they must not count.
    """
    columns = np.flatnonzero(nonzero.any(axis=0))
    return (int(columns[0]), int(nonzero.shape[1] - 1 - columns[-1])) if len(columns) else (0, 0)


def combined(*counters: np.ndarray) -> np.ndarray:
    """One integer per line that sorts as the counters do, the first being the slowest."""
    key = np.zeros(len(counters[0]), np.int64)
    for counter in counters:
        size = int(counter.max()) + 1
        if size > 1:
            key = (ranks(key) if key.max() > 2**40 else key) * size + counter
    return key


def ranks(values: np.ndarray) -> np.ndarray:
    """Each value's place among the distinct values."""
    if values.max() < 2**20:
        return (np.cumsum(np.bincount(values) > 0) - 1).astype(np.int32)[values]
    return np.unique(values, return_inverse=True)[1].astype(np.int32)


def occurrences(key: np.ndarray) -> np.ndarray:
    """How many earlier lines have each line's key."""
    order = np.argsort(key, kind="stable")
    is_new = np.diff(key[order], prepend=-1) != 0
    occurrence = np.zeros(len(key), np.int32)
    if not is_new.all():
        places = np.arange(len(key))
        occurrence[order] = places - np.maximum.accumulate(places * is_new)
    return occurrence
