"""Rigid realignment that keeps the noise level.

Ordinary interpolation averages neighbours, which lowers thermal noise and raises tSNR falsely.
Here every step shifts rows by a Fourier phase, which is unitary; a rotation is three shears.

A motion is (read, phase, slice) translations in mm, then rotations in degrees about those axes
through the central voxel: tissue that the reference shows at p is at Rz Ry Rx p + t.
"""

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

_LEAST_SLICES = 4  # fewer cannot show motion through the plane
# Removing local gain more often, or more locally, would leave mostly the reference's noise.
_GAIN_PASSES, _GAIN_VOXELS = 3, 1.0
_SETTLED = 2e-3  # mm and degrees


def _positions(shape: tuple[int, ...], voxel_mm: np.ndarray) -> list[np.ndarray]:
    return np.meshgrid(
        *((np.arange(n) - n // 2) * mm for n, mm in zip(shape, voxel_mm, strict=True)),
        indexing="ij",
        sparse=True,
    )  # type: ignore[return-value]


def _shift(volume: np.ndarray, axis: int, voxels: np.ndarray | float) -> np.ndarray:
    """Values from `voxels` further along an axis. The field of view wraps, but a stack does not."""
    if not np.any(voxels):
        return volume
    size = volume.shape[axis]
    padded = np.concatenate([volume, volume[..., ::-1]], axis=2) if axis == 2 else volume
    length = padded.shape[axis]
    frequencies = np.expand_dims(fft.rfftfreq(length), [a for a in range(3) if a != axis])
    # The Nyquist term of a real series cannot move by a fraction without losing power.
    turns = frequencies * np.where(frequencies == 0.5, np.round(voxels), voxels)
    spectrum = fft.rfft(padded, axis=axis) * np.exp(2j * np.pi * turns).astype(np.complex64)
    shifted = fft.irfft(spectrum, length, axis=axis)
    return shifted[..., :size] if axis == 2 else shifted


def undo_motion(volume: np.ndarray, motion: np.ndarray, voxel_mm: np.ndarray) -> np.ndarray:
    positions = _positions(volume.shape, voxel_mm)
    for axis in range(3):
        volume = _shift(volume, axis, motion[axis] / voxel_mm[axis])
    for about, (first, second) in ((2, (0, 1)), (1, (0, 2)), (0, (1, 2))):
        angle = np.radians(motion[3 + about]) * (-1 if about == 1 else 1)
        outer = -np.tan(angle / 2) * positions[second] / voxel_mm[first]
        volume = _shift(volume, first, outer)
        volume = _shift(volume, second, np.sin(angle) * positions[first] / voxel_mm[second])
        volume = _shift(volume, first, outer)
    return volume


def _sources(shape: tuple[int, ...], motion: np.ndarray, voxel_mm: np.ndarray) -> np.ndarray:
    """The voxel indices that each realigned voxel comes from, (3, ...)."""
    points = np.stack(np.broadcast_arrays(*_positions(shape, voxel_mm)), axis=-1)
    moved = points @ Rotation.from_euler("xyz", motion[3:], degrees=True).as_matrix().T + motion[:3]
    return np.moveaxis(moved / voxel_mm + np.array(shape) // 2, -1, 0)


def move_smooth_map(values: np.ndarray, motion: np.ndarray, voxel_mm: np.ndarray) -> np.ndarray:
    """A map of the scanner's frame in the realigned one, by nearest neighbour."""
    sources = _sources(values.shape, motion, voxel_mm)
    return ndimage.map_coordinates(values, sources, order=0, mode="nearest")


def leaves_stack(shape: tuple[int, ...], motions: np.ndarray, voxel_mm: np.ndarray) -> np.ndarray:
    """Voxels whose tissue is, in some volume, outside the slices that were acquired."""
    x, y, z = _positions(shape, voxel_mm)
    rows = Rotation.from_euler("xyz", motions[:, 3:], degrees=True).as_matrix()[:, 2]
    outside = np.zeros(shape, bool)
    for (along_x, along_y, along_z), shift in zip(rows, motions[:, 2], strict=True):
        index = (along_x * x + along_y * y + along_z * z + shift) / voxel_mm[2] + shape[2] // 2
        outside |= (index < -0.5) | (index > shape[2] - 0.5)
    return outside


class MotionEstimator:
    """Gauss-Newton on smoothed images.

    Coil sensitivities stay put, and would pull the motion towards zero. So images are compared
    only in what no local gain explains, which also takes up the flip angle between runs.
    """

    def __init__(self, reference: np.ndarray, voxel_mm: np.ndarray, in_plane: bool = False) -> None:
        self._voxel_mm, self._reference = voxel_mm, reference
        self.through_plane = reference.shape[2] >= _LEAST_SLICES and not in_plane
        self._free = [0, 1, 2, 3, 4, 5] if self.through_plane else [0, 1, 5]
        used = np.ones(reference.shape)
        if self.through_plane:
            margin = min(3, (reference.shape[2] - 2) // 2, 1 + reference.shape[2] // 8)
            used[..., :margin] = used[..., -margin:] = 0
        smooth = self._blur(reference.astype(float), 1)
        level, slopes = used * smooth, used * self._slopes(smooth)
        probes = self._less_gain(slopes, level)
        response = probes @ slopes.reshape(probes.shape).T
        solver = (np.linalg.pinv(response, rtol=1e-6) @ probes).reshape(slopes.shape)
        # Smoothing is symmetric, so it goes into the solver once instead of into every image.
        rows = [level / max(np.sum(level**2), 1e-60), *solver]
        self._solver = np.array([self._blur(row, 1).ravel() for row in rows], np.float32)

    def _less_gain(self, changes: np.ndarray, level: np.ndarray) -> np.ndarray:
        """(change, voxel), without what a gain on `level`, or a noise floor, can give."""
        power = self._blur(level**2, _GAIN_VOXELS) + 1e-6 * np.mean(level**2) + 1e-60
        for _ in range(_GAIN_PASSES):
            gains = [self._blur(level * change, _GAIN_VOXELS) / power for change in changes]
            changes = changes - level * np.array(gains)
        x, y, z = _positions(level.shape, 2 / np.array(level.shape))
        powers = [p for p in np.ndindex(4, 4, 4) if sum(p) <= 3]
        gains = [level * x**i * y**j * z**k for i, j, k in powers]
        # A dimmer run's noise floor lifts its air and its edges.
        peak = level.max() or 1
        floors = [
            peak * (level != 0) * np.exp(-np.abs(level) / (f * peak)) for f in (0.03, 0.1, 0.4)
        ]
        fields = np.reshape(gains + floors, (-1, level.size))
        changes = changes.reshape(len(changes), -1)
        return changes - changes @ fields.T @ np.linalg.pinv(fields @ fields.T, rtol=1e-10) @ fields

    def _blur(self, volume: np.ndarray, voxels: float) -> np.ndarray:
        sigmas = voxels, voxels, 0.7 * voxels * self.through_plane
        return ndimage.gaussian_filter(volume, sigmas, mode=("wrap", "wrap", "reflect"))

    def _slopes(self, volume: np.ndarray) -> np.ndarray:
        """The volume's change with each free parameter."""
        x, y, z = _positions(volume.shape, self._voxel_mm)
        gx, gy, gz = (
            (_shift(volume, axis, 0.1) - _shift(volume, axis, -0.1)) / (0.2 * mm)
            for axis, mm in enumerate(self._voxel_mm)
        )
        turns = np.radians(1) * np.array([y * gz - z * gy, z * gx - x * gz, x * gy - y * gx])
        return np.array([gx, gy, gz, *turns])[self._free]

    def estimate(self, volume: np.ndarray, start: np.ndarray) -> np.ndarray | None:
        """The volume's motion, or None if the search does not settle."""
        motion = start.copy()
        for _ in range(40):
            moved = undo_motion(volume, motion, self._voxel_mm)
            gain = self._solver[0] @ moved.ravel()
            if not gain > 0:
                return None
            step = self._solver[1:] @ (moved / gain - self._reference).ravel()
            motion[self._free] -= np.clip(step, -5, 5)
            if np.abs(step).max() < _SETTLED:
                return motion
        return None
