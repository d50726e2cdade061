"""What a result takes for granted, and whether the samples bear it out."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Assumption:
    """One entry of `runs[].assumptions` in `summary.json`."""

    what: str
    value: object
    origin: str
    confirmed: bool | None = None  # None: the data cannot tell
