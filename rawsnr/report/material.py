"""What a report is made from, and the pieces that it is made of."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rawsnr.digits import number
from rawsnr.grid import Grid
from rawsnr.study.contents import Course

Summary = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Material:
    summary: Summary
    maps: dict[str, np.ndarray]
    grids: dict[str, Grid]
    arrays: dict[str, np.ndarray]
    courses: Sequence[Course] = ()
    masks: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)  # by map, then region


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[str]
    rows: list[list[str]]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Picture:
    caption: str
    png_base64: str
    wide: bool = False


def table(
    title: str, columns: list[str], rows: list[list[Any]], notes: tuple[str, ...] = ()
) -> Table:
    """A table of any values, without the columns that are empty throughout."""
    kept = [i for i in range(len(columns)) if any(row[i] is not None for row in rows)]
    cells = [[number(row[i]) for i in kept] for row in rows]
    return Table(title, [columns[i] for i in kept], cells, notes)


def floats(values: Any) -> np.ndarray:
    """Numbers of a summary, with NaN for null."""
    return np.array(values, float)


@dataclass(frozen=True)
class View:
    """Values that the page draws itself, and reads out under the pointer."""

    title: str
    caption: str
    shape: tuple[int, int, int]
    packed: str
    bits: int
    limits: tuple[float, float]
    colours: str
    aspect: float  # width over height
    place: str = "Voxel"
    stride: int = 1
    own_limits: tuple[float, float] | None = None  # if `limits` are shared with other maps
    outlines: dict[str, str] = field(default_factory=dict)  # packed masks, by region
    # (label, fault or "") of each place on the last axis, if that is of elements and not slices
    tiles: Sequence[tuple[str, str]] = ()
    ticks: Sequence[tuple[str, str]] = ()  # the same for the rows and columns of a matrix


@dataclass(frozen=True)
class Gallery:
    """Views that stand side by side. Of several options, the reader chooses one to be shown."""

    options: dict[str, list[View]]
    label: str = ""  # of the chooser
