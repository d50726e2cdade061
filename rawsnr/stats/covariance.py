"""Each voxel's covariance between channels over time, streamed.

It is kept as the real covariance Σ of the real and imaginary parts, which holds both
Ψ_t = E[d dᴴ] and the pseudo-covariance P = E[d dᵀ].
"""

import numpy as np

from rawsnr.errors import require
from rawsnr.runtime.compiled import kernel
from rawsnr.runtime.simd import FLOATS, multiply
from rawsnr.stats.design import Design
from rawsnr.stats.signal import SignalMean

_BLOCK_VOLUMES = 32
_BLOCK_BYTES = 160 * 2**20


@kernel
def _accumulate(
    block: np.ndarray,
    turns: np.ndarray,
    rotation: np.ndarray,
    reference: np.ndarray,
    fitted: np.ndarray,
    packed: np.ndarray,
) -> None:
    """Add the residuals of (volume, voxel, feature) to packed lower triangles."""
    n_volumes, n_voxels, n_features = block.shape
    n_regressors = fitted.shape[1]
    stacked = np.empty((n_regressors + n_volumes, n_features), np.float64)
    rotated = np.empty_like(stacked)
    width = (n_features + FLOATS - 1) // FLOATS * FLOATS
    residuals = np.zeros((n_volumes, width), np.float32)
    transposed = np.empty((n_features, n_volumes), np.float32)
    products = np.empty((n_features, width), np.float32)
    for v in range(n_voxels):
        for k in range(n_regressors):
            for f in range(n_features):
                stacked[k, f] = fitted[v, k, f]
        for t in range(n_volumes):
            row, re, im = n_regressors + t, turns[t].real, turns[t].imag
            if im == 0:
                for f in range(n_features):
                    stacked[row, f] = re * block[t, v, f] - reference[v, f]
            else:
                for c in range(n_features // 2):
                    x, y = block[t, v, 2 * c], block[t, v, 2 * c + 1]
                    stacked[row, 2 * c] = re * x - im * y - reference[v, 2 * c]
                    stacked[row, 2 * c + 1] = re * y + im * x - reference[v, 2 * c + 1]
        np.dot(rotation, stacked, rotated)
        for k in range(n_regressors):
            for f in range(n_features):
                fitted[v, k, f] = rotated[k, f]
        for t in range(n_volumes):
            for f in range(n_features):
                residuals[t, f] = rotated[n_regressors + t, f]
        for f in range(n_features):
            for t in range(n_volumes):
                transposed[f, t] = residuals[t, f]
        multiply(transposed, residuals, products)
        for i in range(n_features):
            start = np.uint64(i * (i + 1) // 2)
            for j in range(np.uint64(i + 1)):
                packed[v, start + j] += products[i, j]


@kernel
def _quadratic_form(packed: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    forms = np.zeros(len(vectors))
    for v in range(len(vectors)):
        for i in range(vectors.shape[1]):
            start, inner = np.uint64(i * (i + 1) // 2), 0.0
            for j in range(np.uint64(i)):
                inner += packed[v, start + j] * vectors[v, j]
            forms[v] += vectors[v, i] * (
                2 * inner + packed[v, start + np.uint64(i)] * vectors[v, i]
            )
    return forms


@kernel
def _distance_from(
    packed: np.ndarray, thermal: np.ndarray, gain: np.ndarray, scale: float
) -> np.ndarray:
    """For each voxel tr Ψ_t and ‖Ψ_t − gain · thermal‖². One thermal matrix may serve all."""
    found = np.zeros((2, len(packed)))
    for v in range(len(packed)):
        matrix = thermal[min(v, len(thermal) - 1)]
        trace = squares = 0.0
        for i in range(len(matrix)):
            re_row, im_row = i * (2 * i + 1), (2 * i + 1) * (i + 1)
            for j in range(i):
                re = scale * (packed[v, re_row + 2 * j] + packed[v, im_row + 2 * j + 1])
                im = scale * (packed[v, im_row + 2 * j] - packed[v, re_row + 2 * j + 1])
                re, im = re - gain[v] * matrix[i, j].real, im - gain[v] * matrix[i, j].imag
                squares += 2 * (re * re + im * im)
            diagonal = scale * (packed[v, re_row + 2 * i] + packed[v, im_row + 2 * i + 1])
            trace += diagonal
            squares += (diagonal - gain[v] * matrix[i, i].real) ** 2
        found[0, v], found[1, v] = trace, squares
    return found


def covariance_bytes(n_voxels: int, n_features: int, design: Design) -> int:
    per_voxel = n_features * (n_features + 1) // 2 + (design.basis.shape[1] + 1) * n_features
    return 4 * n_voxels * per_voxel + min(_BLOCK_BYTES, 4 * n_voxels * n_features * _BLOCK_VOLUMES)


class CovarianceSum:
    """Detrends as it goes, by updating a QR factorisation of the design block by block.

    Only true residuals are ever squared. Nothing cancels, so single precision is enough whatever
    the tSNR and the drift, and that halves the memory.
    """

    def __init__(self, design: Design, n_voxels: int, n_features: int) -> None:
        self.dof = design.dof
        self._basis = design.basis
        n_regressors = self._basis.shape[1]
        size = max(1, min(_BLOCK_VOLUMES, _BLOCK_BYTES // (4 * n_voxels * n_features)))
        self._block = np.empty((size, n_voxels, n_features), np.float32)
        self._turns = np.empty(size, complex)
        self._triangle = np.zeros((n_regressors, n_regressors))
        self._fitted = np.zeros((n_voxels, n_regressors, n_features), np.float32)
        self._packed = np.zeros((n_voxels, n_features * (n_features + 1) // 2), np.float32)
        self._n_features = n_features
        self._count = 0

    def add(self, features: np.ndarray, turn: complex = 1) -> None:
        """Add the next volume: (voxel, feature) float32, or a real view of complex channels."""
        if not self._count:
            self._reference = features.copy()
        place = self._count % len(self._block)
        self._block[place], self._turns[place] = features, turn
        self._count += 1
        finished = self._count == len(self._basis)
        if finished or place + 1 == len(self._block):
            rows = self._basis[self._count - place - 1 : self._count]
            rotation, triangle = np.linalg.qr(np.vstack([self._triangle, rows]), mode="complete")
            self._triangle = triangle[: len(self._triangle)]
            block, inverse = self._block[: place + 1], np.ascontiguousarray(rotation.T)
            _accumulate(block, self._turns, inverse, self._reference, self._fitted, self._packed)
        if finished:
            del self._block, self._fitted, self._reference

    def real(self, voxels: slice | np.ndarray) -> np.ndarray:
        """Σ as (voxel, feature, feature)."""
        larger = np.maximum.outer(*[np.arange(self._n_features)] * 2)
        smaller = np.minimum.outer(*[np.arange(self._n_features)] * 2)
        places = larger * (larger + 1) // 2 + smaller
        return np.take(self._packed[voxels], places, axis=1) / np.float64(self.dof)

    def complex_pair(self, voxels: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Ψ_t and P, each (voxel, channel, channel)."""
        real = self.real(voxels)
        rr, ri, ir, ii = (real[:, a::2, b::2] for a in (0, 1) for b in (0, 1))
        return rr + ii + 1j * (ir - ri), rr - ii + 1j * (ir + ri)

    def variance_along(self, weights: np.ndarray) -> np.ndarray:
        """The variance of Re(wᴴd), which is ½ (wᴴΨ_t w + Re wᴴP w̄)."""
        vectors = np.ascontiguousarray(weights, complex).view(float)
        return _quadratic_form(self._packed, vectors) / self.dof

    def power_along(self, weights: np.ndarray) -> np.ndarray:
        """wᴴΨ_t w."""
        return self.variance_along(weights) + self.variance_along(1j * weights)

    def trace_and_distance(
        self, voxels: slice, thermal: np.ndarray, gain: np.ndarray
    ) -> np.ndarray:
        return _distance_from(self._packed[voxels], thermal, gain, 1 / self.dof)


def channel_covariances(
    images: np.ndarray, *, detrend: int = 2, remove_phase: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Ψ_t = E[d dᴴ] and P = E[d dᵀ] of each voxel's detrended series.

    Parameters
    ----------
    images : (volume, ..., channel) complex
        The channel images of one slice.
    remove_phase
        First turn each volume to the phase of the sum of those before it.

    Returns
    -------
    covariance, pseudo_covariance : (..., channel, channel) complex
    """
    n_volumes, *shape, n_channels = images.shape
    design = Design.polynomial(np.arange(n_volumes), detrend)
    require(design.dof > 0, f"{n_volumes} volumes are too few for detrending of degree {detrend}.")
    n_voxels = int(np.prod(shape))
    signal, total = (
        SignalMean(n_voxels, n_channels),
        CovarianceSum(design, n_voxels, 2 * n_channels),
    )
    for volume in images:
        image = np.ascontiguousarray(volume, np.complex64).reshape(n_voxels, n_channels)
        total.add(image.view(np.float32), signal.add(image) if remove_phase else 1)
    covariance, pseudo = total.complex_pair(slice(None))
    return covariance.reshape(*shape, n_channels, -1), pseudo.reshape(*shape, n_channels, -1)
