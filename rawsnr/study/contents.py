"""What the steps of a command collect, until the workflow makes a result of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rawsnr.grid import Grid
from rawsnr.io.results.output import Writer
from rawsnr.warning import WarningLog


@dataclass(frozen=True, eq=False)
class Course:
    """A run over time. Arrays have a row for each volume of the file: NaN if it is left out."""

    run: int  # from 1. Names come from the summary, where BIDS has removed personal ones
    suffix: str
    carpet: np.ndarray  # (volume, voxel): residuals in units of each voxel's SD
    signal_percent: np.ndarray
    frequency_hz: np.ndarray | None
    motion: np.ndarray | None  # six columns if realigned, else two rough shifts


@dataclass
class Contents:
    """A result while it is being put together."""

    command: str
    inputs: list[str]
    settings: dict[str, Any]
    warnings: WarningLog = field(default_factory=WarningLog)
    entries: dict[str, Any] = field(default_factory=dict)  # further keys of the summary
    regions: dict[str, dict[str, Any]] = field(default_factory=dict)
    maps: dict[str, np.ndarray] = field(default_factory=dict)
    grids: dict[str, Grid] = field(default_factory=dict)
    masks: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)  # by map, then region
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    writers: dict[str, Writer] = field(default_factory=dict)  # by file name
    courses: list[Course] = field(default_factory=list)
    limits: list[dict[str, Any]] = field(default_factory=list)  # for the summary's answer
    saved_summary: dict[str, Any] | None = None  # of a result that was read from its folder
    jobs: int | None = None  # the most threads that writing it may take

    def add_maps(
        self,
        maps: dict[str, np.ndarray],
        grid: Grid,
        regions: dict[str, np.ndarray],
        suffix: str = "",
    ) -> None:
        """Keep `maps` (read, phase, slice) as float32, under their names plus `suffix`.

        Infinite values become NaN. Each map's mean over the other voxels of each boolean mask in
        `regions` is recorded for the summary.
        """
        for region, mask in regions.items():
            self.regions.setdefault(region, {"voxels": int(mask.sum())})
        for name, values in maps.items():
            with np.errstate(over="ignore"):
                values = values.astype(np.float32)
            values[np.isinf(values)] = np.nan
            self.maps[name + suffix], self.grids[name + suffix] = values, grid
            self.masks[name + suffix] = regions
            for region, mask in regions.items():
                inside = values.T[(mask & ~np.isnan(values)).T]  # in the order of their memory
                mean = inside.mean(dtype=float) if len(inside) else None
                self.regions[region][name + suffix] = mean
