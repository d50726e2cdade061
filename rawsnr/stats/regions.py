"""Masks: finding the object, and bringing a user's masks onto a grid."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from rawsnr.errors import require
from rawsnr.grid import Grid


def find_object(amplitude: np.ndarray) -> np.ndarray:
    """Voxels above 30% of the 98th percentile. The 99.9th takes over for a very small object."""
    values = np.nan_to_num(amplitude)
    high, peak = np.percentile(values, [98, 99.9])
    return values > 0.3 * max(high, 0.3 * peak)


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

    def regions(self, grid: Grid, threshold: float) -> dict[str, np.ndarray]:
        values = np.nan_to_num(self.values.astype(np.float32), posinf=0, neginf=0)
        own = self.grid if self.grid and self.grid.located and grid.located else grid
        require(
            values.shape == own.shape,
            f"{self.source} has the shape {values.shape} and the maps {grid.shape}, and without "
            "geometry in both it cannot be resampled. Make the mask on the maps' grid.",
        )
        labels = np.unique(values[values != 0].round(4))
        is_whole = np.abs(labels - labels.round()).max(initial=0) < 1e-3
        if is_whole and len(labels) > 128 and labels.max() == 255:
            values, is_whole = values / np.float32(255), False  # probabilities stored as bytes
        if is_whole and len(labels) > 1:
            moved = resample(values.round(), own, grid, average=False)
            found = {
                f"{self.name}_{label:.0f}": moved == label for label in np.unique(labels.round())
            }
        elif is_whole:
            found = {self.name: resample((values != 0) * np.float32(1), own, grid, True) >= 0.5}
        else:
            require(
                values.min() > -0.1 and values.max() < 1.1,
                f"{self.source} holds fractions outside 0 to 1, so it is neither labels nor "
                "probabilities. Threshold it first.",
            )
            found = {self.name: resample(values, own, grid, average=True) >= threshold}
        return found


def region_mean(values: np.ndarray, mask: np.ndarray) -> float:
    """The mean of the defined values; NaN if there are none."""
    inside = values[mask]
    inside = inside[np.isfinite(inside)]
    return float(inside.mean(dtype=float)) if len(inside) else np.nan
