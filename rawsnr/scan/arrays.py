"""K-space arrays as a table of lines."""

from collections.abc import Sequence

import numpy as np

from rawsnr.errors import require
from rawsnr.scan.lines import LINE, Kind, zero_ends

_AXES = ("repetition", "slice", "partition", "line", "channel", "sample")
_AXIS_NAMES = dict(
    zip(("volume", "slice", "partition", "phase", "channel", "read"), _AXES, strict=True)
)


def arrange(name: str, array: np.ndarray, axes: list[str]) -> np.ndarray:
    """The array with axes volume, slice, partition, phase, channel, read."""
    array = np.asarray(array)
    known = set(axes) <= set(_AXIS_NAMES) and len(set(axes)) == len(axes)
    require(
        known and {"read", "phase"} <= set(axes),
        f"axes must name read and phase, and at most one each of channel, partition, slice and "
        f"volume, not {axes}.",
    )
    require(
        array.ndim == len(axes) and array.size,
        f"{name} has the shape {array.shape}, which does not fit the axes {axes}. Pass axes=.",
    )
    require(np.iscomplexobj(array), f"{name} is real. Pass complex k-space samples.")
    require(max(array.shape) < 2**16, f"{name} has an axis longer than 65535: {array.shape}.")
    missing = [axis for axis in _AXIS_NAMES if axis not in axes]
    padded = array.reshape(array.shape + (1,) * len(missing))
    return padded.transpose([(axes + missing).index(axis) for axis in _AXIS_NAMES])


def tabulate(
    kspace: np.ndarray,
    kind: Kind,
    dwell_us: float,
    backward: Sequence[bool] | np.ndarray | None,
    first_offset: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The table and the (line, channel, sample) data, without what is zero."""
    acquired = kspace.any(axis=(-2, -1))
    samples = kspace[acquired].astype(np.complex64, copy=False)
    lines = np.zeros(len(samples), LINE)
    for counter, values in zip(_AXES, np.nonzero(acquired), strict=False):
        lines[counter] = values
    lines["offset"] = first_offset + np.arange(len(lines))
    lines["kind"], lines["dwell_us"] = kind, dwell_us
    lines["channels"], lines["samples"] = kspace.shape[-2:]
    lines["centre_partition"], lines["centre_line"] = kspace.shape[2] // 2, kspace.shape[3] // 2
    lines["centre_sample"] = kspace.shape[-1] // 2
    if backward is not None:
        flags = np.asarray(backward)
        require(
            flags.shape == kspace.shape[3:4] and np.isin(flags, (0, 1)).all(),
            f"Say which {kind.name.lower()} lines are reversed with one True or False for each of "
            f"the {kspace.shape[3]} phase indices.",
        )
        lines["reversed"] = flags[lines["line"]]
    for polarity in (lines["reversed"], ~lines["reversed"]):
        ends = zero_ends(np.asarray(samples.any(axis=1))[polarity])
        lines["discard_pre"][polarity], lines["discard_post"][polarity] = ends
    return lines, samples


def in_playing_order(lines: np.ndarray) -> np.ndarray:
    """The table with each frame's navigators right before its image lines."""
    apart = np.isin(lines["kind"], (Kind.REFERENCE, Kind.NOISE))
    frame = [lines[counter] * ~apart for counter in ("partition", "slice", "repetition")]
    return lines[np.lexsort([*frame, apart])]
