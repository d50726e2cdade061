"""`rawsnr pnc`: Triantafyllou's analysis (doi:10.1002/mrm.26041)."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from rawsnr.analysis import pnc_voxels
from rawsnr.analysis.limits import record_one_run
from rawsnr.analysis.pnc_fits import ONE_LEVEL, check_lambda, fit_region
from rawsnr.engine.masks import given_regions
from rawsnr.engine.passes import analyse, brightest_run, preview
from rawsnr.engine.run_maps import Analysis, ratio, root
from rawsnr.engine.unit import Wanted
from rawsnr.errors import require
from rawsnr.option import takes
from rawsnr.stats.regions import MaskImage, find_object, region_mean
from rawsnr.study.masks import OBJECT, Regions, union
from rawsnr.study.options import Combining, Source, listed
from rawsnr.study.run import Run
from rawsnr.study.study import Study, open_study
from rawsnr.warning import WarningKind, WarningLog
from rawsnr.workflows.result import Result

_LOW_SNR = 20.0  # signal over noise floor, in power


@dataclass(frozen=True, eq=False)
class PncSettings(Combining):
    runs: Source | Sequence[Source]
    """RUN...: Raw runs at several signal levels."""
    _: KW_ONLY
    lambda_: float | Mapping[str, float] | None = None
    """[REGION=]λ: λ for the direct α, such as 0.01. Needed with one run."""
    voxels: Sequence[tuple[int, int, int]] = ()
    """I,J,K: A voxel of the first run whose matrices to keep; repeatable."""
    circular: bool = False
    """Use the paper's Eq. 7, which counts phase noise."""


@takes(PncSettings)
def analyze_pnc(settings: PncSettings) -> Result:
    """α from the KG and PNC fits, and directly from each voxel's channel covariance."""
    study = open_study("pnc", listed(settings.runs), settings)
    contents, voxels, circular = study.contents, settings.voxels, settings.circular
    given = dict(settings.lambda_) if isinstance(settings.lambda_, Mapping) else settings.lambda_
    study.require_channel_images("`pnc`")
    study.require_volumes()
    require(
        not any("_group-" in run.suffix for run in study.runs) or study.options.series,
        f"{study.runs[0].name} has several slice groups. Choose one with --series group-1.",
    )
    brightest = brightest_run(study)
    regions = given_regions(study)
    check_lambda(study, given, list(regions[0]) or [OBJECT])
    chosen = pnc_voxels.checked_voxels(voxels, study.runs[0])
    regions = regions if regions[0] else _objects(study, brightest)
    picks = pnc_voxels.pick_voxels(study, regions, chosen, brightest)

    def wanted(run: Run) -> Wanted:
        inspect = pnc_voxels.Inspector(picks[run].flat, run.grid.shape[2], circular)
        return Wanted(covariance=True, inspect=inspect)

    analyses = analyse(study, wanted)
    masks = {name: [each[name] for each in regions] for name in regions[0]}
    fitted = {name: fit_region(study, name, analyses, masks[name], given) for name in masks}
    require(
        any(np.isfinite(by_run).any() for _, by_run in fitted.values()),
        f"{', '.join(contents.inputs)} have one signal level per echo time, and {ONE_LEVEL}",
    )
    elsewhere = next(iter(fitted.values()))[1]
    if len(fitted) > 1:  # voxels outside every region take the λ of all regions together
        quiet = replace(study, contents=replace(contents, warnings=WarningLog()))
        pooled = None if isinstance(given, dict) else given
        elsewhere = fit_region(quiet, "", analyses, list(map(union, regions)), pooled)[1]
    for index, (analysis, own) in enumerate(zip(analyses, regions, strict=True)):
        lambda_squared = np.full(analysis.run.grid.shape, elsewhere[index])
        for name, mask in own.items():
            lambda_squared[mask] = fitted[name][1][index]
        maps = _maps(analysis, lambda_squared)
        contents.add_maps(maps, analysis.run.grid, own, analysis.run.label)
        _check_snr(study, analysis, union(own))
        if analysis.run is brightest:
            record_one_run(study, analysis, own)
    for name, (summary, by_run) in fitted.items():
        # Not the maps' means: where regions overlap, a map can hold only one λ.
        direct = [
            region_mean(_direct_alpha(analysis, value), mask)
            for analysis, value, mask in zip(analyses, by_run, masks[name], strict=True)
        ]
        known = np.array(direct)[np.isfinite(direct)]
        summary["points"]["alpha_direct"] = direct
        contents.regions[name] |= summary | {"alpha_direct": known.mean() if len(known) else None}
    contents.entries["brightest_run"] = brightest.label[1:]
    lambdas = {name: by_run[study.runs.index(brightest)] for name, (_, by_run) in fitted.items()}
    pnc_voxels.record_matrices(study, analyses, picks, lambdas, circular)
    return Result(contents)


def _objects(study: Study, brightest: Run) -> list[Regions]:
    """The brightest run's object on every grid."""
    found = find_object(preview(study, brightest).amplitude)
    image = MaskImage(OBJECT, brightest.name, found, brightest.grid)
    return [
        image.regions(run.grid, 0.5)
        if run.grid.matches(brightest.grid) or (run.grid.located and brightest.grid.located)
        else {OBJECT: find_object(preview(study, run).amplitude)}
        for run in study.runs
    ]


def _direct_alpha(analysis: Analysis, lambda_squared: np.ndarray | float) -> np.ndarray:
    raw = analysis.raw
    return ratio(raw["predicted_variance"], raw["sd"] ** 2) - 1 - lambda_squared * analysis.snr0**2


def _maps(analysis: Analysis, lambda_squared: np.ndarray) -> dict[str, np.ndarray]:
    raw = analysis.raw
    return {
        "alpha": _direct_alpha(analysis, lambda_squared),
        "snr0": analysis.snr0,
        "tsnr": analysis.tsnr,
        "tsnr_predicted": ratio(raw["mean"], root(raw["predicted_variance"])),
        "distance": raw["distance"],
    }


def _check_snr(study: Study, analysis: Analysis, mask: np.ndarray) -> None:
    power, floor = (region_mean(analysis.raw[name], mask) for name in ("mean_square", "floor"))
    if power < _LOW_SNR * floor:
        study.warnings.add(
            WarningKind.ALPHA_TOO_LOW,
            f"{analysis.run.name} is close to its noise floor (SNR₀ "
            f"{region_mean(analysis.snr0, mask):.0f}), where a magnitude varies less than the "
            "models assume. The fitted α is then too low; the direct α is affected less.",
        )
