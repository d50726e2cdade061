"""`rawsnr group`: the fits of several subjects, with their mean and SD."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rawsnr.errors import require
from rawsnr.io.detect import PathLike
from rawsnr.io.results.output import SUMMARY
from rawsnr.io.results.summaries import number_at, read_summary
from rawsnr.io.tables.table import write_table
from rawsnr.option import takes
from rawsnr.study.contents import Contents
from rawsnr.study.options import listed
from rawsnr.warning import WarningKind
from rawsnr.workflows.result import Result

_OF_REGION = ("kappa_true", "validation_ratio", "alpha_direct")
_OF_FIT = {
    "kappa": ("kappa", "inverse_lambda", "sse"),
    "kg": ("inverse_lambda", "sse"),
    "pnc": ("alpha", "inverse_lambda", "sse"),
    "kg_snr0": ("inverse_lambda", "sse"),
}


@dataclass(frozen=True, eq=False)
class GroupSettings:
    summaries: Sequence[PathLike]
    """SUMMARY...: summary.json files, or their folders."""


@takes(GroupSettings)
def summarize_group(settings: GroupSettings) -> Result:
    """Per-subject fits with mean ± SD, from one `kappa`, `pnc` or `fit` result per subject."""
    paths = [os.fspath(path) for path in listed(settings.summaries)]
    require(len(paths) >= 2, "A group needs at least two subjects. Give one summary for each.")
    read = [read_summary(path, ("kappa", "demo", "pnc", "fit")) for path in paths]
    for path, summary in zip(paths, read, strict=True):
        require(
            summary["command"] == read[0]["command"],
            f"{paths[0]} and {path} are from different commands. Give results of one kind.",
        )
    contents = Contents("group", paths, {})
    names = short_names(paths)
    add_group(contents, {name: each["regions"] for name, each in zip(names, read, strict=True)})
    return Result(contents)


def short_names(paths: list[str]) -> list[str]:
    """The fewest trailing parts of each summary's path that tell them apart."""
    places = [Path(path).resolve() for path in paths]
    places = [place.parent if place.name == SUMMARY else place for place in places]
    for path, place in zip(paths, places, strict=True):
        require(places.count(place) == 1, f"{path} is given twice. Give each summary once.")
    depth = 1
    while len({place.parts[-depth:] for place in places}) < len(places):
        depth += 1
    return ["/".join(place.parts[-depth:]) for place in places]


def add_group(contents: Contents, subjects: dict[str, dict[str, Any]]) -> None:
    """Add the table of subjects, given the regions of each."""
    locations: dict[str, tuple[str, ...]] = {
        f"{model}.{key}": ("fits", model, key) for model, keys in _OF_FIT.items() for key in keys
    }
    locations |= {key: (key,) for key in _OF_REGION}
    rows = []
    for region in dict.fromkeys(name for regions in subjects.values() for name in regions):
        values = {
            subject: {key: number_at(regions[region], *at) for key, at in locations.items()}
            for subject, regions in subjects.items()
            if region in regions
        }
        statistics = {}
        for key in locations:
            known = np.array([each[key] for each in values.values() if each[key] is not None])
            if len(known):
                sd = known.std(ddof=1) if len(known) > 1 else None
                statistics[key] = {"mean": known.mean(), "sd": sd, "n": len(known)}
            if 0 < len(known) < len(subjects):
                contents.warnings.add(
                    WarningKind.LEFT_OUT,
                    f"Region {region}: {key} is known for {len(known)} of {len(subjects)} "
                    "subjects, and its mean is over those.",
                )
        rows += [[region, subject, *each.values()] for subject, each in values.items()]
        contents.regions.setdefault(region, {}).update(subjects=values, group=statistics)
    contents.writers["subjects.tsv"] = partial(write_table, ("region", "subject", *locations), rows)
