"""The combined image series of a raw scan, with or without its phase."""

from dataclasses import replace

from rawsnr.combine.methods import held_fixed, with_phase
from rawsnr.engine.masks import given_regions
from rawsnr.engine.passes import analyse, single_band_image
from rawsnr.engine.response_check import check_response
from rawsnr.engine.run_maps import Analysis
from rawsnr.engine.unit import Wanted
from rawsnr.errors import require
from rawsnr.stats.regions import find_object
from rawsnr.study.masks import OBJECT, union
from rawsnr.study.study import Study


def image_series(study: Study, phase: bool, channel_images: bool = False) -> list[Analysis]:
    """Reconstruct every kept volume of each raw run, and return an `Analysis` for each.

    It holds the combined series, and `phase` and `channel_images` if asked for. The maps `mean`
    and, for multiband, `sbref` are added to the study's contents.
    """
    regions_by_run = given_regions(study)
    wanted = Wanted(
        thermal=False, series=True, channel_images=channel_images, foreign=True, phase=phase
    )
    analyses = _with_one_combine(study, wanted) if phase else analyse(study, wanted)
    for analysis, masks in zip(analyses, regions_by_run, strict=True):
        run, mean = analysis.run, analysis.raw["mean"]
        regions = masks or {OBJECT: find_object(mean)}
        study.contents.add_maps({"mean": mean}, run.grid, regions, run.suffix)
        check_response(study, run, union(regions))
        if run.series.plan.single_band is not None:
            reference = single_band_image(study, run)
            study.contents.add_maps({"sbref": reference}, run.grid, {}, run.suffix)
    return analyses


def _with_one_combine(study: Study, wanted: Wanted) -> list[Analysis]:
    """Analyse each run with its phase; series on one grid take the weights of the first.

    Only with shared weights can the phases of echoes be compared.
    """
    options, method = study.options, with_phase(study.method)
    require(
        not options.realign,
        "--realign moves magnitudes only, so --phase would not match them. Ask for one of them.",
    )
    require(
        len(study.runs) == 1 or not (options.virtual_channels or options.unfold == "sense"),
        "--virtual-channels and --unfold sense give each echo channels of its own, so --phase "
        "would lose the difference between echoes. Leave them out, or choose one --series.",
    )
    study.contents.entries["phase_combine"] = method.name
    analyses: list[Analysis] = []
    for run in study.runs:
        first_on_grid = next(
            (earlier for earlier in analyses if earlier.run.grid.matches(run.grid)), None
        )
        run_method = held_fixed(method, first_on_grid.extras) if first_on_grid else method
        analyses += analyse(replace(study, method=run_method, runs=[run]), wanted)
    return analyses
