"""BIDS events: an onset and a duration in seconds, and perhaps a trial_type, for each row."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.io.detect import PathLike
from rawsnr.io.tables.table import Table, read_table
from rawsnr.warning import WarningKind, WarningLog

_MISSING = {"n/a", "na", "nan", "none", ""}
_REQUIRED = {"onset", "duration"}
_LONGEST_S = 2.0**53  # beyond this, floats skip whole seconds, and sums of times can overflow


@dataclass(frozen=True, eq=False)
class EventTable:
    """The events of one run. Arrays are (event,)."""

    name: str  # for messages
    onsets: np.ndarray
    durations: np.ndarray
    conditions: np.ndarray  # "" for an event without a trial_type


def condition_name(text: str) -> str:
    """A trial_type in the form in which it is compared."""
    return unicodedata.normalize("NFC", " ".join(text.split()))


def read_events(source: PathLike | Mapping[str, Any], warnings: WarningLog) -> EventTable:
    """Read an events file, or columns by name such as a pandas table.

    An event without an onset is left out, and one without a duration is an impulse.
    """
    if hasattr(source, "keys"):
        table = _table_of_columns(source)
    else:
        table = read_table(source, _REQUIRED, warnings)
    for name in ("onset", "duration"):
        column = table.names.index(name)
        rows, missing_lines = [], []
        for (line, cells), text in zip(table.rows, table.texts(name), strict=True):
            if text.lower() not in _MISSING:
                rows.append((line, cells))
                continue
            missing_lines.append(line)
            if name == "duration":
                padded = cells + [""] * (column - len(cells))
                rows.append((line, [*padded[:column], "0", *cells[column + 1 :]]))
        if missing_lines:
            warnings.add(
                WarningKind.LEFT_OUT if name == "onset" else WarningKind.ASSUMED,
                f"{table.path}: the {name} is missing in {len(missing_lines)} of "
                f"{len(table.rows)} rows, first on line {missing_lines[0]}. Those events are "
                + ("left out." if name == "onset" else "taken as impulses."),
            )
        table = replace(table, rows=rows)
    require(table.rows, f"{table.path} has no event with an onset. Give onsets in seconds.")
    onsets, durations = table.numbers("onset", "duration")
    require(
        durations.min() >= 0,
        f"{table.path}, line {table.rows[durations.argmin()][0]}: the duration is negative. "
        "Give it in seconds, or 0 for an impulse.",
    )
    sizes = np.maximum(np.abs(onsets), durations)
    require(
        sizes.max() <= _LONGEST_S,
        f"{table.path}, line {table.rows[sizes.argmax()][0]}: {sizes.max():g} s is too large for "
        "an onset or a duration. Correct or remove that row.",
    )
    if "modulation" in table.names:
        warnings.add(
            WarningKind.LEFT_OUT,
            f"{table.path}: the column modulation is not used. All events have the same height.",
        )
    labels = table.texts("trialtype") if "trialtype" in table.names else [""] * len(onsets)
    conditions = ["" if label.lower() in ("n/a", "nan") else label for label in labels]
    conditions = [*map(condition_name, conditions)]
    _warn_of_look_alikes(table.path, conditions, warnings)
    return EventTable(table.path, onsets, durations, np.array(conditions))


def _warn_of_look_alikes(path: str, conditions: list[str], warnings: WarningLog) -> None:
    """Name conditions that a slip in typing may have split, such as Go and go."""
    spellings: dict[str, set[str]] = {}
    for name in conditions:
        plain = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        spellings.setdefault(plain, set()).add(name)
    for names in spellings.values():
        if len(names) > 1:
            warnings.add(
                WarningKind.ASSUMED,
                f"{path}: {' and '.join(map(repr, sorted(names)))} are taken as different "
                "conditions. If they are one, spell them alike.",
            )


def _table_of_columns(columns: Any) -> Table:
    """Columns by name as a table of text, with its rows numbered from 1."""
    known = [name for name in ("onset", "duration", "trial_type") if name in columns]
    require(set(known) >= _REQUIRED, "The events need the columns onset and duration, in seconds.")
    try:
        rows = list(zip(*(columns[name] for name in known), strict=True))
    except (TypeError, ValueError):
        raise RawSnrError("The columns of the events must be lists of one length.") from None
    cells = [(line, [str(value) for value in row]) for line, row in enumerate(rows, 1)]
    return Table("The table of events", [name.replace("_", "") for name in known], cells, "\t")
