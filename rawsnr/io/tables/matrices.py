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
    """Read a text file as a complex matrix (n, n), ignoring titles, labels and comments.

    Returns None if the file is no table of numbers, and refuses a table that is not square.
    """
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
    separator, rows = max(readings, key=lambda pair: (_separator_score(pair[1]), pair[0] != ","))
    if not _separator_score(rows)[0]:
        return None
    rows = _without_labels(rows)
    for line, cells in rows:
        require(
            len(cells) == len(rows),
            f"{path} is not a covariance matrix, which is square: it has {len(rows)} rows of "
            f"numbers, and {len(cells)} values on line {line}. Give a row and a column for each "
            "channel, with complex values as 1+2i, and semicolons beside decimal commas.",
        )
    parts = [(line, _real_and_imaginary(cell)) for line, cells in rows for cell in cells]
    names = ["a value", "an imaginary part"]
    real, imaginary = Table(str(path), names, parts, separator).numbers(*names)
    return (real + 1j * imaginary).reshape(len(rows), -1)


def _real_and_imaginary(cell: str) -> list[str]:
    """Split a cell into the texts of its two parts: "1-2i" gives ["1", "-2"], "3" ["3", "0"]."""
    unquoted = cell.removeprefix("=").strip("'\"")
    if not re.search(r"[\d.]\*?[ijIJ]$", unquoted):
        return [cell, "0"]
    parts = _BETWEEN_PARTS.split(unquoted[:-1].rstrip("*"), maxsplit=1)
    return [re.sub(r"^\+-", "-", part) for part in ["0", *parts][-2:]]


def _is_complex_number(cell: str) -> bool:
    """Whether a cell holds a real or a complex number."""
    return all(map(is_number, _real_and_imaginary(cell)))


def _separator_score(rows: list[Row]) -> tuple[bool, int, float, int]:
    """How well `rows`, as one separator split them, form a matrix. A larger tuple is better.

    It holds: whether the last row is mostly numbers; the size of the matrix if it is square, else
    0; the last row's share of numbers; and that row's length.
    """
    cells = [cell for cell in rows[-1][1] if cell] if rows else []
    share = sum(map(_is_complex_number, cells)) / max(len(cells), 1)
    if share < 0.5:
        return False, 0, share, 0
    body = _without_labels(rows)
    return True, len(body) * (len(body[-1][1]) == len(body)), share, len(cells)


def _without_footer(rows: list[Row]) -> list[Row]:
    """Remove the trailing rows that hold no number, in place, and return `rows`."""
    while rows and not any(map(_is_complex_number, rows[-1][1])):
        rows.pop()
    return rows


def _counts_up(cells: list[str]) -> bool:
    """Whether the cells read 0, 1, 2... or 1, 2, 3..., as channel numbers do."""
    return len(cells) > 1 and any(
        cells == [str(first + step) for step in range(len(cells))] for first in (0, 1)
    )


def _without_labels(rows: list[Row]) -> list[Row]:
    """Only the matrix's cells: without titles, a header row, row labels and trailing remarks."""
    rows = [
        (line, cells[: max(i for i, cell in enumerate(cells) if cell) + 1]) for line, cells in rows
    ]
    width = len(rows[-1][1])
    first_numeric_row = next(
        (
            place
            for place, (_, cells) in enumerate(rows)
            if 2 * sum(map(_is_complex_number, cells)) >= max(width, len(cells))
        ),
        0,
    )
    rows = rows[first_numeric_row:]
    # Neither a row nor a column of a covariance matrix is likely to read 1, 2, 3.
    header = rows[0][1]
    if _counts_up(header) or (_counts_up(header[1:]) and not _is_complex_number(header[0])):
        rows = rows[1:] or rows
    if width > len(rows):
        labels = [cells[0] for _, cells in rows]
        first_column = int(_counts_up(labels) or not any(map(_is_complex_number, labels)))
        has_remarks = not any(_is_complex_number(cells[-1]) for _, cells in rows)
        return [(line, cells[first_column : -1 if has_remarks else None]) for line, cells in rows]
    return rows
