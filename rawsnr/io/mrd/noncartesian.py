"""Spokes and spirals from the `traj` of acquisitions, which stays in the file until it is used."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, replace
from hashlib import blake2b
from pathlib import Path
from typing import Protocol

import numpy as np

from rawsnr.errors import RawSnrError
from rawsnr.io.mrd.trajectory import place_on_lattice, refused
from rawsnr.io.mrd.units import plane_unit
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.lines import Kind, combined, image_lines, most_common, ranks
from rawsnr.scan.model import Scan
from rawsnr.scan.noncartesian import (
    THREE_D,
    Trajectory,
    kind_of,
    other_pattern,
    readout_numbers,
    readout_oversampling,
    spread_over,
)
from rawsnr.warning import WarningKind, WarningRecord

_VALUES_AT_ONCE = 2**20
# How far k-space may end from the matrix's edge without a warning. Further off, the unit may be
# the wrong one, which would scale the object.
_SURE_REACH = 0.15
_WIDEST_STEP = 2.5  # cycles per field of view between samples; above 1 the image already folds
_REWRITE = (
    "Write k of every sample into each acquisition's `traj`, as kx, ky and perhaps kz or a density "
    "weight; or give the samples and k to `Scan.from_arrays`."
)


class TrajReader(Protocol):
    def read(self, places: np.ndarray, n_values: int) -> np.ndarray:
        """The `traj` of acquisitions as (acquisition, value)."""


@dataclass(frozen=True)
class TrajInFile:
    """Reads `traj` at byte offsets."""

    path: Path

    def read(self, places: np.ndarray, n_values: int) -> np.ndarray:
        values = np.empty((len(places), n_values), "<f4")
        try:
            with self.path.open("rb", buffering=0) as file:
                for place, row in zip(places.tolist(), values, strict=True):
                    file.seek(place)
                    if file.readinto(row.data) != row.nbytes:
                        raise OSError("the file became shorter while it was being read")
        except OSError as error:
            raise RawSnrError(
                f"{self.path}: cannot read its trajectory ({error.strerror or error}). The file "
                "must stay in place and be readable, under this path, by every worker."
            ) from None
        return values


@dataclass(frozen=True, eq=False)
class _StoredCourses:
    """Arrays have one entry for each course."""

    reader: TrajReader
    places: np.ndarray
    n_samples: np.ndarray
    n_columns: int
    columns: list[int]  # kx, ky and perhaps the weights

    def load(self, numbers: np.ndarray) -> np.ndarray:
        n_values = int(self.n_samples[numbers[0]]) * self.n_columns
        values = self.reader.read(self.places[numbers], n_values)
        values = values.reshape(len(numbers), -1, self.n_columns)[..., self.columns]
        values[~np.isfinite(values)] = 0  # only discarded samples can be so
        values[..., 2:] = values[..., 2:].clip(0)
        return values


class _Unusable(Exception):
    """Its arguments say what the scan holds, and the way forward."""


def _digest(values: np.ndarray) -> int:
    return int.from_bytes(blake2b(values.tobytes(), digest_size=7).digest(), "little")


def _in_order(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct key first comes, and each key's number in that order."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[inverse]


class TrajIndex:
    """Where each acquisition's `traj` lies, and which are equal."""

    def __init__(self, reader: TrajReader) -> None:
        self._reader, self._rows = reader, array("q")

    def add(self, index: int, place: int, values: np.ndarray) -> None:
        self._rows.extend((index, place, values.size, _digest(values)))

    def applied(self, scan: Scan, encoded: tuple[float, float] | None) -> Scan:
        """The scan with its trajectory, or marked as unsupported.

        `encoded` is the number of encoded voxels across the image, if the header tells.
        """
        table = np.zeros((len(scan.lines), 3), np.int64)
        rows = np.array(self._rows).reshape(-1, 4)
        table[rows[:, 0]] = rows[:, 1:]
        try:
            return _with_trajectory(scan, self._reader, table[image_lines(scan.lines)], encoded)
        except _Unusable as error:
            return refused(scan, *error.args)


