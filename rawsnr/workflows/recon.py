"""`rawsnr recon`: the image series."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from pathlib import Path

from rawsnr.engine.masks import OBJECT, given_regions
from rawsnr.engine.options import Combining, Source
from rawsnr.engine.passes import analyse, single_band_image
from rawsnr.engine.result import Result
from rawsnr.engine.study import open_study
from rawsnr.engine.unit import Wanted
from rawsnr.errors import require
from rawsnr.io.detect import PathLike
from rawsnr.io.nifti import write_series
from rawsnr.option import takes
from rawsnr.stats.regions import find_object


@dataclass(frozen=True, eq=False)
class ReconSettings(Combining):
    scan: Source
    """FILE: A TWIX or ISMRMRD file."""
    _: KW_ONLY
    channel_images: bool = False
    """Also write each channel's complex image."""
    weights: PathLike | None = None
    """FILE: Combine with a file from `rawsnr weights`."""


@takes(ReconSettings)
def reconstruct(settings: ReconSettings) -> Result:
    """The combined magnitude series of a raw scan, as the map `image`, and its `mean`.

    The series waits in the temporary folder and is read on demand, so it may exceed memory. A
    single volume has no time axis. Only combines that whiten need noise.
    """
    channel_images, weights = settings.channel_images, settings.weights
    is_default = isinstance(settings.combine, str) and settings.combine == "rss"
    require(not weights or is_default, "Give --weights or --combine, not both.")
    require(
        not (channel_images and settings.realign),
        "--realign moves the combined series only, so --channel-images would not match it. Ask "
        "for one of them.",
    )
    settings = replace(settings, combine=Path(weights)) if weights else settings
    study = open_study("recon", [settings.scan], settings, needs_noise=False)
    contents = study.contents
    if channel_images:
        study.require_channel_images("--channel-images")
    given = given_regions(study)
    wanted = Wanted(thermal=False, series=True, channel_images=channel_images, foreign=True)
    for analysis, masks in zip(analyse(study, wanted), given, strict=True):
        run, mean = analysis.run, analysis.raw["mean"]
        contents.add_maps(
            {"mean": mean}, run.grid, masks or {OBJECT: find_object(mean)}, run.suffix
        )
        for stem, scratch in (
            ("image", analysis.series),
            ("channel_images", analysis.channel_images),
        ):
            if scratch is not None:
                name, values = stem + run.suffix, scratch.mapped().T
                values = values[..., 0] if values.shape[3:] == (1,) else values
                contents.maps[name], contents.grids[name] = values, run.grid
                writer = partial(write_series, scratch, values.shape, run.grid)
                contents.writers[f"{name}.nii.gz"] = writer
        if run.series.plan.single_band is not None:
            contents.add_maps({"sbref": single_band_image(study, run)}, run.grid, {}, run.suffix)
    return Result(contents)
