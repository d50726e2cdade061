"""Nuisance regressors: FSL .par and design.mat, SPM rp_*.txt, fMRIPrep TSV, and spreadsheets."""

import re
from collections import Counter

import numpy as np

from rawsnr.errors import require
from rawsnr.io.detect import PathLike
from rawsnr.io.tables.table import Row, Table, is_number, read_text, split_rows, without_comments
from rawsnr.warning import WarningKind, WarningLog

_MISSING = {"n/a", "na", "nan", ""}
_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def read_confounds(path: PathLike, warnings: WarningLog) -> np.ndarray:
    """Read a table of nuisance regressors as (volume, regressor).

    Titles, comments and text columns are left out, and a missing value takes its column's mean. Of
    a whole fMRIPrep table, only the six motion parameters are kept.
    """
    text = read_text(path)
    if header := re.search(r"(?m)^/Matrix\b", text):  # FSL's; its lines stay, for their numbers
        text = "\n" * text.count("\n", 0, header.end()) + text[header.end() :]
    uncommented = re.sub(r"(?m)^[ \t]*[#%].*$", "", text)
    separator = _guess_separator(uncommented if re.search(r"\d\s*$", uncommented) else text)
    rows = without_comments(path, split_rows(text, separator), warnings, "#%")
    require(
        any(is_number(cell) for _, cells in rows for cell in cells),
        f"{path} holds no confounds. Give one row of numbers per volume.",
    )
    names, rows = _names_and_value_rows(path, rows)
    used_names = _numeric_columns(path, names, rows, warnings)
    if set(_MOTION) <= set(names) and "framewise_displacement" in names and len(names) > 40:
        used_names = _MOTION
        warnings.add(
            WarningKind.LEFT_OUT,
            f"{path} is a whole fMRIPrep table of {len(names)} alternatives; its six motion "
            "parameters are used. For others, give a file with just those columns.",
        )
    is_missing = np.array(
        [[cells[names.index(name)].lower() in _MISSING for name in used_names] for _, cells in rows]
    )
    filled = [
        (line, ["0" if cell.lower() in _MISSING else cell for cell in cells])
        for line, cells in rows
    ]
    values = np.transpose(Table(str(path), names, filled, separator).numbers(*used_names))
    return np.where(
        is_missing, values.sum(axis=0) / np.maximum((~is_missing).sum(axis=0), 1), values
    )


def _is_text(cell: str) -> bool:
    """Whether a cell holds words: neither a number nor a mark for a missing value."""
    return cell.lower() not in _MISSING and not is_number(cell)


def _guess_separator(text: str) -> str:
    """The character between a table's cells: tab, semicolon, bar, space or comma.

    It is judged on up to 20 rows from the second half, because titles follow no rule.
    """

    def later(rows: list[Row]) -> list[list[str]]:
        return [cells for _, cells in rows[len(rows) // 2 :][:20]]

    def numbers(rows: list[Row]) -> int:
        return sum(is_number(cell) for cells in later(rows) for cell in cells)

    for separator in "\t;|":
        rows = split_rows(text, separator) if separator in text else []
        if numbers(rows) and np.median([len(cells) for cells in later(rows)]) > 1:
            return separator
    # Spaces win a tie: between them, a comma is a decimal mark.
    return max(" ,", key=lambda separator: numbers(split_rows(text, separator)))


def _names_and_value_rows(path: PathLike, rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Split a table's rows into its column names and its rows of values, dropping titles.

    The second half of the table tells its width and which columns are numeric. The header is the
    row above the first with numbers there. A column without a unique name is called "column N".
    Rows of another width are refused.
    """
    later_rows = [cells for _, cells in rows[len(rows) // 2 :]]
    width = Counter(map(len, later_rows)).most_common(1)[0][0]
    numeric_columns = [
        column
        for column in range(width)
        if 2 * sum(_is_text(cells[column]) for cells in later_rows if column < len(cells))
        < len(later_rows)
    ]

    def is_values(cells: list[str]) -> bool:
        """Whether a row is mostly numbers. One with a typo counts, so that it is reported."""
        tested_cells = [cells[column] for column in numeric_columns if column < len(cells)]
        n_texts, n_numbers = sum(map(_is_text, tested_cells)), sum(map(is_number, tested_cells))
        return not n_texts or (n_numbers > n_texts and 2 * n_numbers > len(numeric_columns))

    def is_blank(cells: list[str]) -> bool:
        return not any(cells[column] for column in numeric_columns if column < len(cells))

    first = next(
        (i for i, (_, cells) in enumerate(rows) if is_values(cells) and not is_blank(cells)), 0
    )
    first_cells = [cell for cell in rows[first][1] if cell]
    if len(first_cells) > 2 and first_cells == [str(number) for number in range(len(first_cells))]:
        first += 1  # pandas names columns 0, 1, 2...
    header = rows[first - 1][1] if first else []
    names = header if len(header) == width else [""] * width
    names = [
        name if name and names.count(name) == 1 else f"column {number}"
        for number, name in enumerate(names, 1)
    ]
    body = [(line, cells) for line, cells in rows[first:] if cells != header]
    require(body, f"{path} holds no confounds. Give one row of numbers per volume.")
    for line, cells in body:
        require(
            len(cells) >= width and not any(cells[width:]),
            f"{path}, line {line}: {len(cells)} values where {width} are expected. Give "
            "every row the same columns.",
        )
    require(
        not 1 < len(header) < width - 1 or sum(map(_may_be_split_decimals, body)) < len(body),
        f"{path}: {width} values under {len(header)} column names. If they hold decimal commas, "
        "save the table with semicolons or tabs.",
    )
    return names, body


def _may_be_split_decimals(row: Row) -> bool:
    """Whether a row could be the halves of numbers that were split at their decimal commas."""
    cells = row[1]
    return all(cell.lstrip("-").isdigit() for cell in cells) and max(map(len, cells)) > 2


def _numeric_columns(
    path: PathLike, names: list[str], rows: list[Row], warnings: WarningLog
) -> list[str]:
    """The names of the columns that hold numbers. Warns of text columns that look like groups."""
    numeric_names = []
    for column, name in enumerate(names):
        cells = [cells[column] for _, cells in rows]
        # Numbers with a unit or a slip are no labels: they stay, and are reported.
        if any(map(is_number, cells)) or all(
            re.match(r"[-+]?\d*[.,]\d+ ?[^\d.]", cell) for cell in cells
        ):
            numeric_names.append(name)
        elif 1 < len(set(cells)) < len(cells):  # file names and constants explain nothing
            warnings.add(
                WarningKind.LEFT_OUT,
                f"{path}: {name} holds text, and is left out. To remove its effect, code it as "
                "columns of 0 and 1.",
            )
    return numeric_names
