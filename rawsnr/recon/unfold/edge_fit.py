"""Register a folded volume to its reference by the edges, which a change of contrast leaves."""

from functools import cache

import numpy as np

from rawsnr.recon.unfold.band_fits import slid_groups

_CENTRAL_COLUMNS = 32  # on each side
_STEP_MM = 0.05
_LEAST_GAIN = 0.04  # of what the unmoved reference leaves unexplained
_FAINT_EDGE = 0.1  # of the mean power; fainter ones are mostly noise


def best_factors(parts: np.ndarray, target: np.ndarray) -> np.ndarray:
    """One complex factor for each of the parts, so that their sum is nearest the target."""
    design = parts.reshape(len(parts), -1)
    return np.linalg.pinv(design.conj() @ design.T) @ (design.conj() @ target.ravel())


def _best_sum(parts: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.tensordot(best_factors(parts, target), parts, 1)


class EdgeFit:
    """The volume and the reference's stack are (slice, row, x, channel), on the same rows.

    `groups` are the slices of the stack in each of the volume's, as (slice, band), and `shifts`
    those of the bands in cycles per row. `sizes_mm` are a voxel in x and the field of view in y.
    """

    def __init__(
        self,
        rows: np.ndarray,
        volume: np.ndarray,
        stack: np.ndarray,
        groups: np.ndarray,
        shifts: np.ndarray,
        sizes_mm: tuple[float, float],
    ) -> None:
        along_x = np.fft.fftfreq(volume.shape[2], sizes_mm[0])
        central = np.sort(np.argsort(np.abs(along_x))[: 2 * _CENTRAL_COLUMNS])
        self._along_x, self._along_y = along_x[central], rows / sizes_mm[1]  # cycles per mm
        slope = np.hypot(self._along_x, self._along_y[:, None]) / np.abs(self._along_y).max()
        self._edges = slope.clip(max=1).astype(np.float32)[..., None]
        self._volume, self._stack = (
            np.fft.fft(lines, axis=2, norm="ortho")[:, :, central] for lines in (volume, stack)
        )
        self._groups = groups
        waves = np.exp(2j * np.pi * np.outer(shifts, rows))
        self._waves = waves.astype(np.complex64)[..., None, None]

    def in_plane_mm(self, most_mm: float) -> tuple[float, float]:
        """The move along x and y, from the peak of the edges' correlation."""
        products = sum(
            np.vecdot(_best_sum(self._stack[group] * self._waves, collapsed), collapsed)
            for collapsed, group in zip(self._volume, self._groups, strict=True)
        )
        trials = np.arange(-most_mm, most_mm, _STEP_MM)
        ramps_x, ramps_y = (
            np.exp(-2j * np.pi * np.outer(trials, k)) for k in (self._along_x, self._along_y)
        )
        correlation = np.abs(ramps_y @ (products * self._edges[..., 0] ** 2) @ ramps_x.T)
        at_y, at_x = divmod(int(correlation.argmax()), len(trials))
        return float(trials[at_x]), float(trials[at_y])

    def slide(self, x_mm: float, y_mm: float, most: int) -> tuple[float, float]:
        """The move in slices, after that in the plane, and the share of the edges it explains."""
        back = np.exp(-2j * np.pi * np.add.outer(y_mm * self._along_y, x_mm * self._along_x))
        images = self._edge_images(self._volume * back.astype(np.complex64)[..., None])
        # The head's outline would outweigh the rest, and a brighter rim looks like a wider slice.
        power = np.sum(np.abs(images) ** 2, axis=-1, keepdims=True)
        weights = 1 / np.sqrt(power + _FAINT_EDGE * power.mean() + 1e-30)
        images *= weights
        energy, n_slices = np.sum(np.abs(images) ** 2) + 1e-30, len(self._stack)

        @cache
        def part(z: int, band: int) -> np.ndarray:
            """The edges of one slice of the stack, shifted as that band is."""
            return self._edge_images(self._stack[z, None] * self._waves[band])[0]

        @cache
        def overlap(index: int, group: tuple[int, ...]) -> float:
            """The energy that a group of the stack explains in one slice of the volume."""
            parts = np.array([part(z, band) for band, z in enumerate(group)]) * weights[index]
            return float(np.vdot(_best_sum(parts, images[index]), images[index]).real)

        def explained(whole: int, side: int = 0) -> float:
            nearest = slid_groups(self._groups, whole, n_slices)
            # Only slices with a neighbour on both sides can weigh the two alike.
            groups = nearest + side * ((nearest > 0) & (nearest < n_slices - 1))
            return sum(map(overlap, range(len(groups)), map(tuple, groups))) / float(energy)

        whole = 0
        while abs(whole) < most:
            better = max((whole, whole - 1, whole + 1), key=explained)
            if better == whole:
                break
            whole = better
        below, at, above = explained(whole, -1), explained(whole), explained(whole, 1)
        curvature = 2 * at - below - above
        fraction = np.clip((above - below) / (2 * curvature), -0.5, 0.5) if curvature > 0 else 0
        # Where neighbouring slices look alike, noise decides which of them fits best.
        gain = at + fraction * (above - below) / 2 - curvature * fraction**2 / 2 - explained(0)
        is_clear = gain > _LEAST_GAIN * (1 - explained(0))
        return (whole + float(fraction) if is_clear else 0.0), at

    def _edge_images(self, k_space: np.ndarray) -> np.ndarray:
        return np.fft.ifft2(k_space * self._edges, axes=(1, 2))
