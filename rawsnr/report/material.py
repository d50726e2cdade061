"""What a report is made from, and the pieces that it is made of."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rawsnr.grid import Grid

Summary = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Material:
    summary: Summary
    maps: dict[str, np.ndarray]
    grids: dict[str, Grid]
    arrays: dict[str, np.ndarray]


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