def _with_trajectory(
    scan: Scan, reader: TrajReader, table: np.ndarray, encoded: tuple[float, float] | None
) -> Scan:
    """`table` has the place, size and digest of each image line's `traj`."""
    imaging, lines = image_lines(scan.lines), scan.lines.copy()
    images, (places, sizes, digests) = lines[imaging], table.T
    n_columns = int(sizes[0]) // int(images["samples"][0])
    if not 2 <= n_columns <= 4 or np.any(sizes != n_columns * images["samples"].astype(int)):
        cause = "is missing from some readouts, or has not 2 to 4 values for each sample"
        raise _Unusable(f"non-Cartesian (its trajectory {cause})", _REWRITE)
    first, distinct = _in_order(digests)
    everything = list(range(n_columns))
    stored = _StoredCourses(reader, places[first], images["samples"][first], n_columns, everything)
    low, high, in_plane = _survey(stored, images[first])
    kz_column, weight_column = _further_columns(low, high)
    if kz_column and (scan.header.matrix[2] > 1 or low[:, kz_column].min() < 0):
        kz = (low + high)[distinct, kz_column] / 2
        if np.ptp(kz) > 4 * (high - low)[:, kz_column].max() and not place_on_lattice(
            lines, imaging, "partition", kz
        ):
            raise _Unusable("non-Cartesian (a stack with uneven steps of kz)", THREE_D[1])
    # Partitions share their courses, whatever their kz.
    kept, course = _in_order(in_plane[:, 1 if weight_column else 0])
    columns = [0, 1, weight_column] if weight_column else [0, 1]
    stored = _StoredCourses(reader, stored.places[kept], stored.n_samples[kept], n_columns, columns)
    courses = np.zeros(len(lines), np.int32)
    courses[imaging] = course[distinct]
    numbers = readout_numbers(lines[imaging], courses[imaging])
    if numbers.max() >= 2**16:
        raise _Unusable(
            f"non-Cartesian ({numbers.max() + 1} readouts in one image)",
            "Divide them into volumes with the repetition counter.",
        )
    lines["line"][imaging], lines["centre_line"], lines["reversed"] = numbers, 0, False
    lines["kind"][lines["kind"] != Kind.NOISE] = Kind.OTHER
    lines["kind"][imaging] = Kind.IMAGE
    scan = replace(scan, lines=lines, trajectory=Trajectory("spiral", stored, courses))
    return _with_unit(scan, low[:, :2].min(axis=0), high[:, :2].max(axis=0), encoded)


