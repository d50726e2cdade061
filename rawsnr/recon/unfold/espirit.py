"""Coil sensitivities by ESPIRiT (Uecker 2014, doi:10.1002/mrm.24751)."""

import numpy as np

from rawsnr.recon.unfold.taps import (
    Geometry,
    Taps,
    anchors_of,
    normal_matrix,
    products,
    to_kspace,
    with_fewer_columns,
    wrapped_part,
)

_COLUMNS, _ANCHORS = 32, 250
_LEAST_SINGULAR_VALUE = 0.005  # of the largest; less would bring in what no coil model explains
_CROP = 0.8  # a voxel with signal has an eigenvalue of 1
# Of the bright level, and of the columns. Ringing and ghosts at the edge stay well below the first.
_EDGE_LEVEL, _EDGE_SHARE = 0.4, 0.05
_ITERATIONS, _ROWS_AT_ONCE = 20, 4


class Sensitivities:
    """Of whitened channels, with unit norm or zero. They can be evaluated between voxels."""

    def __init__(self, hybrid: np.ndarray, geometry: Geometry) -> None:
        hybrid = with_fewer_columns(hybrid / (np.abs(hybrid).max() or 1), _COLUMNS)
        kspace = to_kspace(hybrid)
        is_slab, count = len(kspace) > 1, kspace.shape[3]
        sizes = np.clip(np.array(kspace.shape[:2]) // 2, 1, 4 if is_slab else 6)
        reach = min(1 if is_slab else 2, (kspace.shape[2] - 1) // 4)
        offsets, width = np.argwhere(np.ones(sizes, bool)), 2 * reach + 1
        anchors, size = anchors_of(kspace, offsets, _ANCHORS), len(offsets) * width * count
        values, vectors = _patch_spectrum(hybrid, anchors, offsets, reach)
        # Most eigenvalues are those of noise, which spread up to the Marchenko-Pastur edge.
        rank, most = sorted((size, len(anchors) * (kspace.shape[2] - 2 * reach)))
        ratio = rank / most
        edge = np.median(values[-rank:]) * (1 + ratio**0.5) ** 2 / (1 - ratio / 3)
        kept = vectors[
            :, values > max(_LEAST_SINGULAR_VALUE**2 * values[-1], 1.2 * edge * (count > 2))
        ]
        projector = (kept @ kept.conj().T).reshape(*(*sizes, width, count) * 2)
        weights = np.zeros((*(2 * sizes - 1), 2 * width - 1, count, count), np.complex64)
        for z, y, x in np.ndindex(*sizes, width):
            window = tuple(
                slice(n - 1 - at, 2 * n - 1 - at)
                for n, at in zip((*sizes, width), (z, y, x), strict=True)
            )
            weights[window] += np.moveaxis(projector[z, y, x], 0, 3) / (len(offsets) * width)
        spread = np.argwhere(np.ones(2 * sizes - 1, bool)) - sizes + 1
        self._projector = Taps(spread, weights.reshape(len(spread), *weights.shape[2:]))
        self._blurred, self._geometry = _blurred(kspace), geometry
        self._known: dict[tuple[float, float], np.ndarray] = {}
        self.folds_over = self._has_fold_over(hybrid[len(hybrid) // 2])

    def _has_fold_over(self, lines: np.ndarray) -> bool:
        """Whether the edge of the phase axis is bright, and needs a second sensitivity there.

        `lines` are (row, x, channel).
        """
        size = 2 * len(lines)
        image = np.linalg.norm(np.fft.fft(lines, size, axis=0), axis=2)
        columns = np.flatnonzero(image[size // 2] > _EDGE_LEVEL * np.percentile(image, 98))
        if lines.shape[2] < 2 or not len(columns):
            return False
        geometry, n_columns = self._geometry, lines.shape[1]
        x = (columns - n_columns // 2) * geometry.n_columns / n_columns
        edge = self._projector.at(geometry, x, np.array([geometry.phase_axis.period / 2]))
        second = np.linalg.eigvalsh(edge[:, 0])[:, -2]
        return bool(np.sum(second > _CROP) > _EDGE_SHARE * n_columns)

    def at(self, rows: float, z: float) -> np.ndarray:
        """(x, y, channel), for positions so many rows further along the phase axis."""
        whole = self._geometry.whole_rows(rows)
        key = (
            0.0 if whole is not None else round(rows, 4),
            round(z % self._geometry.partition_axis.period, 4),
        )
        if key not in self._known:
            x, y = self._geometry.positions
            parts = np.split(y, range(_ROWS_AT_ONCE, len(y), _ROWS_AT_ONCE))
            self._known[key] = np.hstack([self._solve(x, part + key[0], z) for part in parts])
        return np.roll(self._known[key], -(whole or 0), axis=1)

    def uncropped(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(x, y, channel) at positions in voxels from a slice's centre, also in air."""
        parts = np.split(y, range(_ROWS_AT_ONCE, len(y), _ROWS_AT_ONCE))
        return np.hstack([self._solve(x, part, 0, crop=0) for part in parts])

    def _solve(self, x: np.ndarray, y: np.ndarray, z: float, crop: float = _CROP) -> np.ndarray:
        """Power iteration keeps the phase of the blurred image that it starts from."""
        matrices, vector = (
            taps.at(self._geometry, x, y, z) for taps in (self._projector, self._blurred)
        )
        for _ in range(_ITERATIONS):
            vector = matrices @ (vector / np.linalg.norm(vector, axis=2, keepdims=True).clip(1e-30))
        value = np.linalg.norm(vector, axis=2)
        return vector[..., 0] / np.where(value > crop, value, np.inf)


def _patch_spectrum(
    hybrid: np.ndarray, anchors: np.ndarray, offsets: np.ndarray, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rising eigenvalues and the eigenvectors (as columns) of the patches' scatter matrix.

    If there are far fewer patches than values in one, their much smaller Gram matrix gives all
    eigenvalues that are not zero.
    """
    columns = np.arange(reach, hybrid.shape[2] - reach)[:, None, None] + np.arange(
        -reach, reach + 1
    )
    size = len(offsets) * (2 * reach + 1) * hybrid.shape[3]
    if 1.5 * len(anchors) * len(columns) < size:
        points = (anchors[:, None] + offsets)[:, None, :, None]
        kspace = to_kspace(hybrid.astype(complex))
        patches = kspace[points[..., 0], points[..., 1], columns].reshape(-1, size)
        values, mixtures = np.linalg.eigh(patches.conj() @ patches.T)
        vectors = patches.T @ mixtures / np.sqrt(values.clip(1e-30))
        return values, vectors.astype(np.complex64)
    normal = normal_matrix(products(hybrid, anchors, offsets), reach)
    normal -= wrapped_part(hybrid, anchors, offsets, reach)
    return np.linalg.eigh(normal.reshape(size, size).conj().astype(np.complex64))


def _blurred(kspace: np.ndarray) -> Taps:
    """The image at a low resolution, as a kernel that gives one vector."""
    peak = np.array(np.unravel_index(np.linalg.norm(kspace, axis=3).argmax(), kspace.shape[:3]))
    reach = np.minimum(np.minimum(peak, kspace.shape[:3] - peak - 1), 4)
    block = kspace[tuple(slice(at - n, at + n + 1) for at, n in zip(peak, reach, strict=True))]
    for axis, n in enumerate(reach):
        block = block * np.expand_dims(
            np.hanning(2 * n + 3)[1:-1], [a for a in range(4) if a != axis]
        )
    offsets = reach[:2] - np.argwhere(np.ones(block.shape[:2], bool))
    return Taps(
        offsets, block[:, :, ::-1].reshape(len(offsets), *block.shape[2:], 1).astype(np.complex64)
    )
