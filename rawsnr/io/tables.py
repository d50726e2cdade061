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
from rawsnr.io.encodings import decode

MAX_TABLE_BYTES = 2**28
_SEPARATORS = ("\t", ";", ",", "|", " ")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")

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
    """The rows that hold anything and are not comments."""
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


def read_table(path: PathLike, required: set[str]) -> Table:
    """The table below the first row that names the required columns."""
    text, guessed = _read(path)
    for separator in _SEPARATORS:
        rows = split_rows(text, separator)
        for place, (line, cells) in enumerate(rows):
            names = [re.sub(r"[\W_]", "", cell).lower() for cell in cells]
            if required <= set(names) and not (separator == " " and _is_prose(rows, place)):
                body = [
                    row for row in rows[place + 1 :] if row[1] != cells and row[1][0][:1] != "#"
                ]
                return _checked(Table(str(path), names, body, separator, guessed), line, required)
    first = text.strip().partition("\n")[0][:80]
    raise RawSnrError(
        f"{path}: no row names the columns {' and '.join(sorted(required))} (line 1 is "
        f"{first!r}). Add a header row with those names."
    )


def _is_prose(rows: list[Row], place: int) -> bool:
    """A title such as 'tSNR against SNR' has the words, but no numbers right below them."""
    below = rows[place + 1][1] if place + 1 < len(rows) else []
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
