"""Open the user's masks, and place their regions on the grids of the runs."""

from collections.abc import Iterator, Mapping

import numpy as np

from rawsnr.errors import require
from rawsnr.grid import Grid
from rawsnr.io.images.series import open_image
from rawsnr.stats.regions import MaskImage
from rawsnr.study.options import FileOrArray, Options, listed, name_of
from rawsnr.warning import WarningKind, WarningLog

Regions = dict[str, np.ndarray]
OBJECT = "object"


def place_masks(
    options: Options, grids: dict[str, Grid], warnings: WarningLog
) -> Iterator[tuple[MaskImage, dict[str, Regions]]]:
    """Open each mask of `options`, and yield it with its regions on each of `grids`, by their key.

    A region that lies outside all the grids is left out with a warning. A mask with no other
    region, or with a region's name that is taken, is refused.
    """
    masks = options.masks
    if isinstance(masks, Mapping):
        named_masks = list(masks.items())
    else:
        named_masks = [(name_of(mask), mask) for mask in listed(masks)]
    taken_names: set[str] = set()
    for name, mask in named_masks:
        image = _open_mask(str(name), mask)
        placed = {key: image.regions(grid, options.mask_threshold) for key, grid in grids.items()}
        names = list(next(iter(placed.values())))
        outside = [
            region
            for region in names
            if not any(regions[region].any() for regions in placed.values())
        ]
        require(
            len(outside) < len(names),
            f"{image.source} is empty: it selects no voxel of the scan. Check its position and "
            "--mask-threshold.",
        )
        if outside:
            warnings.add(
                WarningKind.LEFT_OUT, f"{image.source}: {', '.join(outside)} lie outside the scan."
            )
        require(
            taken_names.isdisjoint(names),
            f"Two masks are named {name}. Name them apart, as in --mask NAME=FILE.",
        )
        inside = [region for region in names if region not in outside]
        taken_names.update(inside)
        yield image, {key: {region: placed[key][region] for region in inside} for key in grids}


def union(regions: Regions) -> np.ndarray:
    """The voxels (read, phase, slice) that lie in any of the regions."""
    return np.any(list(regions.values()), axis=0)


def _open_mask(name: str, mask: FileOrArray) -> MaskImage:
    """Open a mask that is given as an array or as an image file of one volume."""
    if isinstance(mask, np.ndarray):
        return MaskImage(name, f"The mask {name}", np.atleast_3d(mask), None)
    image = open_image(mask)
    require(
        image.n_volumes == 1,
        f"{mask} has {image.n_volumes} volumes, and a mask has one. Give each as its own file.",
    )
    return MaskImage(name, str(mask), next(image.volumes()), image.grid)
