"""Regions: the object, and a user's masks brought onto a grid."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.grid import Grid
from rawsnr.stats.mask_values import are_labels, full_scale
from rawsnr.stats.object import find_object as find_object


def erode(mask: np.ndarray, voxel_mm: np.ndarray) -> np.ndarray:
    """The mask less its outer quarter, as Greve's 13 cm region is of a 17.5 cm phantom."""
    from scipy import ndimage

    filled = np.stack([ndimage.binary_fill_holes(plane) for plane in mask.transpose(2, 0, 1)], 2)
    padded = np.pad(filled, [(1, 1), (1, 1), (0, 0)])
    depth = ndimage.distance_transform_edt(padded, sampling=voxel_mm)[1:-1, 1:-1]
    return mask & (depth > 0.25 * depth.max())


def resample(values: np.ndarray, source: Grid, target: Grid, average: bool) -> np.ndarray:
    """Values on another grid: the nearest, or the average over each target voxel."""
    if source.matches(target):
        return values
    from scipy import ndimage

    mapping = np.linalg.inv(source.affine) @ target.affine
    counts = np.ceil(np.linalg.norm(mapping[:3, :3], axis=0) - 0.01).clip(1, 4).astype(int)
    within = [(np.arange(n) + 0.5) / n - 0.5 if average else [0.0] for n in counts]
    offsets = [mapping[:3, 3] + mapping[:3, :3] @ step for step in product(*within)]
    samples = (
        ndimage.affine_transform(
            values, mapping[:3, :3], offset, target.shape, order=0, mode="grid-constant"
        )
        for offset in offsets
    )
    return sum(samples) / len(offsets)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class MaskImage:
    """A binary mask, a label image or a probability map."""

    name: str
    source: str
    values: np.ndarray
    grid: Grid | None  # None for an array, which must be on the maps' grid

    def placed_on(self, grid: Grid) -> Grid:
        """Its own grid; or the maps', if it has no position of its own."""
        own = self.grid
        if own is None or not own.located or not grid.located:
            return grid
        # Scripts save arrays with the identity or bare voxel sizes, which no scanner writes.
        is_placeholder = np.allclose(own.affine, np.diag([*own.voxel_mm, 1]))
        return grid if is_placeholder and own.shape == grid.shape else own

    def regions(self, grid: Grid, threshold: float) -> dict[str, np.ndarray]:
        values = np.nan_to_num(self.values.astype(np.float32), posinf=0, neginf=0)
        own = self.placed_on(grid)
        require(
            values.shape == own.shape,
            f"{self.source} has the shape {values.shape} and the maps {grid.shape}, and without "
            "geometry in both it cannot be resampled. Make the mask on the maps' grid.",
        )
        levels = np.unique(values[values != 0])
        # Scaled integer storage leaves labels a little off.
        if np.abs(levels - levels.round()).max(initial=0) < 1e-3:
            whole, labels = values.round(), np.setdiff1d(levels.round(), [0])
            if len(labels) <= 1:
                inside = (whole != 0 if len(labels) else values != 0) * np.float32(1)
                return {self.name: resample(inside, own, grid, average=True) >= 0.5}
            if are_labels(whole):
                moved = resample(whole, own, grid, average=False)
                return {f"{self.name}_{label:.0f}": moved == label for label in labels}
        scale = full_scale(values)
        if scale is None:
            raise RawSnrError(
                f"{self.source} holds graded values from {values.min():.4g} to {values.max():.4g}: "
                "intensities, and neither labels nor probabilities (0 to 1, or percent up to 100). "
                "Threshold it first, as with `fslmaths IN -thr T -bin OUT`."
            )
        return {self.name: resample(values / np.float32(scale), own, grid, True) >= threshold}


def region_mean(values: np.ndarray, mask: np.ndarray) -> float:
    """The mean of the defined values; NaN if there are none."""
    inside = values[mask]
    inside = inside[np.isfinite(inside)]
    return float(inside.mean(dtype=float)) if len(inside) else np.nan
