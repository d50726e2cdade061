"""Each voxel's covariance between channels over time, streamed.

It is kept as the real covariance Σ of the real and imaginary parts, which holds both
Ψ_t = E[d dᴴ] and the pseudo-covariance P = E[d dᵀ].
"""

import numpy as np

from rawsnr.errors import require
from rawsnr.runtime.compiled import kernel
from rawsnr.runtime.simd import (
    FLOATS,
    aligned,
    load,
    multiply,
    padded,
    prefetch,
    spread,
    store,
    turned,
)
from rawsnr.stats.design import Design
from rawsnr.stats.signal import SignalMean

_BLOCK_VOLUMES = 32
_BLOCK_BYTES = 160 * 2**20


@kernel
def _accumulate(
    block: np.ndarray,
    turns: np.ndarray,
    mirrors: np.ndarray,
    reference: np.ndarray,
    fitted: np.ndarray,
    packed: np.ndarray,
    stacked: np.ndarray,
    products: np.ndarray,
) -> None:
    """Add the residuals of (volume, voxel, padded feature) to packed lower triangles.

    Each mirror m is the reflection 1 − mmᵀ. Together they take the fit so far, stacked on the
    new volumes, to the new fit stacked on residuals.
    """
    (n_volumes, n_voxels, width), n_regressors = block.shape, len(mirrors)
    n_features = len(products)
    for v in range(n_voxels):
        for at in range(0, width, FLOATS):
            for k in range(n_regressors):
                store(stacked, k * width + at, load(fitted, (v * n_regressors + k) * width + at))
            for t in range(n_volumes):
                place = (t * n_voxels + v) * width + at
                prefetch(block, place + width)
                values = turned(load(block, place), turns[t]) - load(reference, v * width + at)
                store(stacked, (n_regressors + t) * width + at, values)
            for k in range(n_regressors):
                along = spread(0)
                for row in range(len(stacked)):
                    along = along + spread(mirrors[k, row]) * load(stacked, row * width + at)
                for row in range(len(stacked)):
                    place = row * width + at
                    store(stacked, place, load(stacked, place) - spread(mirrors[k, row]) * along)
                store(fitted, (v * n_regressors + k) * width + at, load(stacked, k * width + at))
        residuals = stacked[n_regressors:]
        for at in range(0, width, FLOATS):
            multiply(residuals.T[at:n_features], residuals[:, at : at + FLOATS], products[at:, at:])
        for i in range(n_features):
            for j in range(np.uint64(i + 1)):
                packed[v, np.uint64(i * (i + 1) // 2) + j] += products[i, j]


@kernel
def _quadratic_form(packed: np.ndarray, vectors: np.ndarray, forms: np.ndarray) -> None:
    for v in range(len(vectors)):
        total = 0.0
        for i in range(vectors.shape[1]):
            start, inner = np.uint64(i * (i + 1) // 2), 0.0
            for j in range(np.uint64(i)):
                inner += packed[v, start + j] * vectors[v, j]
            total += vectors[v, i] * (2 * inner + packed[v, start + np.uint64(i)] * vectors[v, i])
        forms[v] = total


@kernel
def _distance_from(
    packed: np.ndarray, thermal: np.ndarray, gain: np.ndarray, scale: float, found: np.ndarray
) -> None:
    """For each voxel tr Ψ_t and ‖Ψ_t − gain · thermal‖². One thermal matrix may serve all."""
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


def covariance_bytes(n_voxels: int, n_features: int, design: Design) -> int:
    per_voxel = n_features * (n_features + 1) // 2 + (design.basis.shape[1] + 1) * n_features
    return 4 * n_voxels * per_voxel + min(_BLOCK_BYTES, 4 * n_voxels * n_features * _BLOCK_VOLUMES)


class CovarianceSum:
    """Detrends as it goes, by updating a QR factorisation of the design block by block.

    Only true residuals are ever squared, so single precision serves at any tSNR, and halves the
    memory. A drift of 5,000 SDs of the noise costs a covariance 0.2%.
    """

    def __init__(self, design: Design, n_voxels: int, n_features: int) -> None:
        self.dof = design.dof
        self._basis = design.basis
        n_regressors = self._basis.shape[1]
        width = padded((n_features + 1) // 2)
        size = max(1, min(_BLOCK_VOLUMES, _BLOCK_BYTES // (4 * n_voxels * width)))
        self._block = aligned((size, n_voxels, width))
        self._block[:, :, n_features:] = 0
        self._turns = np.empty(size, np.complex64)
        self._triangle = np.zeros((n_regressors, n_regressors))
        self._fitted = np.zeros((n_voxels, n_regressors, width), np.float32)
        self._packed = np.zeros((n_voxels, n_features * (n_features + 1) // 2), np.float32)
        self._n_features = n_features
        self._count = 0

    def add(self, features: np.ndarray, turn: complex = 1) -> None:
        """Add the next volume: (voxel, feature) float32, or a real view of complex channels."""
        place = self._count % len(self._block)
        self._block[place, :, : self._n_features], self._turns[place] = features, turn
        if not self._count:
            self._reference = self._block[0].copy()
        self._count += 1
        finished = self._count == len(self._basis)
        if finished or place + 1 == len(self._block):
            self._take_in(self._block[: place + 1])
        if finished:
            del self._block, self._fitted, self._reference

    def _take_in(self, block: np.ndarray) -> None:
        rows = np.vstack([self._triangle, self._basis[self._count - len(block) : self._count]])
        factors, scales = np.linalg.qr(rows, mode="raw")
        self._triangle = np.triu(factors.T[: len(scales)])
        mirrors = (np.triu(factors, 1) + np.eye(*factors.shape)) * np.sqrt(scales)[:, None]
        work = [aligned((count, block.shape[2])) for count in (len(rows), self._n_features)]
        state = self._reference, self._fitted, self._packed
        _accumulate(block, self._turns, mirrors.astype(np.float32, order="C"), *state, *work)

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
        forms = np.empty(len(vectors))
        _quadratic_form(self._packed, vectors, forms)
        return forms / self.dof

    def power_along(self, weights: np.ndarray) -> np.ndarray:
        """wᴴΨ_t w."""
        return self.variance_along(weights) + self.variance_along(1j * weights)

    def trace_and_distance(
        self, voxels: slice, thermal: np.ndarray, gain: np.ndarray
    ) -> np.ndarray:
        found = np.empty((2, len(self._packed[voxels])))
        _distance_from(self._packed[voxels], thermal, gain, 1 / self.dof, found)
        return found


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
