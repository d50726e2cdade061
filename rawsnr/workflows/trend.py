"""`rawsnr trend`: stability measures or a coil's figures over time, with outliers marked."""

import datetime
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from rawsnr.analysis import trends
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

Summary = dict[str, Any]
Entry = dict[str, Any]  # one of the trend's `scans`


@dataclass(frozen=True, eq=False)
class TrendSettings:
    summaries: Sequence[PathLike]
    """SUMMARY...: summary.json files, or their folders."""
    _: KW_ONLY
    region: str | None = None
    """NAME: Default: object, or else the first."""


@takes(TrendSettings)
def summarize_trend(settings: TrendSettings) -> Result:
    """A table of earlier `stability` or `coil` results in order of date, with their outliers."""
    paths = [os.fspath(path) for path in listed(settings.summaries)]
    require(len(paths) >= 2, "A trend needs at least two summaries. Give one for each scan.")
    read = [read_summary(path, ("stability", "coil")) for path in paths]
    command, regions = read[0]["command"], read[0]["regions"]
    region = settings.region or (OBJECT if OBJECT in regions else next(iter(regions), OBJECT))
    contents = Contents("trend", paths, {"region": region})
    scans = []
    for path, name, summary in zip(paths, short_names(paths), read, strict=True):
        require(
            summary["command"] == command,
            f"{path} is from `rawsnr {summary['command']}`, and {paths[0]} from `rawsnr "
            f"{command}`. Make one trend for each command.",
        )
        scans.append(_entry(path, name, summary, region))
    if all(scan["date"] for scan in scans):
        order = sorted(range(len(scans)), key=lambda index: scans[index]["date"])
        scans, read = [scans[index] for index in order], [read[index] for index in order]
    else:
        contents.warnings.add(
            WarningKind.ASSUMED,
            "Some summaries have no date, so the scans stay in the order given. `rawsnr "
            f"{command} --date` records one.",
        )
    if len(scans) < trends.LEAST_SCANS:
        contents.warnings.add(
            WarningKind.NOT_COMPUTED, f"Outliers are marked from {trends.LEAST_SCANS} scans on."
        )
    is_alike = _name_other_setups(contents, scans, read)
    is_usual = is_alike if is_alike.sum() >= trends.LEAST_SCANS else np.ones_like(is_alike)
    contents.entries |= {"of": command, "scans": scans, "bands": _mark_outliers(scans, is_usual)}
    if command == "coil":
        elements = [summary["elements"] for summary in read]
        followed, bands = trends.follow_elements(elements, int(is_alike.argmax()), is_usual)
        contents.entries["bands"] |= bands
        for scan, of_scan in zip(scans, followed, strict=True):
            scan["elements"] = of_scan
            scan["marked_elements"] = [
                channel
                for channel, element in enumerate(of_scan)
                if element["outliers"] or element["status"] != "ok"
            ]
    contents.writers["trend.tsv"] = partial(write_table, *_table(scans))
    return Result(contents)


def iso_date(text: str, name: str) -> str:
    try:
        return datetime.date.fromisoformat(text).isoformat()
    except ValueError:
        raise RawSnrError(f"{name} is {text!r}. Write it as YYYY-MM-DD.") from None


def _entry(path: str, name: str, summary: Summary, region: str) -> Entry:
    """One scan's name, date and figures, before any is marked."""
    require(
        region in summary["regions"],
        f"{path} has no region {region}. Choose one that all summaries have with --region.",
    )
    regions = summary["regions"]
    date = summary.get("date") and iso_date(str(summary["date"]), f"The date in {path}")
    entry: dict[str, Any] = {"name": name, "date": date or None, "values": {}, "outliers": []}
    if summary["command"] == "stability":
        values = {key: number_at(regions, region, key) for key in _OF_REGION}
        values |= {f"fbirn.{key}": number_at(summary, "fbirn", key) for key in _OF_FBIRN}
        intervals = {key: interval_at(regions[region], key) for key in _OF_REGION}
        return entry | {"values": values, "intervals": intervals}
    elements = summary.get("elements")
    require(
        isinstance(elements, list) and elements and all(isinstance(e, dict) for e in elements),
        f"{path} lists no elements. Give a summary.json as `rawsnr coil` wrote it.",
    )
    values = {"snr0": number_at(regions, region, "snr0")}
    values |= {f"{part}.snr0": number_at(regions, part, "snr0") for part in ("centre", "periphery")}
    return entry | {"values": values}


def _name_other_setups(contents: Contents, scans: list[Entry], read: list[Summary]) -> np.ndarray:
    """Record and warn of each scan's `differences`. Returns which scans have none."""
    for scan, differences in zip(scans, trends.setup_differences(read), strict=True):
        scan["differences"] = differences
        if differences:
            contents.warnings.add(
                WarningKind.OTHER_PROTOCOL,
                f"{scan['name']} differs from the other scans in coil or protocol: "
                f"{'; '.join(differences)}. Leave it out, or give it a trend of its own.",
            )
    return np.array([not scan["differences"] for scan in scans])


def _mark_outliers(scans: list[Entry], is_usual: np.ndarray) -> dict[str, trends.Band | None]:
    """Fill each scan's `outliers`, and return each figure's band, which the usual scans set."""
    bands = {}
    for figure in scans[0]["values"]:
        values = np.array([scan["values"][figure] for scan in scans], float)
        bands[figure] = trends.usual_band(values[is_usual])
        for scan in scans:
            if trends.is_outside(scan["values"][figure], bands[figure]):
                scan["outliers"].append(figure)
    return bands


def _table(scans: list[Entry]) -> tuple[list[str], list[list[Any]]]:
    """The columns and rows of trend.tsv."""
    lists = [key for key in ("outliers", "marked_elements") if key in scans[0]]
    rows = [
        [
            scan["name"],
            scan["date"],
            *scan["values"].values(),
            *(" ".join(map(str, scan[key])) for key in lists),
            "; ".join(scan["differences"]),
        ]
        for scan in scans
    ]
    return ["scan", "date", *scans[0]["values"], *lists, "differences"], rows
