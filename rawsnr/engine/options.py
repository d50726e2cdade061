"""The keyword arguments that the workflows share. docs/python.md explains each."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from rawsnr.engine.result import NoiseResult
from rawsnr.errors import require
from rawsnr.io.detect import PathLike
from rawsnr.io.raw import Sequences, open_scan
from rawsnr.runtime.parallel import Progress, Workers
from rawsnr.scan.model import Scan

Source = PathLike | Scan
Noise = Source | NoiseResult | np.ndarray
FileOrArray = PathLike | np.ndarray

WORK = ("jobs", "executor", "progress")
NOISE = ("noise_dwell", "noise_bandwidth")
LAYOUT = ("measurement", "seq", "averages", "repeats")
TIME = ("discard", "detrend", "confounds")
RAW = ("noise", *NOISE, *LAYOUT, "series", "calibration", "ghost_reference")
MASKS = ("masks", "mask_threshold")
ANALYSIS = (*RAW, "combine", *TIME, "realign", *MASKS, *WORK)


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    noise: Noise | None = None
    noise_dwell: float | None = None
    noise_bandwidth: float | None = None
    combine: Any = "rss"
    discard: int | None = None
    detrend: int = 2
    confounds: FileOrArray | Sequence[FileOrArray] | None = None
    realign: bool = False
    masks: FileOrArray | Sequence[FileOrArray] | Mapping[str, FileOrArray] | None = None
    mask_threshold: float = 0.3
    channels: int | None = None
    measurement: str | int | None = None
    seq: Sequences = None
    ghost_reference: Source | None = None
    averages: str = "auto"
    repeats: str | None = None
    series: str | None = None
    calibration: Source | None = None
    jobs: int | None = None
    executor: Any = None
    progress: Progress | None = None
    accepted: tuple[str, ...] = ()

    @classmethod
    def parse(cls, given: dict[str, Any], accepted: tuple[str, ...]) -> "Options":
        if unknown := set(given) - set(accepted):
            raise TypeError(
                f"unexpected keyword argument {min(unknown)!r}; the shared options here are "
                f"{', '.join(accepted)}"
            )
        return cls(**given, accepted=accepted)

    def __post_init__(self) -> None:
        require_count("--discard", self.discard or 0, 0)
        require_count("--detrend", self.detrend, 0, 50)
        require_count("--channels", 1 if self.channels is None else self.channels, 1, 1024)
        require(
            0 < self.mask_threshold <= 1,
            f"--mask-threshold is a probability above 0, not {self.mask_threshold}.",
        )

    @property
    def workers(self) -> Workers:
        return Workers(self.jobs, self.executor, self.progress)

    def open(self, source: Source) -> Scan:
        if isinstance(source, Scan):
            return source
        return open_scan(source, measurement=self.measurement, seq=self.seq)

    def summary(self) -> dict[str, Any]:
        given = vars(self) | {"discard": self.discard or 0}
        return {name: described(given[name]) for name in self.accepted if name not in WORK}


def require_count(name: str, value: object, lowest: int, highest: float = np.inf) -> None:
    limits = f"from {lowest} to {highest}" if highest < np.inf else f"of {lowest} or more"
    require(
        isinstance(value, Integral) and lowest <= int(value) <= highest,
        f"{name} must be a whole number {limits}, not {value}.",
    )


def listed(value: Any) -> list[Any]:
    """One item or several, as a list. A path or an array is one item."""
    if value is None:
        return []
    is_one = isinstance(value, str | np.ndarray) or not hasattr(value, "__iter__")
    return [value] if is_one else list(value)


def described(value: Any) -> Any:
    """A setting as `summary.json` records it."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Scan):
        return value.name
    if isinstance(value, Mapping):
        return {key: described(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [described(item) for item in value]
    if value is None or isinstance(value, str | int | float | np.generic):
        return value
    return f"({getattr(value, '__name__', type(value).__name__)})"
