"""K-space arrays as a table of lines."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rawsnr.errors import RawSnrError, require
from rawsnr.scan.header import Placement
from rawsnr.scan.lines import LINE, Kind, zero_ends
from rawsnr.scan.noncartesian import HeldCourses, Trajectory, kind_of

_ROUNDING = 5e-3  # what an affine that was typed with three decimals may be sheared by
_WIDEST_STEP = 1.1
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


def real_numbers(name: str, values: ArrayLike) -> np.ndarray:
    """An argument as an array of finite floats."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise RawSnrError(f"{name} has rows of different lengths. Pass one array.") from None
    require(
        array.dtype.kind in "iuf" and np.isfinite(array).all(),
        f"{name} must hold finite real numbers.",
    )
    return array.astype(float)


def voxel_geometry(
    voxel_mm: ArrayLike | None,
    affine: ArrayLike | None,
    matrix: tuple[int, int, int],
    n_slices: int,
) -> tuple[np.ndarray, dict[int, Placement]]:
    """The voxel sizes in mm, and the slices' placements if there is an affine."""
    given = np.ones(3) if voxel_mm is None else real_numbers("voxel_mm", voxel_mm)
    require(
        given.shape == (3,) and given.min() > 0,
        f"voxel_mm must be positive, for read, phase and slice, not {given.tolist()}.",
    )
    if affine is None:
        return given, {}
    sizes, placements = _place_slices(affine, matrix, n_slices)
    require(
        voxel_mm is None or np.allclose(given, sizes, rtol=_ROUNDING),
        f"voxel_mm is {given.tolist()}, but affine gives {sizes.round(4).tolist()}. "
        "Leave out voxel_mm.",
    )
    return sizes, placements


def _place_slices(
    affine: ArrayLike, matrix: tuple[int, int, int], n_slices: int
) -> tuple[np.ndarray, dict[int, Placement]]:
    """The voxel sizes, and where each slice or slab lies, from an affine to RAS in mm."""
    affine = real_numbers("affine", affine)
    require(
        affine.shape == (4, 4) and np.allclose(affine[3], [0, 0, 0, 1]),
        "affine must be a 4×4 matrix whose last row is 0, 0, 0, 1, as in a NIfTI file.",
    )
    to_lps = affine[:3] * [[-1], [-1], [1]]
    sizes = np.linalg.norm(to_lps[:, :3], axis=0)
    require(
        sizes.min() > 5e-3 and np.abs(to_lps).max() < 5e3,
        f"affine must be in mm, but gives voxels of {sizes.round(6).tolist()} from "
        f"{affine[:3, 3].tolist()}.",
    )
    left, stretch, right = np.linalg.svd(to_lps[:, :3] / sizes)
    require(
        np.ptp(stretch) < _ROUNDING,
        "affine is sheared, but the read, phase and slice directions of a scan are at right "
        "angles. Check that its columns are those directions, times the voxel sizes.",
    )
    directions = (left @ right).T
    middle = np.array(matrix) // 2
    centres = [
        to_lps[:, 3] + (middle + np.array([0, 0, number * matrix[2]])) * sizes @ directions
        for number in range(n_slices)
    ]
    return sizes, {n: Placement(centre, directions, 0.0) for n, centre in enumerate(centres)}


def readout_paths(trajectory: ArrayLike, n_samples: int, n_columns: int) -> tuple[np.ndarray, ...]:
    """k of each sample in cycles per field of view: of forward lines, and of reversed ones."""
    k = real_numbers("readout_trajectory", trajectory)
    require(
        k.shape in ((n_samples,), (2, n_samples)) and n_samples > 1,
        f"readout_trajectory has the shape {k.shape}. Give k for each of the {n_samples} samples "
        "of a line, or two such rows: for forward and for reversed lines.",
    )
    k = np.array([k, k[::-1]]) if k.ndim == 1 else k
    steps, travel = np.abs(np.diff(k)), k[:, -1] - k[:, 0]
    require(
        np.all(np.abs(travel) > 0.9 * steps.sum(axis=1)) and travel.prod() < 0,
        "readout_trajectory must run one way along a line, and the other way in a second row. "
        "Give k in time order.",
    )
    require(
        k.min() < 0 < k.max() and 0.25 <= np.abs(k).max() / n_columns <= 0.55,
        f"readout_trajectory runs from {k.min():.4g} to {k.max():.4g}, but {n_columns} image "
        f"columns need about ±{n_columns / 2:g}. Give k in cycles per field of view, with 0 at the "
        "echo, and set readout_oversampling to the samples of a line over the image's columns.",
    )
    require(
        steps.max() <= _WIDEST_STEP,
        f"readout_trajectory has steps of up to {steps.max():.3g} cycles per field of view, and "
        "steps above 1 fold the image. Check its unit, and smooth a noisy measurement.",
    )
    return tuple(k)


def given_trajectory(
    values: ArrayLike, matrix: ArrayLike | None, shape: tuple[int, ...], lines: np.ndarray
) -> tuple[Trajectory, tuple[int, int]]:
    """The trajectory of the table's lines, and the image's size along read and phase.

    `shape` is that of the arranged k-space.
    """
    k = real_numbers("trajectory", values)
    n_volumes, n_readouts, n_samples = shape[0], shape[3], shape[5]
    require(
        k.shape[:-1] in ((n_readouts, n_samples), (n_volumes, n_readouts, n_samples))
        and k.shape[-1] in (2, 3),
        f"trajectory has the shape {k.shape}, but kspace needs ({n_readouts}, {n_samples}, 2): k "
        "along read and phase for each sample of each readout. A first axis may count volumes.",
    )
    require(
        k[..., 2:].min(initial=0) >= 0 and (k.shape[-1] == 2 or np.ptp(k[..., 2], axis=-1).any()),
        "The third value of trajectory must be a density weight. 3D radial scans are not "
        "supported; for a stack of stars or spirals, leave kz out and name a partition axis.",
    )
    require(matrix is not None, "trajectory needs matrix, the image's size, such as matrix=128.")
    sizes = real_numbers("matrix", np.asarray(matrix))
    require(
        sizes.shape in ((), (2,)) and sizes.min() >= 2 and not np.any(sizes % 1),
        f"matrix must be the image's size, or its two sizes along read and phase, not {sizes}.",
    )
    n_read, n_phase = np.broadcast_to(sizes, 2).astype(int).tolist()
    reach = np.abs(k[..., :2]).reshape(-1, 2).max(axis=0)
    require(
        0.2 <= np.max(reach / sizes) <= 0.75 and reach.min() > 0,
        f"trajectory reaches {reach[0]:.4g} along read and {reach[1]:.4g} along phase, but a "
        f"matrix of {n_read}×{n_phase} needs about {n_read / 2:g} and {n_phase / 2:g}. Give k in "
        "cycles per field of view: if it spans ±0.5, multiply it by the matrix.",
    )
    courses = lines["line"] + (k.ndim == 4) * n_readouts * lines["repetition"].astype(int)
    store = HeldCourses(k.reshape(-1, *k.shape[-2:]))
    kind = kind_of(store.values[:n_readouts, :, :2])
    return Trajectory(kind, store, courses * (lines["kind"] == Kind.IMAGE)), (n_read, n_phase)
