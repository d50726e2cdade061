"""Tables of numbers, as people and spreadsheets save them."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.io.detect import PathLike, reading
from rawsnr.io.tables.encodings import decode
from rawsnr.warning import WarningKind, WarningLog

MAX_TABLE_BYTES = 2**28
SEPARATORS = ("\t", ";", ",", "|", " ")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# Loose on purpose: `Table.numbers` reads the value, or says what is wrong with it.
_NUMERIC = re.compile(r"""=?["']?[-+]?[.,]?\d([\d.,'’]| (?=\d{3}(\D|$)))*([eE][-+]?\d+)?"?""")
_DATE = re.compile(r"\d\d?\.\d\d?\.\d{2,4}")
# What a spreadsheet writes for a failed formula, in any language: #N/A, #NV, #DIV/0!, #NAME?
_FAILED_FORMULA = re.compile(r"#(N/[A-Z]|NV|Н/Д|[¡¿]?[^\W\d][\w/.]*[!?])")

Row = tuple[int, list[str]]  # line number, cells


def read_text(path: PathLike) -> str:
    """A text file's contents in any usual encoding, with plain spaces, minuses and line ends."""
    return _read_text_and_encoding(path)[0]


def _read_text_and_encoding(path: PathLike) -> tuple[str, str | None]:
    """As `read_text`, with the encoding's name if it was guessed. Refuses what is not text."""
    path = Path(path)
    with reading(path):
        require(path.stat().st_size <= MAX_TABLE_BYTES, f"{path} is too large to be a table.")
        data = path.read_bytes()
    require(
        not data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")),
        f"{path} is a spreadsheet or archive. Save it as CSV.",
    )
    text, guessed = decode(data)
    text = re.sub("[\ufeff\u200b]", "", text.rstrip("\0\x1a")).replace("\u2212", "-")
    text = re.sub(r"\r+\n?", "\n", re.sub("[\xa0\u202f\u2009]", " ", text))
    require("\0" not in text, f"{path} is not a text file. Save the table as CSV or TSV.")
    require(text.strip(), f"{path} is empty. Give a table with numbers.")
    return text, guessed


def split_rows(text: str, separator: str) -> list[Row]:
    """Split text into (line number, cells), skipping empty rows. Unparsable text gives no rows."""
    if separator == " ":
        lines = enumerate(text.split("\n"), 1)
        rows = [(number, [cell.strip('"') for cell in line.split()]) for number, line in lines]
    else:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:
            return []
    return [row for row in rows if any(row[1])]


def is_number(cell: str) -> bool:
    """Whether a cell is meant as a number, in any notation. A failed formula counts as one."""
    cell = unicodedata.normalize("NFKC", cell)
    is_numeric = _NUMERIC.fullmatch(cell) and cell[-1] != "," and not _DATE.fullmatch(cell)
    return bool(is_numeric or is_failed_formula(cell))


def is_failed_formula(cell: str) -> bool:
    """Whether a cell is a spreadsheet's error mark, such as #N/A or #DIV/0!."""
    return bool(_FAILED_FORMULA.fullmatch(cell))


def without_comments(
    path: PathLike,
    rows: list[Row],
    warnings: WarningLog,
    marks: str = "#",
    has_labels: bool | None = None,
) -> list[Row]:
    """`rows` without comments, which start with one of `marks`. Rows labelled like #1 stay.

    A marked row that could be read either way is named in a warning. `has_labels` says whether the
    first column holds labels; by default, its other cells tell.
    """
    marked_rows = [row for row in rows if row[1][0].startswith(tuple(marks))]
    data_rows = [cells for _, cells in rows if not cells[0].startswith(tuple(marks))]
    data_rows = [cells for cells in data_rows if any(map(is_number, cells))]  # titles say nothing
    later_rows = data_rows[len(data_rows) // 2 :]
    if has_labels is None:
        has_labels = not later_rows or not all(is_number(cells[0]) for cells in later_rows)
    width = len(data_rows[-1]) if data_rows else 2
    dropped_lines, commented_data_lines, label_lines = set(), [], []
    for line, cells in marked_rows:
        if is_failed_formula(cells[0]):
            continue
        first_cell, other_cells = cells[0].lstrip(marks), [cell for cell in cells[1:] if cell]
        touches_mark = bool(first_cell) and not first_cell.startswith(" ")
        values = [cell for cell in (first_cell.strip(), *other_cells) if cell]
        has_numbers = any(map(is_number, other_cells))
        is_row = has_numbers or len(cells) == width
        if (
            has_labels
            and first_cell
            and other_cells
            and is_row
            and (touches_mark or (has_numbers and not data_rows))
        ):
            label_lines.append(line)
            continue
        dropped_lines.add(line)
        if values and len(values) >= width - 1 and 2 * sum(map(is_number, values)) >= len(values):
            commented_data_lines.append(line)
    if commented_data_lines:
        warnings.add(
            WarningKind.LEFT_OUT,
            f"{path}: {_lines_hold(commented_data_lines)} numbers behind a comment mark, which "
            "are left out.",
        )
    if label_lines and data_rows:
        warnings.add(
            WarningKind.ASSUMED,
            f"{path}: {_lines_hold(label_lines)} a label that starts with {' or '.join(marks)}, "
            "and the values beside it are used. To leave a row out, put a space after the mark.",
        )
    return [row for row in rows if row[0] not in dropped_lines]


def _lines_hold(numbers: list[int]) -> str:
    """The start of a sentence about line numbers: "line 3 holds" or "lines 3, 4 hold"."""
    listed = ", ".join(map(str, numbers[:10])) + " and more" * (len(numbers) > 10)
    return f"line {listed} holds" if len(numbers) == 1 else f"lines {listed} hold"


@dataclass(frozen=True)
class Table:
    """A table's cells as text, with the column names and what error messages need."""

    path: str
    names: list[str]  # in lower case, without spaces and punctuation
    rows: list[Row]
    separator: str
    guessed_encoding: str | None = None

    def texts(self, name: str) -> list[str]:
        """The cells of the named column, one per row; "" where a row is too short."""
        column = self.names.index(name)
        return [cells[column] if column < len(cells) else "" for _, cells in self.rows]

    def numbers(self, *names: str) -> list[np.ndarray]:
        """The named columns as float arrays (row,). They must share one decimal mark.

        A cell that is no finite number is refused, with its line.
        """
        cells = [
            (line, name, text)
            for name in names
            for (line, _), text in zip(self.rows, self.texts(name), strict=True)
        ]
        decimal_mark = self._decimal_mark(cells)
        thousands_mark = re.escape("," if decimal_mark == "." else ".")
        values = []
        for line, name, text in cells:
            digits = unicodedata.normalize("NFKC", text).removeprefix("=").strip("'\"")
            digits = re.sub(rf"(?<=\d)[{thousands_mark} '’](?=\d{{3}}(\D|$))", "", digits).replace(
                decimal_mark, "."
            )
            require(
                _NUMBER.fullmatch(digits) and math.isfinite(float(digits)),
                f"{self.path}, line {line}: {name} is {repr(text) if text else 'empty'}, not a "
                "number. Correct or remove that row.",
            )
            values.append(float(digits))
        return list(np.reshape(values, (len(names), -1)))

    def _decimal_mark(self, cells: list[tuple[int, str, str]]) -> str:
        """The decimal mark, "." or ",", of cells given as (line number, column name, text).

        A cell such as 1,234 could hold thousands, and decides only if no other does. Mixed or
        undecidable marks are refused.
        """
        line_by_sure_mark: dict[str, int] = {}
        doubtful = []
        for line, _, text in cells:
            marks = re.findall("[.,]", text)
            if len(marks) == 1 and re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", text):
                doubtful.append((line, text, marks[0]))
            elif marks and marks.count(marks[-1]) == 1:
                line_by_sure_mark.setdefault(marks[-1], line)
        if len(line_by_sure_mark) > 1:
            raise RawSnrError(
                f"{self.path}: line {line_by_sure_mark['.']} has a decimal point and line "
                f"{line_by_sure_mark[',']} a decimal comma. Use one of them throughout."
            )
        if line_by_sure_mark or not doubtful:
            return next(iter(line_by_sure_mark), ".")
        line, text, mark = doubtful[0]
        # Thousands would come with smaller numbers that have no mark at all.
        all_have_three_decimals = all(re.search(rf"\{mark}\d{{3}}$", text) for *_, text in cells)
        one_mark = len({mark for *_, mark in doubtful}) == 1
        require(
            one_mark and (all_have_three_decimals or (mark == "." and self.separator != ";")),
            f"{self.path}, line {line}: {text} could be a decimal number or thousands. Write it "
            "without a thousands separator, or with another number of decimals.",
        )
        return mark


def read_table(path: PathLike, required: set[str], warnings: WarningLog) -> Table:
    """Read the table below the first row of a file that names all the `required` columns.

    Names are compared in lower case, without punctuation. Each separator is tried in turn.
    """
    text, guessed = _read_text_and_encoding(path)
    for separator in SEPARATORS:
        rows = split_rows(text, separator)
        for place, (line, cells) in enumerate(rows):
            names = [re.sub(r"[\W_]", "", cell).lower() for cell in cells]
            if required <= set(names) and not (separator == " " and _is_prose(rows, place)):
                body = [row for row in rows[place + 1 :] if row[1] != cells]
                has_labels = next(filter(None, names)) not in required or (not cells[0])
                body = without_comments(path, body, warnings, has_labels=has_labels)
                if (
                    separator == " "
                    and cells[0] == "#"
                    and all(len(row[1]) < len(cells) for row in body)
                ):
                    names = names[1:]  # NumPy writes its header as a comment
                return _require_well_formed(
                    Table(str(path), names, body, separator, guessed), line, required
                )
    first_line = text.strip().partition("\n")[0][:80]
    raise RawSnrError(
        f"{path}: no row names the columns {' and '.join(sorted(required))} (line 1 is "
        f"{first_line!r}). Add a header row with those names."
    )


def _is_prose(rows: list[Row], place: int) -> bool:
    """Whether `rows[place]` is a title such as 'tSNR against SNR': no numbers are below it."""
    below = next((cells for _, cells in rows[place + 1 :] if cells[0] != "#"), [])
    return not any(_NUMBER.fullmatch(cell.replace(",", ".")) for cell in below)


def _require_well_formed(table: Table, header_line: int, required: set[str]) -> Table:
    """Return `table` if it has rows, each required column once, and no cells beyond its header."""
    for name in required:
        require(
            table.names.count(name) == 1,
            f"{table.path}, line {header_line}: several columns are named {name}. Keep one.",
        )
    require(table.rows, f"{table.path} has a header on line {header_line} but no rows below it.")
    width = max(index for index, name in enumerate(table.names) if name) + 1
    for line, cells in table.rows:
        require(
            not any(cells[width:]),
            f"{table.path}, line {line}: {len(cells)} cells under {width} column names. If they "
            "hold decimal commas, save the table with semicolons or tabs.",
        )
    return table


def write_table(names: Sequence[str], rows: Iterable[Sequence[object]], path: Path) -> None:
    """Write a TSV file with the header `names`, and n/a for None.

    Text that a spreadsheet would run as a formula gets an apostrophe in front.
    """

    def cell(value: object) -> object:
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
            return "'" + value
        return "n/a" if value is None else value

    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerows([names, *(map(cell, row) for row in rows)])
