"""`rawsnr recon`: the image series."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from pathlib import Path

from rawsnr.engine.image_series import image_series
from rawsnr.errors import require
from rawsnr.io.detect import PathLike
from rawsnr.io.results.nifti import write_series
from rawsnr.option import takes
from rawsnr.study.options import Combining, Source
from rawsnr.study.study import open_study
from rawsnr.workflows.result import Result


@dataclass(frozen=True, eq=False)
class ReconSettings(Combining):
    scan: Source
    """FILE: A TWIX or ISMRMRD file."""
    _: KW_ONLY
    channel_images: bool = False
    """Also write each channel's complex image."""
    phase: bool = False
    """Magnitude and phase of one complex combination with fixed weights."""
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
    for analysis in image_series(study, settings.phase, channel_images):
        run = analysis.run
        for stem, scratch in (
            ("image", analysis.series),
            ("phase", analysis.phase),
            ("channel_images", analysis.channel_images),
        ):
            if scratch is not None:
                name, values = stem + run.suffix, scratch.mapped().T
                values = values[..., 0] if values.shape[3:] == (1,) else values
                contents.maps[name], contents.grids[name] = values, run.grid
                writer = partial(write_series, scratch, values.shape, run.grid, jobs=contents.jobs)
                contents.writers[f"{name}.nii.gz"] = writer
    return Result(contents)
