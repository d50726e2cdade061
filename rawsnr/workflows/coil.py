"""`rawsnr coil`: a receive array's SNR₀, and the state of each of its elements."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rawsnr.analysis import coil_maps
from rawsnr.analysis.acceleration import record_gfactors, wanted_accelerations
from rawsnr.analysis.coil_baseline import CoilScan
from rawsnr.engine.masks import given_regions
from rawsnr.engine.passes import analyse
from rawsnr.engine.unit import Wanted
from rawsnr.errors import require
from rawsnr.io.detect import PathLike
from rawsnr.io.results.summaries import plain
from rawsnr.io.tables.table import write_table
from rawsnr.noise.covariance import correlation
from rawsnr.noise.element_faults import Fault, pair_correlations
from rawsnr.option import takes
from rawsnr.stats.regions import find_object, region_mean
from rawsnr.study.element_checks import describe_faults, element_faults, warn_of_faults
from rawsnr.study.masks import OBJECT
from rawsnr.study.options import Analysing, Source
from rawsnr.study.run import Run
from rawsnr.study.setup import describe_setup
from rawsnr.study.study import Study, open_study
from rawsnr.warning import WarningKind
from rawsnr.workflows.coil_baseline import read_baseline, record_comparison
from rawsnr.workflows.result import Result
from rawsnr.workflows.trend import iso_date

_LEAST_SNR0_RATIO = 0.8


@dataclass(frozen=True, eq=False)
class CoilSettings(Analysing):
    scan: Source
    """FILE: A TWIX or ISMRMRD scan of a phantom."""
    _: KW_ONLY
    baseline: PathLike | Result | None = None
    """DIR: An earlier coil result to compare with: its folder or its summary.json."""
    accelerations: Sequence[int] = (2, 3, 4)
    """R,R: Map g for these factors along the phase and the read axis. Default: 2,3,4."""
    bands: Sequence[int] = ()
    """M,M: Map g for these multiband factors. Each must divide the number of slices."""
    fov_shift: int = 3
    """F: Shift each of those bands by 1/F of the field of view; 1 is no shift."""
    date: str | None = None
    """YYYY-MM-DD: For trends. Default: the raw file's."""


@takes(CoilSettings)
def check_coil(settings: CoilSettings) -> Result:
    """SNR₀ of a receive array and of each element, with the elements that are faulty."""
    date = settings.date and iso_date(str(settings.date), "--date")
    baseline = None if settings.baseline is None else read_baseline(settings.baseline)
    accelerations = wanted_accelerations(settings.accelerations, settings.bands, settings.fov_shift)
    study = _open(settings)
    contents, (run,) = study.contents, study.runs
    (given,) = given_regions(study)
    (analysis,) = analyse(study, Wanted(inspect=coil_maps.element_snr0_of_slice))
    in_object = find_object(analysis.snr0)
    regions = coil_maps.coil_regions(in_object, run.grid.voxel_mm) | given
    contents.add_maps({"snr0": analysis.snr0}, run.grid, regions)
    if "gfactor" in analysis.raw:
        contents.add_maps({"gfactor": analysis.raw["gfactor"]}, run.grid, regions)
    record_gfactors(study, run, in_object, regions, accelerations, settings.fov_shift)
    element_snr0 = coil_maps.element_snr0(analysis)
    contents.add_maps({"element_snr0": element_snr0}, run.grid, {})
    contents.arrays["noise_correlation"] = np.abs(correlation(contents.arrays["noise_covariance"]))
    contents.entries |= describe_setup(run) | {"date": date or run.series.scan.header.date}
    contents.entries["elements"] = _measure_elements(study, element_snr0, regions[OBJECT])

    faults = element_faults(run)
    _record_statuses(contents.entries["elements"], faults)
    if baseline is not None:
        summary = plain(contents.entries | {"settings": contents.settings})
        scan = CoilScan(summary, run.grid, analysis.snr0, element_snr0, in_object)
        worse = record_comparison(study, scan, baseline, regions)
        worse = {index: fault for index, fault in worse.items() if index not in faults}
        warn_of_faults(run, worse, study.warnings)
        _record_statuses(contents.entries["elements"], worse)
        faults = dict(sorted((faults | worse).items()))
    contents.entries["verdict"] = _verdict(run, faults, contents.entries.get("comparison"))
    elements = plain(contents.entries["elements"])
    rows = [[index, *element.values()] for index, element in enumerate(elements)]
    contents.writers["elements.tsv"] = partial(write_table, ("channel", *elements[0]), rows)
    return Result(contents)


def _open(settings: CoilSettings) -> Study:
    """The study of the scan's first series, with the optimal combine and its physical channels."""
    require(
        not settings.virtual_channels,
        "`coil` judges the coil's own elements, which virtual channels mix. Leave out "
        "--virtual-channels.",
    )
    require(
        not settings.realign,
        "`coil` maps the elements where they lie in the scanner. Leave out --realign.",
    )
    study = open_study("coil", [settings.scan], settings, combine="optimal")
    study.require_channel_images("`coil`")
    first, *others = study.runs
    if others:
        study.warnings.add(
            WarningKind.LEFT_OUT,
            f"{first.name} holds {len(study.runs)} series, and the coil is judged on the first, "
            f"{first.suffix[1:]}. Choose another with --series.",
        )
        del study.contents.entries["runs"][1:]
    return replace(study, runs=[first])


def _measure_elements(
    study: Study, element_snr0: np.ndarray, in_object: np.ndarray
) -> list[dict[str, Any]]:
    """The summary's `elements`, all with the status ok."""
    covariance = study.contents.arrays["noise_covariance"]
    labels = study.runs[0].series.scan.channel_labels
    return [
        {
            "label": labels[index] if labels else None,
            "snr0": region_mean(element_snr0[..., index], in_object),
            "noise_sd": np.sqrt(covariance[index, index].real / 2),
            "largest_correlation": pairs.max() if len(pairs) > 1 else None,
            "status": "ok",
            "most_correlated_with": pairs.argmax() if pairs.any() else None,
            "reason": None,
        }
        for index, pairs in enumerate(pair_correlations(covariance))
    ]


def _record_statuses(elements: list[dict[str, Any]], faults: dict[int, Fault]) -> None:
    for index, fault in faults.items():
        elements[index] |= {"status": fault.status, "reason": fault.evidence}


def _verdict(
    run: Run, faults: dict[int, Fault], comparison: dict[str, Any] | None
) -> dict[str, Any]:
    """Whether the coil passes, and the reason as a sentence."""
    failures = list(describe_faults(faults, run.series.scan.channel_labels).values())
    looked_for = "dead, noisy or coupled"
    if comparison:
        ratio = comparison["snr0_ratio_median"]
        is_same_coil = comparison["elements_compared"] or run.series.scan.n_channels == 1
        differences = comparison["protocol_differences"] + comparison["coil_differences"]
        is_like_for_like = is_same_coil and not differences
        if is_like_for_like and ratio is not None and ratio < _LEAST_SNR0_RATIO:
            failures.append(f"SNR₀ is only {ratio:.0%} of the baseline's")
        if comparison["elements_compared"]:
            looked_for = "dead, weak, noisy or coupled"
    reason = "; ".join(failures) or f"no element is {looked_for}"
    if not failures and run.series.scan.n_channels == 1:
        reason = "the coil has one channel, so there is no other element to judge it against"
    return {"passed": not failures, "reason": f"{reason[0].upper()}{reason[1:]}."}
