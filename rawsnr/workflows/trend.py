"""`rawsnr trend`: stability measures over time, with outliers marked."""

import datetime
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.io.detect import PathLike
from rawsnr.io.results.summaries import interval_at, number_at, read_summary
from rawsnr.io.tables.table import write_table
from rawsnr.option import takes
from rawsnr.study.contents import Contents
from rawsnr.study.masks import OBJECT
from rawsnr.study.options import listed
from rawsnr.warning import WarningKind
from rawsnr.workflows.group import short_names
from rawsnr.workflows.result import Result

_OF_REGION = ("sfnr", "sw_sfnr", "bg_sfnr")
_OF_FBIRN = ("signal", "snr", "sfnr", "percent_fluctuation", "drift_fit", "rdc", "ghost_ratio")
_LEAST_FOR_OUTLIERS = 5
_OUTLIER_Z = 3.5
_LEAST_CHANGE = 0.05


@dataclass(frozen=True, eq=False)
class TrendSettings:
    summaries: Sequence[PathLike]
    """SUMMARY...: summary.json files, or their folders."""
    _: KW_ONLY
    region: str | None = None
    """NAME: Default: object, or else the first."""


@takes(TrendSettings)
def summarize_trend(settings: TrendSettings) -> Result:
    """A table of earlier `stability` results in order of date, with their outliers."""
    paths = [os.fspath(path) for path in listed(settings.summaries)]
    require(len(paths) >= 2, "A trend needs at least two summaries. Give one for each scan.")
    read = [read_summary(path, ("stability",)) for path in paths]
    regions = read[0]["regions"]
    region = settings.region or (OBJECT if OBJECT in regions else next(iter(regions), OBJECT))
    contents = Contents("trend", paths, {"region": region})
    locations = {key: ("regions", region, key) for key in _OF_REGION}
    locations |= {f"fbirn.{key}": ("fbirn", key) for key in _OF_FBIRN}  # type: ignore[misc]
    scans: list[dict[str, Any]] = []
    for path, name, summary in zip(paths, short_names(paths), read, strict=True):
        require(
            region in summary["regions"],
            f"{path} has no region {region}. Choose one that all summaries have with --region.",
        )
        values = {key: number_at(summary, *at) for key, at in locations.items()}
        date = summary.get("date") and iso_date(str(summary["date"]), f"The date in {path}")
        scans.append({"name": name, "date": date or None, "values": values, "outliers": []})
        scans[-1]["intervals"] = {k: interval_at(summary["regions"][region], k) for k in _OF_REGION}
    if all(scan["date"] for scan in scans):
        scans.sort(key=lambda scan: scan["date"])
    else:
        contents.warnings.add(
            WarningKind.ASSUMED,
            "Some summaries have no date, so the scans stay in the order given. `rawsnr "
            "stability --date` records one.",
        )
    if len(scans) < _LEAST_FOR_OUTLIERS:
        contents.warnings.add(
            WarningKind.NOT_COMPUTED, f"Outliers are marked from {_LEAST_FOR_OUTLIERS} scans on."
        )
    _mark_outliers(scans, list(locations))
    contents.entries["scans"] = scans
    rows = [[s["name"], s["date"], *s["values"].values(), " ".join(s["outliers"])] for s in scans]
    columns = ("scan", "date", *locations, "outliers")
    contents.writers["trend.tsv"] = partial(write_table, columns, rows)
    return Result(contents)


def iso_date(text: str, name: str) -> str:
    try:
        return datetime.date.fromisoformat(text).isoformat()
    except ValueError:
        raise RawSnrError(f"{name} is {text!r}. Write it as YYYY-MM-DD.") from None


def _mark_outliers(scans: list[dict[str, Any]], measures: list[str]) -> None:
    """Far from the median in units of the median absolute deviation, and by a visible amount."""
    for measure in measures:
        known = [scan for scan in scans if scan["values"][measure] is not None]
        if len(known) < _LEAST_FOR_OUTLIERS:
            continue
        values = np.array([scan["values"][measure] for scan in known])
        distance = np.abs(values - np.median(values))
        # The deviation of a few values is itself uncertain, which the last factor allows for.
        spread = 1.4826 * np.median(distance) * (1 + 4 / len(values))
        limit = max(_OUTLIER_Z * spread, _LEAST_CHANGE * abs(np.median(values)))
        for index in np.flatnonzero(distance > limit):
            known[index]["outliers"].append(measure)
