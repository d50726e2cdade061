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
    """Text in any usual encoding, with plain spaces, minus signs and line ends."""
    return _read(path)[0]


def _read(path: PathLike) -> tuple[str, str | None]:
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
    """The rows that hold anything."""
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
    """Whether a number is meant, or stood there before a formula failed."""
    cell = unicodedata.normalize("NFKC", cell)
    is_numeric = _NUMERIC.fullmatch(cell) and cell[-1] != "," and not _DATE.fullmatch(cell)
    return bool(is_numeric or is_failed_formula(cell))


def is_failed_formula(cell: str) -> bool:
    return bool(_FAILED_FORMULA.fullmatch(cell))


def without_comments(
    path: PathLike,
    rows: list[Row],
    warnings: WarningLog,
    marks: str = "#",
    has_labels: bool | None = None,
) -> list[Row]:
    """Without the remarks and the rows that were commented out, but with labels such as #1.

    A marked row that could be read either way is named in a warning. `has_labels` says whether the
    first column holds labels; by default, its other cells tell.
    """
    marked = [row for row in rows if row[1][0].startswith(tuple(marks))]
    plain = [cells for _, cells in rows if not cells[0].startswith(tuple(marks))]
    plain = [cells for cells in plain if any(map(is_number, cells))]  # titles say nothing
    later = plain[len(plain) // 2 :]
    if has_labels is None:
        has_labels = not later or not all(is_number(cells[0]) for cells in later)
    width = len(plain[-1]) if plain else 2
    left_out, switched_off, labelled = set(), [], []
    for line, cells in marked:
        if is_failed_formula(cells[0]):
            continue
        first, filled = cells[0].lstrip(marks), [cell for cell in cells[1:] if cell]
        is_tight = bool(first) and not first.startswith(" ")
        values = [cell for cell in (first.strip(), *filled) if cell]
        has_numbers = any(map(is_number, filled))
        is_row = has_numbers or len(cells) == width
        if has_labels and first and filled and is_row and (is_tight or (has_numbers and not plain)):
            labelled.append(line)
            continue
        left_out.add(line)
        if values and len(values) >= width - 1 and 2 * sum(map(is_number, values)) >= len(values):
            switched_off.append(line)
    if switched_off:
        warnings.add(
            WarningKind.LEFT_OUT,
            f"{path}: {_lines(switched_off)} numbers behind a comment mark, which are left out.",
        )
    if labelled and plain:
        warnings.add(
            WarningKind.ASSUMED,
            f"{path}: {_lines(labelled)} a label that starts with {' or '.join(marks)}, and the "
            "values beside it are used. To leave a row out, put a space after the mark.",
        )
    return [row for row in rows if row[0] not in left_out]


def _lines(numbers: list[int]) -> str:
    listed = ", ".join(map(str, numbers[:10])) + " and more" * (len(numbers) > 10)
    return f"line {listed} holds" if len(numbers) == 1 else f"lines {listed} hold"


@dataclass(frozen=True)
class Table:
    path: str
    names: list[str]  # in lower case, without spaces and punctuation
    rows: list[Row]
    separator: str
    guessed_encoding: str | None = None

    def texts(self, name: str) -> list[str]:
        column = self.names.index(name)
        return [cells[column] if column < len(cells) else "" for _, cells in self.rows]

    def numbers(self, *names: str) -> list[np.ndarray]:
        """Columns that share one decimal mark."""
        cells = [
            (line, name, text)
            for name in names
            for (line, _), text in zip(self.rows, self.texts(name), strict=True)
        ]
        mark = self._decimal_mark(cells)
        grouping = re.escape("," if mark == "." else ".")
        values = []
        for line, name, text in cells:
            plain = unicodedata.normalize("NFKC", text).removeprefix("=").strip("'\"")
            plain = re.sub(rf"(?<=\d)[{grouping} '’](?=\d{{3}}(\D|$))", "", plain).replace(
                mark, "."
            )
            require(
                _NUMBER.fullmatch(plain) and math.isfinite(float(plain)),
                f"{self.path}, line {line}: {name} is {repr(text) if text else 'empty'}, not a "
                "number. Correct or remove that row.",
            )
            values.append(float(plain))
        return list(np.reshape(values, (len(names), -1)))

    def _decimal_mark(self, cells: list[tuple[int, str, str]]) -> str:
        sure: dict[str, int] = {}
        doubtful = []
        for line, _, text in cells:
            marks = re.findall("[.,]", text)
            if len(marks) == 1 and re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", text):
                doubtful.append((line, text, marks[0]))
            elif marks and marks.count(marks[-1]) == 1:
                sure.setdefault(marks[-1], line)
        if len(sure) > 1:
            raise RawSnrError(
                f"{self.path}: line {sure['.']} has a decimal point and line {sure[',']} a "
                "decimal comma. Use one of them throughout."
            )
        if sure or not doubtful:
            return next(iter(sure), ".")
        line, text, mark = doubtful[0]
        # Thousands would come with smaller numbers that have no mark at all.
        alike = all(re.search(rf"\{mark}\d{{3}}$", text) for *_, text in cells)
        one_mark = len({mark for *_, mark in doubtful}) == 1
        require(
            one_mark and (alike or (mark == "." and self.separator != ";")),
            f"{self.path}, line {line}: {text} could be a decimal number or thousands. Write it "
            "without a thousands separator, or with another number of decimals.",
        )
        return mark


def read_table(path: PathLike, required: set[str], warnings: WarningLog) -> Table:
    """The table below the first row that names the required columns."""
    text, guessed = _read(path)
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
                return _checked(Table(str(path), names, body, separator, guessed), line, required)
    first = text.strip().partition("\n")[0][:80]
    raise RawSnrError(
        f"{path}: no row names the columns {' and '.join(sorted(required))} (line 1 is "
        f"{first!r}). Add a header row with those names."
    )


def _is_prose(rows: list[Row], place: int) -> bool:
    """A title such as 'tSNR against SNR' has the words, but no numbers right below them."""
    below = next((cells for _, cells in rows[place + 1 :] if cells[0] != "#"), [])
    return not any(_NUMBER.fullmatch(cell.replace(",", ".")) for cell in below)


def _checked(table: Table, header_line: int, required: set[str]) -> Table:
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
    """TSV, with n/a for what is missing. Text that a spreadsheet would run gets an apostrophe."""

    def cell(value: object) -> object:
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
            return "'" + value
        return "n/a" if value is None else value

    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerows([names, *(map(cell, row) for row in rows)])
