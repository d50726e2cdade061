"""The regions that a study is summarised in."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from rawsnr.engine.options import FileOrArray, listed
from rawsnr.engine.study import Study
from rawsnr.errors import require
from rawsnr.io.images import open_image
from rawsnr.stats.regions import MaskImage

Regions = dict[str, np.ndarray]
OBJECT = "object"


def name_of(mask: FileOrArray) -> str:
    if isinstance(mask, np.ndarray):
        return "mask"
    return re.sub(r"\.nii(\.gz)?$", "", Path(mask).name, flags=re.IGNORECASE)


def given_regions(study: Study) -> list[Regions]:
    """For each run, the user's regions on its grid; empty if there are no masks."""
    masks = study.options.masks
    named = (
        masks.items() if isinstance(masks, Mapping) else [(name_of(m), m) for m in listed(masks)]
    )
    grids = list({run.grid.describe(): run.grid for run in study.runs}.values())
    by_grid: list[Regions] = [{} for _ in grids]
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
            study.warnings.append(f"{image.source}: {', '.join(empty)} lie outside the scan.")
        require(
            not set(found[0]) & set(by_grid[0]),
            f"Two masks are named {name}. Name them apart, as in --mask NAME=FILE.",
        )
        for regions, new in zip(by_grid, found, strict=True):
            regions.update({region: mask for region, mask in new.items() if region not in empty})
    places = [grid.describe() for grid in grids]
    return [by_grid[places.index(run.grid.describe())] for run in study.runs]


def union(regions: Regions) -> np.ndarray:
    return np.any(list(regions.values()), axis=0)


def _read(name: str, mask: FileOrArray) -> MaskImage:
    if isinstance(mask, np.ndarray):
        return MaskImage(name, f"The mask {name}", np.atleast_3d(mask), None)
    image = open_image(mask)
    require(
        image.n_volumes == 1,
        f"{mask} has {image.n_volumes} volumes, and a mask has one. Give each as its own file.",
    )
    return MaskImage(name, str(mask), next(image.volumes()), image.grid)
