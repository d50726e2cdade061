"""Numbers as text: alone, or with a 95% interval and the digits that it supports."""

import math
from typing import Any

_MOST_DIGITS = 4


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


def rounded(value: float, digits: int) -> str:
    """To so many significant digits, without an exponent."""
    return _to_place(value, _leading_place(value) - digits + 1)


def with_interval(figures: dict[str, Any], key: str) -> str | None:
    """`key` and `key_interval` as text. A figure that could not be measured may have a bound."""
    return interval_text(figures.get(key), figures.get(f"{key}_interval"))


def interval_text(value: float | None, interval: list[Any] | None) -> str | None:
    if interval is None:
        return None if value is None else number(value)
    low, high = interval
    if value is None:
        return f"above {rounded(low, 2)}"
    if high is None:
        return f"{rounded(value, 2)} ({rounded(low, 2)} to ∞)"
    # The last digit is a third to a thirtieth of the interval, unless that would hide the value.
    place = min(_leading_place((high - low) / 3), _leading_place(value) - 1)
    place = max(place, _leading_place(value) - _MOST_DIGITS + 1)
    upper = _to_place(high, max(place, _leading_place(high) - 1) if high > 2 * value else place)
    return f"{_to_place(value, place)} ({_to_place(low, place)} to {upper})"


def _leading_place(value: float) -> int:
    return math.floor(math.log10(abs(value))) if value else 0


def _to_place(value: float, place: int) -> str:
    return f"{round(value, -place):.{max(-place, 0)}f}"
