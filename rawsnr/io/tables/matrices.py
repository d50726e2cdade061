"""A square matrix of real or complex numbers in a text file."""

import re

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.io.detect import PathLike
from rawsnr.io.tables.table import SEPARATORS, Row, Table, is_number, read_text, split_rows

# The sign between the two parts, which is not that of an exponent.
_BETWEEN_PARTS = re.compile(r"(?<=[\d.])(?=[-+])")
_SPACED_IMAGINARY = re.compile(r"(?<=[\d.]) *([-+]) +(?=[\d.,]+([eE][-+]?\d+)?[ij])")


def read_square_matrix(path: PathLike) -> np.ndarray | None:
    """The complex matrix, without titles, a header row and row labels. None if it is other text."""
    try:
        text = read_text(path)
    except RawSnrError:
        return None
    text = re.sub(r"(?m)(^|[ \t])[#%]( .*)?$", "", re.sub(r"[][]", "", text))
    # NumPy brackets a complex number. Around a real one, brackets can be a spreadsheet's minus.
    text = re.sub(r"\(([^()\n]*[ij])\)", r"\1", text)
    text = _SPACED_IMAGINARY.sub(r"\1", text)
    readings = [
        (mark, _without_footer(split_rows(text, mark))) for mark in SEPARATORS if mark in text + " "
    ]
    # Commas lose a tie: beside another separator, they are decimal marks.
    separator, rows = max(readings, key=lambda pair: (_score(pair[1]), pair[0] != ","))
    if not _score(rows)[0]:
        return None
    rows = _without_labels(rows)
    for line, cells in rows:
        require(
            len(cells) == len(rows),
            f"{path} is not a covariance matrix, which is square: it has {len(rows)} rows of "
            f"numbers, and {len(cells)} values on line {line}. Give a row and a column for each "
            "channel, with complex values as 1+2i, and semicolons beside decimal commas.",
        )
    parts = [(line, _parts(cell)) for line, cells in rows for cell in cells]
    names = ["a value", "an imaginary part"]
    real, imaginary = Table(str(path), names, parts, separator).numbers(*names)
    return (real + 1j * imaginary).reshape(len(rows), -1)


def _parts(cell: str) -> list[str]:
    """The texts of the real and the imaginary part."""
    plain = cell.removeprefix("=").strip("'\"")
    if not re.search(r"[\d.]\*?[ijIJ]$", plain):
        return [cell, "0"]
    parts = _BETWEEN_PARTS.split(plain[:-1].rstrip("*"), maxsplit=1)
    return [re.sub(r"^\+-", "-", part) for part in ["0", *parts][-2:]]


def _is_value(cell: str) -> bool:
    return all(map(is_number, _parts(cell)))


def _score(rows: list[Row]) -> tuple[bool, int, float, int]:
    """How well a separator reads: whether the last row is mostly numbers, the size of the square
    that the rows form, and that row's share of numbers and its length."""
    cells = [cell for cell in rows[-1][1] if cell] if rows else []
    share = sum(map(_is_value, cells)) / max(len(cells), 1)
    if share < 0.5:
        return False, 0, share, 0
    body = _without_labels(rows)
    return True, len(body) * (len(body[-1][1]) == len(body)), share, len(cells)


def _without_footer(rows: list[Row]) -> list[Row]:
    while rows and not any(map(_is_value, rows[-1][1])):
        rows.pop()
    return rows


def _counts_up(cells: list[str]) -> bool:
    return len(cells) > 1 and any(
        cells == [str(first + step) for step in range(len(cells))] for first in (0, 1)
    )


def _without_labels(rows: list[Row]) -> list[Row]:
    """The rows from the first with numbers on, without the channels' names or numbers."""
    rows = [(line, cells[: max(i for i, c in enumerate(cells) if c) + 1]) for line, cells in rows]
    width = len(rows[-1][1])
    first = next(
        (
            place
            for place, (_, cells) in enumerate(rows)
            if 2 * sum(map(_is_value, cells)) >= max(width, len(cells))
        ),
        0,
    )
    rows = rows[first:]
    # Neither a row nor a column of a covariance matrix is likely to read 1, 2, 3.
    header = rows[0][1]
    if _counts_up(header) or (_counts_up(header[1:]) and not _is_value(header[0])):
        rows = rows[1:] or rows
    if width > len(rows):
        labels = [cells[0] for _, cells in rows]
        start = int(_counts_up(labels) or not any(map(_is_value, labels)))
        has_remarks = not any(_is_value(cells[-1]) for _, cells in rows)
        return [(line, cells[start : -1 if has_remarks else None]) for line, cells in rows]
    return rows
