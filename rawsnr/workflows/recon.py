"""`rawsnr recon`: the image series."""

from functools import partial
from typing import Any

from rawsnr.engine.masks import OBJECT, given_regions
from rawsnr.engine.options import ANALYSIS, Options, Source
from rawsnr.engine.pipeline import analyse
from rawsnr.engine.result import Result
from rawsnr.engine.slice_task import Wanted
from rawsnr.engine.study import open_study
from rawsnr.errors import require
from rawsnr.io.nifti import write_series
from rawsnr.stats.regions import find_object


def reconstruct(scan: Source, *, channel_images: bool = False, **options: Any) -> Result:
    """The combined magnitude series of a raw scan, as the map `image`, and its `mean`.

    The series waits in the temporary folder and is read on demand, so it may exceed memory. A
    single volume has no time axis.

    Parameters
    ----------
    scan : path or Scan
    channel_images
        Also keep `channel_images`, complex with the axes read, phase, slice, time, channel.
    **options
        The shared options. Only combines that whiten need noise.
    """
    settings = Options.parse(options, ANALYSIS)
    require(
        not (channel_images and settings.realign),
        "--realign moves the combined series only, so --channel-images would not match it. Ask "
        "for one of them.",
    )
    study = open_study("recon", [scan], settings, needs_noise=False)
    contents = study.contents
    contents.settings["channel_images"] = channel_images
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
    return Result(contents)
