"""The combined image series of a raw scan, with or without its phase."""

from dataclasses import replace

from rawsnr.combine.methods import held_fixed, with_phase
from rawsnr.engine.masks import OBJECT, given_regions
from rawsnr.engine.passes import analyse, single_band_image
from rawsnr.engine.run_maps import Analysis
from rawsnr.engine.unit import Wanted
from rawsnr.errors import require
from rawsnr.stats.regions import find_object
from rawsnr.study.study import Study


def image_series(study: Study, phase: bool, channel_images: bool = False) -> list[Analysis]:
    """Each run's series, with every kept volume. Its `mean` and `sbref` go into the result."""
    given = given_regions(study)
    wanted = Wanted(
        thermal=False, series=True, channel_images=channel_images, foreign=True, phase=phase
    )
    analyses = _with_one_combine(study, wanted) if phase else analyse(study, wanted)
    for analysis, masks in zip(analyses, given, strict=True):
        run, mean = analysis.run, analysis.raw["mean"]
        regions = masks or {OBJECT: find_object(mean)}
        study.contents.add_maps({"mean": mean}, run.grid, regions, run.suffix)
        if run.series.plan.single_band is not None:
            reference = single_band_image(study, run)
            study.contents.add_maps({"sbref": reference}, run.grid, {}, run.suffix)
    return analyses


def _with_one_combine(study: Study, wanted: Wanted) -> list[Analysis]:
    """Series on one grid take the weights of the first, so that their phases can be compared."""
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
        first = next((each for each in analyses if each.run.grid.matches(run.grid)), None)
        own = held_fixed(method, first.extras) if first else method
        analyses += analyse(replace(study, method=own, runs=[run]), wanted)
    return analyses
