"""`summary.json`: strict JSON, with null for what is infinite or undefined."""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.io.detect import PathLike
from rawsnr.io.results.output import SUMMARY
from rawsnr.io.tables.table import read_text
from rawsnr.io.unread import refuse_unread

FORMAT = 1


def plain(value: Any) -> Any:
    """`value` in the types of JSON: arrays become lists, paths text, and inf and NaN None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def to_json(summary: dict[str, Any]) -> str:
    """The text of a summary.json file."""
    return json.dumps(plain(summary), indent=2, allow_nan=False) + "\n"


def read_summary(path: PathLike, commands: tuple[str, ...] = ()) -> dict[str, Any]:
    """Read a summary.json, given as the file or its folder. Any `commands` limit whose it is."""
    with suppress(OSError):  # which reading the summary explains
        if Path(path).is_dir() and not Path(path, SUMMARY).exists():
            refuse_unread(Path(path))
    path = Path(path, SUMMARY) if Path(path).is_dir() else Path(path)
    text = read_text(path)
    try:
        summary = json.loads(text)
        format_number, command = int(summary["format"]), summary["command"]
        regions = summary["regions"]
        if not all(isinstance(region, dict) for region in regions.values()):
            raise TypeError
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise RawSnrError(
            f"{path} is not a summary.json of rawsnr. Give one that it wrote."
        ) from None
    require(
        format_number <= FORMAT,
        f"{path} has format {format_number}, and this release reads up to {FORMAT}. "
        "Upgrade rawsnr.",
    )
    require(
        not commands or command in commands,
        f"{path} is from `rawsnr {command}`. Give a summary from: {', '.join(commands)}.",
    )
    return summary


def number_at(node: Any, *keys: str) -> float | None:
    """`node[key1][key2]...` as a float, or None if that is missing or no finite number."""
    for key in keys:
        node = node.get(key) if isinstance(node, dict) else None
    return float(node) if isinstance(node, int | float) and abs(node) < 1e100 else None


def interval_at(node: Any, key: str) -> list[float | None] | None:
    """The limits [low, high] stored under "<key>_interval" in the dictionary `node`.

    None unless 0 < low <= high. `high` is None where there is no upper limit.
    """
    limits = node.get(f"{key}_interval") if isinstance(node, dict) else None
    if not isinstance(limits, list) or len(limits) != 2:
        return None
    low, high = (number_at(limit) for limit in limits)
    return [low, high] if low and 1e-100 < low <= (np.inf if high is None else high) else None
