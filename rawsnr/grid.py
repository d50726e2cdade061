"""Where voxels are. Maps have the axes read, phase, slice, and then time."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Grid:
    """A voxel grid. Without geometry (`located` false) the affine holds voxel sizes only."""

    shape: tuple[int, int, int]
    affine: np.ndarray  # voxel index to scanner RAS, mm
    located: bool = True
    tr_s: float | None = None

    @property
    def voxel_mm(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def matches(self, other: "Grid") -> bool:
        """Whether both grids have the same voxels, to a twentieth of a voxel."""
        if self.shape != other.shape:
            return False
        corners = np.vstack([np.zeros(3), np.diag(self.shape)])
        apart = np.c_[corners, np.ones(4)] @ (self.affine - other.affine).T
        return bool(np.linalg.norm(apart, axis=1).max() < 0.05 * self.voxel_mm.min())

    def describe(self) -> str:
        sizes = "×".join(f"{size:.3g}" for size in self.voxel_mm)
        origin = ", ".join(f"{value:.1f}" for value in self.affine[:3, 3])
        return f"{'×'.join(map(str, self.shape))} voxels of {sizes} mm from ({origin})"

    def summary(self) -> dict[str, object]:
        return {"shape": self.shape, "voxel_mm": self.voxel_mm.round(4), "tr_s": self.tr_s}
