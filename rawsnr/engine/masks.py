"""The regions that a study is summarised in."""

from collections.abc import Mapping
from itertools import islice

import numpy as np

from rawsnr.engine.passes import brightest_run, preview
from rawsnr.errors import require
from rawsnr.io.images.series import ImageSeries, open_image
from rawsnr.stats.regions import MaskImage, find_object
from rawsnr.study.options import FileOrArray, listed, name_of
from rawsnr.study.run import Run
from rawsnr.study.study import Study
from rawsnr.warning import WarningKind, WarningLog

Regions = dict[str, np.ndarray]
OBJECT = "object"
# Signal dropout and distortion leave up to a tenth of a sound brain mask outside the object.
_MOST_AIR = 0.25
_MOST_OUTSIDE = 0.6  # with the two voxels around the object, which a thin cortex may half lie in


def given_regions(study: Study) -> list[Regions]:
    """For each run, the user's regions on its grid; empty if there are no masks."""
    masks = study.options.masks
    named = (
        masks.items() if isinstance(masks, Mapping) else [(name_of(m), m) for m in listed(masks)]
    )
    grids = list({run.grid.describe(): run.grid for run in study.runs}.values())
    by_grid: list[Regions] = [{} for _ in grids]
    seen: tuple[Run, np.ndarray] | None = None
    places = [grid.describe() for grid in grids]
    for name, mask in named:
        image = _read(str(name), mask)
        found = [image.regions(grid, study.options.mask_threshold) for grid in grids]
        empty = [region for region in found[0] if not any(each[region].any() for each in found)]
        require(
            len(empty) < len(found[0]),
            f"{image.source} is empty: it selects no voxel of the scan. Check its position and "
            "--mask-threshold.",
        )
        if empty:
            study.warnings.add(
                WarningKind.LEFT_OUT, f"{image.source}: {', '.join(empty)} lie outside the scan."
            )
        require(
            not set(found[0]) & set(by_grid[0]),
            f"Two masks are named {name}. Name them apart, as in --mask NAME=FILE.",
        )
        for regions, new in zip(by_grid, found, strict=True):
            regions.update({region: mask for region, mask in new.items() if region not in empty})
        seen = seen or _first_look(study)
        on_run = union(found[places.index(seen[0].grid.describe())])
        _check_overlap(image, on_run, *seen, study.warnings)
    return [by_grid[places.index(run.grid.describe())] for run in study.runs]


def union(regions: Regions) -> np.ndarray:
    return np.any(list(regions.values()), axis=0)


def _first_look(study: Study) -> tuple[Run, np.ndarray]:
    """The brightest run, and the object in its first kept volumes."""
    run = brightest_run(study)
    if not isinstance(run.source, ImageSeries):
        return run, find_object(preview(study, run, 2).amplitude)
    first = int(run.design.volumes[0])
    volumes = [np.nan_to_num(each / 4) for each in islice(run.source.volumes(), first, first + 4)]
    return run, find_object(np.sum(np.clip(volumes, -1e30, 1e30), axis=0))


def _check_overlap(
    image: MaskImage, mask: np.ndarray, run: Run, found: np.ndarray, warnings: WarningLog
) -> None:
    """A mask from another space, session or subject lies partly in air."""
    from rawsnr.stats.fbirn import outside_object

    if not mask.any() or not found.any():
        return
    in_air, outside = (np.mean(outside_object(found, margin)[mask]) for margin in (2, 0))
    is_generous = np.mean(mask[found]) > 0.95
    is_drawn_in_air = np.mean(found[mask]) < 0.01 and image.placed_on(run.grid).matches(run.grid)
    if (in_air > _MOST_AIR or outside > _MOST_OUTSIDE) and not is_generous and not is_drawn_in_air:
        warnings.add(
            WarningKind.MASK_MISSES_OBJECT,
            f"{image.source} has little overlap with the object in {run.name}: {outside:.0%} of "
            f"its {mask.sum()} voxels in the scan lie outside it, and count in the region's means. "
            "If the mask is from another space or session, register it to this run.",
        )


def _read(name: str, mask: FileOrArray) -> MaskImage:
    if isinstance(mask, np.ndarray):
        return MaskImage(name, f"The mask {name}", np.atleast_3d(mask), None)
    image = open_image(mask)
    require(
        image.n_volumes == 1,
        f"{mask} has {image.n_volumes} volumes, and a mask has one. Give each as its own file.",
    )
    return MaskImage(name, str(mask), next(image.volumes()), image.grid)
