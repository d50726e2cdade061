"""The table of lines: one row per readout, in acquisition order."""

from enum import IntEnum

import numpy as np

TICK_S = 2.5e-3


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
        ("last", "?"),  # the scanner marked it as the measurement's last
        ("samples", "<u2"),
        ("channels", "<u2"),
        *((name, "<u2") for name in COUNTERS),
        ("centre_sample", "<u2"),  # 0 is unset, as for the next two
        ("centre_line", "<u2"),
        ("centre_partition", "<u2"),
        ("discard_pre", "<u2"),
        ("discard_post", "<u2"),
        ("ticks", "<u4"),  # 2.5 ms each; 0 where the unit is unknown
        ("dwell_us", "<f4"),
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
