"""What the user states about a scan with --assume, parsed and checked for form and unit."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rawsnr.errors import RawSnrError
from rawsnr.scan.assumption import Assumption

USER = "the user"  # the origin of a stated fact
Assume = Mapping[str, ArrayLike] | None

# Beyond these, a bare number is far more likely to be in another unit.
_PLAUSIBLE = {"s": (1e-3, 100.0), "ms": (0.2, 2000.0)}
_SECONDS = {"s": 1.0, "ms": 1e-3}
_MOST_PARTS = 64


class FactError(RawSnrError):
    """A stated fact cannot hold. The fault is the option's, so the scan may well be supported."""


@dataclass(frozen=True)
class Facts:
    """The fields are the names that --assume takes. None or () means that nothing was stated."""

    tr: float | None = None  # s, from one volume to the next
    te: tuple[float, ...] = ()  # ms, for each echo
    flip_angle: tuple[float, ...] = ()  # degrees: one for all series, or one for each
    phase_encoding: str | None = None  # j or j-, on the written array
    fov_shift: int | None = None  # the bands lie 1 / this of a field of view apart
    contrasts: int | None = None  # how many take turns
    pulseq_signs: str | None = None  # of the sequence's x, y and z on the scanner's axes

    @classmethod
    def parse(cls, assume: Assume) -> "Facts":
        """From names and their values, which are numbers, lists of numbers or text."""
        if assume is None:
            return cls()
        if not isinstance(assume, Mapping):
            raise FactError(f"assume takes a dictionary, such as {{'tr': 2.0}}, not {assume!r}.")
        values = {}
        for name, value in assume.items():
            if name not in _READERS:
                raise FactError(_unknown(str(name)))
            try:
                values[name] = _READERS[name](_parts(value))
            except ValueError as error:
                raise FactError(f"--assume {name} cannot be {value!r}. {error}") from None
        return cls(**values)

    @property
    def stated(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value}

    def updated(self, newer: "Facts") -> "Facts":
        return replace(self, **newer.stated)

    def refusal(self, name: str, source: str, reason: str) -> FactError:
        """The error for a fact that does not fit the scan or image called `source`."""
        value = ",".join(part.removesuffix(".0") for part in _parts(getattr(self, name)))
        return FactError(f"{source}: --assume {name}={value} {reason}")

    def notes(self, **values: object) -> list[Assumption]:
        """A record of those of the named values that the user stated."""
        return [Assumption(name, v, USER) for name, v in values.items() if name in self.stated]


def _unknown(name: str) -> str:
    spelt = re.sub(r"[-\s]", "_", name.lower())
    begun = [known for known in _READERS if spelt.startswith(known) or known.startswith(spelt)]
    nearest = get_close_matches(spelt, _READERS, 1, 0.5) or begun
    hint = f" Did you mean {nearest[0]}?" if nearest else ""
    return f"--assume has no fact called {name!r}.{hint} It takes: {', '.join(_READERS)}."


def _parts(value: Any) -> list[str]:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return [str(part) for part in np.ravel(np.array(value, object))] or [""]


def _number(text: str, form: str) -> float:
    try:
        number = float(text)
    except ValueError:
        raise ValueError(form) from None
    if not 0 < number < np.inf:
        raise ValueError(form)
    return number


def _time(text: str, unit: str, form: str) -> float:
    """In `unit`. A time that names its own unit is believed, however odd."""
    if match := re.fullmatch(r"(.*?)\s*(ms|s)", text):
        return round(_number(match[1], form) * _SECONDS[match[2]] / _SECONDS[unit], 9)
    time, (shortest, longest) = _number(text, form), _PLAUSIBLE[unit]
    if not shortest <= time <= longest:
        likely = time / 1000 if time > longest else time * 1000
        raise ValueError(
            f"It is in {unit}; did you mean {likely:g}? If it really is {time:g} {unit}, write "
            f"{time:g}{unit}."
        )
    return time


def _tr(parts: list[str]) -> float:
    return _time(",".join(parts), "s", "Give one time from volume to volume in s, as in tr=2.")


def _te(parts: list[str]) -> tuple[float, ...]:
    form = "Give a time in ms for each echo, as in te=30 or te=14,38."
    return tuple(_time(part, "ms", form) for part in parts)


def _flip_angle(parts: list[str]) -> tuple[float, ...]:
    form = "Give degrees above 0 and up to 180, as in flip_angle=77 or flip_angle=10,77."
    angles = tuple(_number(part, form) for part in parts)
    if max(angles) > 180:
        raise ValueError(form)
    return angles


def _matching(pattern: str, form: str) -> Callable[[list[str]], str]:
    def read(parts: list[str]) -> str:
        if not re.fullmatch(pattern, text := ",".join(parts)):
            raise ValueError(form)
        return text

    return read


def _count(meaning: str) -> Callable[[list[str]], int]:
    def read(parts: list[str]) -> int:
        form = f"Give a whole number from 1 to {_MOST_PARTS}: {meaning}."
        number = _number(",".join(parts), form)
        if not number.is_integer() or number > _MOST_PARTS:
            raise ValueError(form)
        return int(number)

    return read


_READERS: dict[str, Callable[[list[str]], Any]] = {
    "tr": _tr,
    "te": _te,
    "flip_angle": _flip_angle,
    "phase_encoding": _matching("j-?", "Give j or j-; the phase axis is the images' second."),
    "fov_shift": _count("3 for a shift of a third of the field of view, and 1 for none"),
    "contrasts": _count("how many contrasts take turns"),
    "pulseq_signs": _matching("[-+]{3}", "Give a sign for each of x, y and z, as in --- or +-+."),
}
