"""What a report is made from, and the pieces that it is made of."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rawsnr.grid import Grid

Summary = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Course:
    """A run over time. Arrays have a row for each volume of the file: NaN if it is left out."""

    run: int  # from 1. Names come from the summary, where BIDS has removed personal ones
    suffix: str
    carpet: np.ndarray  # (volume, voxel): residuals in units of each voxel's SD
    signal_percent: np.ndarray
    frequency_hz: np.ndarray | None
    motion: np.ndarray | None  # six columns if realigned, else two rough shifts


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


def number(value: Any, digits: int = 4) -> str:
    """A value as tables show it."""
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(number(item, digits) for item in value) or "none"
    if isinstance(value, float):
        return f"{value:.0f}" if 10**digits <= abs(value) < 1e7 else f"{value:.{digits}g}"
    return str(value)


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