def _kept_values(stored: _StoredCourses, lines: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Numbers of courses, and their (course, sample, column) without the discarded samples."""
    shapes = ranks(combined(*(lines[name] for name in ("samples", "discard_pre", "discard_post"))))
    for shape in range(shapes.max() + 1):
        alike = np.flatnonzero(shapes == shape)
        n_samples, pre, post = lines[alike[0]][["samples", "discard_pre", "discard_post"]].tolist()
        if n_samples - pre - post < 2:
            raise _Unusable("non-Cartesian (some readouts keep under two samples)", _REWRITE)
        n_values = n_samples * stored.n_columns
        for numbers in np.array_split(alike, -(-len(alike) * n_values // _VALUES_AT_ONCE)):
            values = stored.reader.read(stored.places[numbers], n_values)
            yield numbers, values.reshape(len(numbers), n_samples, -1)[:, pre : n_samples - post]


def _survey(stored: _StoredCourses, lines: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each course's least and greatest values as (course, column), and (course, 2) digests.

    The first digest is of kx and ky, and the second also of the last column.
    """
    low, high = np.zeros((2, len(lines), stored.n_columns))
    digests = np.zeros((len(lines), 2), np.int64)
    for numbers, values in _kept_values(stored, lines):
        if not np.isfinite(values).all():
            raise _Unusable("non-Cartesian (its trajectory has NaN or infinite values)", _REWRITE)
        by_column = np.ascontiguousarray(values.swapaxes(1, 2))
        low[numbers], high[numbers] = by_column.min(axis=2), by_column.max(axis=2)
        digests[numbers] = [(_digest(k[:2]), _digest(k[[0, 1, -1]])) for k in by_column]
    if not (high - low)[:, :2].any(axis=1).all():
        raise _Unusable("non-Cartesian (the trajectory of some readouts stands still)", _REWRITE)
    return low, high, digests


def _further_columns(low: np.ndarray, high: np.ndarray) -> tuple[int | None, int | None]:
    """Which column holds kz, and which holds weights, from each course's range of values."""
    if low.shape[1] == 2:
        return None, None
    reach = np.linalg.norm(np.maximum(high, -low)[:, :2], axis=1)
    travel = high - low
    is_weight = low[:, -1].min() > -0.1 * high[:, -1].max()
    is_weight &= np.median(travel[:, -1]) > 0.01 * high[:, -1].max()
    # Spokes over half a sphere have no negative kz either, but some of them are short in the plane.
    if is_weight and low.shape[1] == 3 and reach.min() > 0.5 * reach.max():
        return None, 2
    if travel[:, 2].max() > 0.02 * reach.max():
        raise _Unusable(*THREE_D)
    return 2, 3 if is_weight and low.shape[1] == 4 else None


def _with_unit(
    scan: Scan, low: np.ndarray, high: np.ndarray, encoded: tuple[float, float] | None
) -> Scan:
    """The scan with k in cycles per field of view. `low` and `high` bound its stored kx and ky."""
    assert scan.trajectory is not None
    imaging, header = image_lines(scan.lines), scan.header
    usual = imaging[scan.lines["samples"][imaging] == most_common(scan.lines["samples"][imaging])]
    some = scan.lines[chosen := spread_over(usual)]
    kept = slice(some["discard_pre"].max(), some["samples"][0] - some["discard_post"].max())
    k = scan.trajectory.of(chosen)[:, kept]
    if k.shape[1] < 2:
        raise _Unusable("non-Cartesian (its readouts discard different samples)", _REWRITE)
    is_centred = low.max() < 0 < high.min()
    if (pattern := other_pattern(k)) and (is_centred or not (high - low).all()):
        raise _Unusable(pattern)
    if header.bands > 1:
        raise _Unusable("multiband radial or spiral", "Acquire one slice at a time.")
    (n_x, n_y, n_z), (fov_x, fov_y, _) = header.matrix, header.fov_mm
    if n_y in (1, int(scan.lines["line"][imaging].max()) + 1):  # it may count the readouts
        n_y = max(1, round(n_x * (fov_y / fov_x if fov_x and fov_y else 1)))
        header = replace(header, matrix=(n_x, n_y, n_z))
    reach = np.maximum(high, -low)
    unit = plane_unit(header, reach, encoded)
    extent = f"{min(low):.4g} to {max(high):.4g}"
    if unit is None or not is_centred:
        raise _Unusable(
            f"non-Cartesian (its trajectory runs from {extent}, which fits a matrix of {n_x}×{n_y} "
            "in no known unit)",
            "Scale `traj` so that the edges of the reconSpace's k-space lie at ±0.5.",
        )
    k = k * unit.scale
    if (step := np.median(np.linalg.norm(np.diff(k, axis=1), axis=2))) > _WIDEST_STEP:
        raise _Unusable(
            f"non-Cartesian (its trajectory jumps by {step:.3g} cycles per field of view from "
            "sample to sample)",
            "Check the reconSpace's matrix, and that `traj` holds kx and ky sample by sample.",
        )
    warnings = scan.warning_records
    if abs(unit.filled - 1) > _SURE_REACH:
        text = (
            f"{scan.name}: its trajectory runs from {extent}, and is taken to be in {unit.name}. "
            f"It then reaches {unit.filled:.0%} of the way to the matrix's edge. Check the "
            "object's size in the image."
        )
        warnings = (*warnings, WarningRecord(WarningKind.GEOMETRY, text))
    header = replace(
        header,
        oversampling=(readout_oversampling(k), 1.0, header.oversampling[2]),
        ramp=None,
        epi=False,
        last_line=None,
        echo_spacing_us=None,
        unsupported=None,
        way_forward="",
    )
    note = Assumption("unit of the trajectory", unit.name, "its extent beside the matrix")
    return replace(
        scan,
        header=header,
        trajectory=replace(scan.trajectory, kind=kind_of(k), scale=unit.scale),
        assumptions=(*scan.assumptions, note),
        warning_records=warnings,
    )
