"""`rawsnr coil --baseline`: read the earlier result, and record how the scan compares with it."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from rawsnr.analysis import coil_baseline
from rawsnr.analysis.coil_baseline import CoilScan, ElementChanges
from rawsnr.errors import RawSnrError, require
from rawsnr.grid import Grid
from rawsnr.io.detect import PathLike
from rawsnr.io.results.nifti import read_map
from rawsnr.io.results.summaries import read_summary
from rawsnr.noise.element_faults import Fault
from rawsnr.study.masks import OBJECT, Regions
from rawsnr.study.setup import coil_of, differences, protocol_of
from rawsnr.study.study import Study
from rawsnr.warning import WarningKind
from rawsnr.workflows.result import Result

_MAPS = ("snr0", "element_snr0")


def read_baseline(source: PathLike | Result) -> CoilScan:
    """An earlier `coil` result, given as itself, its folder or its summary.json."""
    if isinstance(source, Result):
        summary, name = source.summary, "The baseline"
        require(
            summary["command"] == "coil",
            f"The baseline is a result of `{summary['command']}`. Give one of `check_coil`.",
        )
        (snr0, elements), affine = (source.maps[key] for key in _MAPS), source.affines["snr0"]
    else:
        summary, name = read_summary(source, ("coil",)), os.fspath(source)
        folder = Path(source) if Path(source).is_dir() else Path(source).parent
        (snr0, grid), (elements, _) = (read_map(folder / f"{key}.nii.gz") for key in _MAPS)
        affine = grid.affine
    try:
        grid = Grid(snr0.shape, affine, bool(summary["runs"][0]["geometry"]))
        is_whole = snr0.ndim == 3 and elements.shape == (*snr0.shape, len(summary["elements"]))
        is_whole &= list(snr0.shape) == summary["runs"][0]["shape"]
        is_whole &= float(summary["noise"]["uncertainty"] or 0) >= 0
        for element in summary["elements"]:
            is_whole &= element["noise_sd"] >= 0 and {"label", "status"} <= set(element)
    except (KeyError, IndexError, TypeError, ValueError):
        is_whole = False
    if not is_whole:
        raise RawSnrError(
            f"{name}: its summary and maps are not those of one `coil` result. Run `rawsnr coil` "
            "on the baseline scan again."
        )
    return coil_baseline.baseline_scan(summary, grid, snr0, elements)


def record_comparison(
    study: Study, scan: CoilScan, baseline: CoilScan, regions: Regions
) -> dict[int, Fault]:
    """Add `snr0_ratio` and the summary's `comparison`, and return the elements that got worse."""
    contents, name = study.contents, study.runs[0].name
    ratio = coil_baseline.snr0_ratio(scan, baseline)
    contents.add_maps({"snr0_ratio": ratio}, scan.grid, regions)
    protocol = differences(protocol_of(scan.summary), protocol_of(baseline.summary))
    if protocol:
        study.warnings.add(
            WarningKind.OTHER_PROTOCOL,
            f"{name} has another protocol than the baseline: {'; '.join(protocol)}. snr0_ratio "
            "shows that too, so it does not measure the coil. Repeat the baseline's protocol.",
        )
    if contents.regions[OBJECT]["snr0_ratio"] is None:
        study.warnings.add(
            WarningKind.NOT_COMPUTED,
            f"{name}: its object and the baseline's lie at different places in the scanner, so "
            "snr0_ratio is undefined. Repeat the baseline's slice position.",
        )
    matches = coil_baseline.match_elements(scan.column("label"), baseline.column("label"))
    changes = coil_baseline.element_changes(scan, baseline, matches) if len(matches) > 1 else None
    if changes is None and len(matches) > 1:
        study.warnings.add(
            WarningKind.NOT_COMPUTED,
            f"{name}: the elements' maps are too faint or too unlike the baseline's, so weak "
            "elements were not looked for. That takes the same coil, in much the same position.",
        )
    _record_changes(contents.entries["elements"], matches, changes)
    contents.entries["comparison"] = {
        "baseline": {key: baseline.summary.get(key) for key in ("scanner", "coil", "date")},
        "protocol_differences": protocol,
        "coil_differences": differences(coil_of(scan.summary), coil_of(baseline.summary)),
        "elements_compared": int(np.isfinite(changes.snr0).sum()) if changes else 0,
        "snr0_ratio_median": np.nanmedian(ratio) if np.isfinite(ratio).any() else None,
    }
    return changes.faults if changes else {}


def _record_changes(
    elements: list[dict[str, Any]], matches: dict[int, int], changes: ElementChanges | None
) -> None:
    for index, element in enumerate(elements):
        element["baseline_channel"] = matches.get(index)
        element["snr0_change"] = changes.snr0[index] if changes else None
        element["noise_sd_change"] = changes.noise_sd[index] if changes else None
