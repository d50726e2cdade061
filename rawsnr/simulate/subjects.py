"""What is in the scanner. Points are in mm along read, phase and slice, from the centre."""

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import erf

from rawsnr.simulate.settings import PerTissue, Simulation

TISSUES = ("wm", "gm", "csf")
_DENSITY = (0.7, 1.0, 1.3)
_SEMI_AXES = np.array([0.36, 0.42, 0.33])
_FOLD_WAVES = np.array([[30.0, 9, 14], [-11, 28, 13], [12, -15, 27]])  # radians per field of view
_SCALP = (1.05, 1.15)  # its inner and outer surface, relative to the head
# Where the field is off, and over what distance, in semi-axes of the head: as above the sinuses.
_SINUS, _SINUS_WIDTH = np.array([0.1, -0.7, -0.25]), 0.4


def voxel_points(settings: Simulation, index: int) -> np.ndarray:
    """The voxel centres of one slice, (x, y, 3)."""
    x, y = (np.arange(size) - size // 2 for size in settings.matrix)
    steps = np.meshgrid(x, y, [index - settings.slices // 2], indexing="ij")
    return np.stack(steps, axis=-1)[:, :, 0] * settings.voxel_mm


def before_motion(points: np.ndarray, pose: np.ndarray) -> np.ndarray:
    """Where the spins at `points` lay at rest. `pose` is three shifts in mm and three angles."""
    shift, angles = np.split(pose, 2)
    return (points - shift) @ Rotation.from_euler("xyz", angles, degrees=True).as_matrix()


def _extent_mm(settings: Simulation) -> np.ndarray:
    return settings.voxel_mm[0] * np.array([*settings.matrix, settings.matrix[0]])


def _ellipsoid(
    settings: Simulation,
    points: np.ndarray,
    scale: float | np.ndarray,
    shift: tuple[float, float, float] = (0, 0, 0),
    folds: float = 0,
) -> np.ndarray:
    """Its edge is soft enough for the grid to sample it well, also when it moves."""
    points, extent = points * settings.half_turn, _extent_mm(settings)
    semi_axes = _SEMI_AXES * settings.object_size * scale * extent
    radius = np.linalg.norm((points - np.array(shift) * extent) / semi_axes, axis=-1)
    if folds:
        radius += folds * np.sin(points / extent @ _FOLD_WAVES.T + [0, 1, 2]).sum(axis=-1)
    return 0.5 + 0.5 * erf((1 - radius) * semi_axes.min() / (1.2 * settings.voxel_mm[:2].max()))


def anatomy(
    settings: Simulation, points: np.ndarray, tissue_gains: PerTissue = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Spin density, and labels: 0 outside, else 1 for a phantom or 1 to 3 for `TISSUES`.

    A phantom or marker takes the first of the `tissue_gains`.
    """
    gains = np.broadcast_to(tissue_gains, 3)
    if settings.subject == "marker":
        marker = settings.directions @ (
            np.array(settings.marker_mm) * [-1, -1, 1] - settings.centre_lps
        )
        density = np.exp(-np.sum(((points - marker) / settings.voxel_mm) ** 2, axis=-1) / 2)
        return gains[0] * density, (density > 0.2).astype(np.uint8)
    head = _ellipsoid(settings, points, 1)
    if settings.subject == "phantom":
        return gains[0] * head, (head > 0.9).astype(np.uint8)
    white = _ellipsoid(settings, points, 0.7, folds=0.08)
    fluid = _ellipsoid(settings, points, np.array([0.25, 0.35, 0.4]), (0.05, -0.04, 0.02))
    shares = np.array([white - fluid, head - white, fluid]).clip(0)
    labels = np.where(head > 0.9, shares.argmax(axis=0) + 1, 0)
    return np.tensordot(gains * _DENSITY, shares, 1), labels.astype(np.uint8)


def scalp(settings: Simulation, points: np.ndarray) -> np.ndarray:
    """The share of fat: a shell around the head, or the marker itself."""
    if settings.subject == "marker":
        return anatomy(settings, points)[0]
    inner, outer = (_ellipsoid(settings, points, scale) for scale in _SCALP)
    return (outer - inner).clip(0)


def field_map_hz(settings: Simulation, points: np.ndarray) -> np.ndarray:
    """The off-resonance of water: a uniform offset and a Gaussian peak."""
    semi_axes = _SEMI_AXES * settings.object_size * _extent_mm(settings)
    apart = (points * settings.half_turn / semi_axes - _SINUS) / _SINUS_WIDTH
    return settings.field_offset_hz + settings.field_hz * np.exp(-np.sum(apart**2, axis=-1) / 2)


def by_tissue(value: float | tuple[float, float, float], labels: np.ndarray) -> np.ndarray:
    """A map of a per-tissue setting. The soft rim and the air count as the outermost tissue."""
    values = np.broadcast_to(value, 3)
    return np.array([values[1 if labels.max() > 1 else 0], *values])[labels]


def steady_state(settings: Simulation) -> float:
    """The spoiled steady-state signal, relative to that at 90°."""
    angle, relaxed = np.radians(settings.flip_angle), np.exp(-settings.tr_s / settings.t1_s)
    return float(np.sin(angle) / (1 - relaxed * np.cos(angle)))
