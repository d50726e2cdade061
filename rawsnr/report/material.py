"""What a report is made from, and the pieces that it is made of."""

from collections.abc import Sequence
from dataclasses import dataclass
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
