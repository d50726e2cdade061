"""The user's regions for each run, checked against the object that a short pass finds."""

from itertools import islice

import numpy as np

from rawsnr.engine.passes import brightest_run, preview
from rawsnr.io.images.series import ImageSeries
from rawsnr.stats.regions import MaskImage, find_object
from rawsnr.study.masks import Regions, place_masks, union
from rawsnr.study.run import Run
from rawsnr.study.study import Study
from rawsnr.warning import WarningKind, WarningLog

# Signal dropout and distortion leave up to a tenth of a sound brain mask outside the object.
_MOST_AIR = 0.25
_MOST_OUTSIDE = 0.6  # with the two voxels around the object, which a thin cortex may half lie in


def given_regions(study: Study) -> list[Regions]:
    """For each run, the regions of --mask on its grid; empty if there are no masks.

    A mask that misses the object in the brightest run is warned of.
    """
    grids = {run.grid.describe(): run.grid for run in study.runs}
    regions_by_grid: dict[str, Regions] = {key: {} for key in grids}
    first_look: tuple[Run, np.ndarray] | None = None
    for image, placed in place_masks(study.options, grids, study.warnings):
        for key, regions in placed.items():
            regions_by_grid[key] |= regions
        first_look = first_look or _first_look(study)
        run, in_object = first_look
        _check_overlap(image, union(placed[run.grid.describe()]), run, in_object, study.warnings)
    return [regions_by_grid[run.grid.describe()] for run in study.runs]


def _first_look(study: Study) -> tuple[Run, np.ndarray]:
    """The brightest run, and a mask (read, phase, slice) of the object in its first volumes."""
    run = brightest_run(study)
    if not isinstance(run.source, ImageSeries):
        return run, find_object(preview(study, run, 2).amplitude)
    first = int(run.design.volumes[0])
    volumes = [
        np.nan_to_num(volume / 4) for volume in islice(run.source.volumes(), first, first + 4)
    ]
    return run, find_object(np.sum(np.clip(volumes, -1e30, 1e30), axis=0))


def _check_overlap(
    image: MaskImage, mask: np.ndarray, run: Run, in_object: np.ndarray, warnings: WarningLog
) -> None:
    """Warn if much of `mask` lies outside `in_object`, as one from another space or session does.

    Both are boolean (read, phase, slice). A mask that covers the whole object, or was drawn in air
    on this very grid, is taken to be meant so.
    """
    from rawsnr.stats.fbirn import outside_object

    if not mask.any() or not in_object.any():
        return
    in_air, outside = (np.mean(outside_object(in_object, margin)[mask]) for margin in (2, 0))
    is_generous = np.mean(mask[in_object]) > 0.95
    is_drawn_in_air = np.mean(in_object[mask]) < 0.01 and image.placed_on(run.grid).matches(
        run.grid
    )
    if (in_air > _MOST_AIR or outside > _MOST_OUTSIDE) and not is_generous and not is_drawn_in_air:
        warnings.add(
            WarningKind.MASK_MISSES_OBJECT,
            f"{image.source} has little overlap with the object in {run.name}: {outside:.0%} of "
            f"its {mask.sum()} voxels in the scan lie outside it, and count in the region's means. "
            "If the mask is from another space or session, register it to this run.",
        )
