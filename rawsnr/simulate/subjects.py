"""What is in the scanner. Points are in mm along read, phase and slice, from the centre."""

import numpy as np
from scipy.special import erf

from rawsnr.simulate.settings import Simulation

TISSUES = ("wm", "gm", "csf")
_DENSITY = (0.7, 1.0, 1.3)
_SEMI_AXES = np.array([0.36, 0.42, 0.33])
_FOLD_WAVES = np.array([[30.0, 9, 14], [-11, 28, 13], [12, -15, 27]])  # radians per field of view


def voxel_points(settings: Simulation, index: int) -> np.ndarray:
    """The voxel centres of one slice, (x, y, 3)."""
    x, y = (np.arange(size) - size // 2 for size in settings.matrix)
    steps = np.meshgrid(x, y, [index - settings.slices // 2], indexing="ij")
    return np.stack(steps, axis=-1)[:, :, 0] * settings.voxel_mm


def anatomy(settings: Simulation, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Spin density, and labels: 0 outside, else 1 for a phantom or 1 to 3 for `TISSUES`."""
    if settings.subject == "marker":
        marker = settings.directions @ (
            np.array(settings.marker_mm) * [-1, -1, 1] - settings.centre_lps
        )
        density = np.exp(-np.sum(((points - marker) / settings.voxel_mm) ** 2, axis=-1) / 2)
        return density, (density > 0.2).astype(np.uint8)
    extent = settings.voxel_mm[0] * np.array([*settings.matrix, settings.matrix[0]])

    def ellipsoid(
        scale: float | np.ndarray, shift: tuple[float, float, float], folds: float = 0
    ) -> np.ndarray:
        """Its edge is soft enough for the grid to sample it well, also when it moves."""
        semi_axes = _SEMI_AXES * settings.object_size * scale * extent
        radius = np.linalg.norm((points - np.array(shift) * extent) / semi_axes, axis=-1)
        if folds:
            radius += folds * np.sin(points / extent @ _FOLD_WAVES.T + [0, 1, 2]).sum(axis=-1)
        return 0.5 + 0.5 * erf((1 - radius) * semi_axes.min() / (1.2 * settings.voxel_mm[:2].max()))

    head = ellipsoid(1, (0, 0, 0))
    if settings.subject == "phantom":
        return head, (head > 0.9).astype(np.uint8)
    white = ellipsoid(0.7, (0, 0, 0), folds=0.08)
    fluid = ellipsoid(np.array([0.25, 0.35, 0.4]), (0.05, -0.04, 0.02))
    shares = np.array([white - fluid, head - white, fluid]).clip(0)
    labels = np.where(head > 0.9, shares.argmax(axis=0) + 1, 0)
    return np.tensordot(_DENSITY, shares, 1), labels.astype(np.uint8)


def by_tissue(value: float | tuple[float, float, float], labels: np.ndarray) -> np.ndarray:
    """A map of a per-tissue setting. The soft rim and the air count as the outermost tissue."""
    values = np.broadcast_to(value, 3)
    return np.array([values[1 if labels.max() > 1 else 0], *values])[labels]


def steady_state(settings: Simulation) -> float:
    """The spoiled steady-state signal, relative to that at 90°."""
    angle, relaxed = np.radians(settings.flip_angle), np.exp(-settings.tr_s / settings.t1_s)
    return float(np.sin(angle) / (1 - relaxed * np.cos(angle)))
