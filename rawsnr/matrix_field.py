"""One complex matrix for each voxel of a slice, without storing them all.

A kernel that reaches D rows of k-space is, in the image, a sum of waves of up to D cycles along
the phase axis. So 2 D + 1 terms give every matrix of a column exactly. They are a small part of its
matrices and stay in the cache, so each matrix is summed up when it is needed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rawsnr.runtime.cached import cached_property
from rawsnr.runtime.compiled import inner, kernel
from rawsnr.runtime.simd import (
    FLOATS,
    LANES,
    ROWS,
    aligned,
    load,
    load_some,
    load_spread,
    multiply,
    padded,
    prefetch,
    spread,
    store_some,
    summed,
    swapped,
    times_i,
)

ALL = slice(None)
VOLUMES_AT_ONCE = 3  # their sums fill the registers of AVX2
_CHUNK_VALUES = 2**16


@dataclass(frozen=True, eq=False)
class MatrixField:
    """The matrix of a voxel is the sum of its column's `terms`, each times a wave at its row."""

    terms: np.ndarray  # (column, wave, in, out) complex64; the waves are 1, cos θ, sin θ, cos 2θ, …
    angles: np.ndarray  # (row,): θ

    @classmethod
    def dense(cls, matrices: np.ndarray) -> "MatrixField":
        """From any (voxel, out, in) matrices. Each voxel is a column of its own."""
        return cls(np.ascontiguousarray(matrices.mT, np.complex64)[:, None], np.zeros(1))

    @classmethod
    def of_waves(
        cls, matrices_at: Callable[[np.ndarray], np.ndarray], cycles: int, angles: np.ndarray
    ) -> "MatrixField":
        """For matrices that hold no more than `cycles` cycles over a period of the phase axis.

        `matrices_at` gives (column, row, out, in) for any rows, which are given by their angles.
        """
        sampled_angles = _even_angles(cycles)
        samples = np.ascontiguousarray(matrices_at(sampled_angles).mT, np.complex64)
        return cls(_mixed(np.linalg.inv(_waves(sampled_angles, cycles)), samples), angles)

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of all matrices together: voxel, out, in."""
        n_columns, _, n_in, n_out = self.terms.shape
        return n_columns * len(self.angles), n_out, n_in

    @property
    def _cycles(self) -> int:
        return self.terms.shape[1] // 2

    @cached_property
    def _waves(self) -> np.ndarray:
        """(row, wave)."""
        return _waves(self.angles, self._cycles).astype(np.float32)

    @cached_property
    def _padded_terms(self) -> np.ndarray:
        """(column, wave, float), so long that a whole vector can be read at every output."""
        _, n_out, n_in = self.shape
        flat = self.terms.reshape(*self.terms.shape[:2], -1).view(np.float32)
        if (n_out if n_out > 1 else n_in) % LANES == 0:
            return flat
        return np.pad(flat, [(0, 0), (0, 0), (0, padded(n_in * n_out + LANES) - flat.shape[2])])

    def at(self, voxels: slice | np.ndarray) -> np.ndarray:
        """The matrices of some voxels, as (voxel, out, in)."""
        columns, rows = np.divmod(np.arange(self.shape[0])[voxels], len(self.angles))
        if not self._cycles:
            return self.terms[columns, 0].mT
        matrices = np.empty((len(rows), *self.terms.shape[2:]), np.complex64)
        for column in np.unique(columns):
            chosen = columns == column
            matrices[chosen] = _mixed(self._waves[rows[chosen]], self.terms[column, None])[0]
        return matrices.mT

    def times(
        self, images: np.ndarray, sources: np.ndarray | None = None, first: int = 0
    ) -> np.ndarray:
        """(volume, voxel, out) from (volume, voxel, in), for whole columns from voxel `first` on.

        A voxel's matrix multiplies its own values, or those at its place in `sources`.
        """
        (n_volumes, n_voxels, n_in), n_out = images.shape, self.shape[1]
        sources = np.arange(n_voxels) if sources is None else sources
        # The kernels check no bounds.
        assert (
            n_in == self.shape[2]
            and first + n_voxels <= self.shape[0]
            and first % len(self.angles) == 0
        )
        assert len(sources) == n_voxels and 0 <= sources.min() <= sources.max() < n_voxels
        products = np.empty((n_volumes, n_voxels, n_out), np.complex64)
        (_multiply_rows if n_out == 1 else _multiply)(
            self._padded_terms,
            self._waves,
            first,
            sources,
            np.ascontiguousarray(images, np.complex64).view(np.float32),
            products.view(np.float32),
            aligned((ROWS, self._padded_terms.shape[2])),
        )
        return products

    def combined(self, weights: np.ndarray) -> np.ndarray:
        """(voxel, in): wᴴW, for (voxel, out) weights w."""
        (n_voxels, n_out, n_in), n_rows = self.shape, len(self.angles)
        rows = np.empty((len(self.terms), n_rows, n_in), np.complex64)
        weights = np.broadcast_to(weights, (n_voxels, n_out)).reshape(-1, n_rows, 1, n_out)
        for columns in self._chunks(n_rows * self.terms.shape[1] * n_out):
            by_wave = weights[columns].astype(np.complex64).conj() * self._waves[..., None]
            terms = self.terms[columns].mT.reshape(len(by_wave), -1, n_in)
            np.matmul(by_wave.reshape(len(terms), n_rows, -1), terms, out=rows[columns])
        return rows.reshape(-1, n_in)

    def power_moments(
        self, left: np.ndarray | None, right: np.ndarray, with_variance: bool
    ) -> np.ndarray:
        """(2, voxel): tr C and tr C², where C = A Aᴴ and A = `left` W R.

        R is block diagonal, and `right` has its blocks. Without `with_variance`, the second is 0.
        They hold two and four times the cycles of W, so a few rows of a column give them exactly.
        """
        cycles = self._cycles * (4 if with_variance else 2)
        angles, to_rows = self.angles, None
        if 2 * cycles + 1 < len(self.angles):
            angles = _even_angles(cycles)
            to_rows = _waves(self.angles, cycles) @ np.linalg.inv(_waves(angles, cycles))
        waves = _waves(angles, self._cycles)
        moments = np.zeros((2, len(self.terms), len(angles)))
        for columns in self._chunks(len(angles) * self.terms[0, 0].size):
            terms = self.terms[columns] if left is None else self.terms[columns] @ left.T
            by_block = terms.reshape(*terms.shape[:2], len(right), -1, terms.shape[3])
            samples = _mixed(waves, (right.mT @ by_block).reshape(terms.shape))
            moments[0, columns] = _squared_norms(samples)
            if with_variance:
                moments[1, columns] = _squared_norms(samples.conj().mT @ samples)
        return (moments if to_rows is None else (moments @ to_rows.T).clip(0)).reshape(2, -1)

    def _chunks(self, values_each: int) -> Iterator[slice]:
        """A few columns at a time, so that the work on them stays in the cache."""
        step = max(1, _CHUNK_VALUES // max(values_each, self.terms[0].size))
        return (slice(first, first + step) for first in range(0, len(self.terms), step))


def _even_angles(cycles: int) -> np.ndarray:
    """The fewest evenly spaced angles that determine a sum of waves of up to `cycles` cycles."""
    return 2 * np.pi * np.arange(2 * cycles + 1) / (2 * cycles + 1)


def _waves(angles: np.ndarray, cycles: int) -> np.ndarray:
    """(angle, wave): 1, cos θ, sin θ, cos 2θ and so on."""
    turns = np.exp(1j * np.outer(angles, np.arange(1, cycles + 1)))
    return np.column_stack([np.ones(len(angles)), turns.view(float)])


def _mixed(factors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """(column, i, in, out): the sums over j of real `factors` (i, j) times (column, j, in, out)."""
    flat = matrices.reshape(*matrices.shape[:2], -1).view(np.float32)
    sums = (factors.astype(np.float32) @ flat).view(np.complex64)
    return sums.reshape(len(matrices), -1, *matrices.shape[2:])


def _squared_norms(matrices: np.ndarray) -> np.ndarray:
    flat = matrices.reshape(*matrices.shape[:2], -1).view(np.float32)
    return np.vecdot(flat, flat)


@inner
def _sum_up(terms: np.ndarray, waves: np.ndarray, voxel: int, summed_up: np.ndarray) -> int:
    """The place of a voxel's matrix in `summed_up`, which keeps those of a few rows.

    Voxels must come in order, from the start of a column. Here, all arrays are real views.
    """
    column, row = divmod(voxel, len(waves))
    if row % ROWS == 0:
        multiply(waves[row : row + ROWS], terms[column], summed_up)
    return row % ROWS


@kernel
def _multiply(
    terms: np.ndarray,
    waves: np.ndarray,
    first: int,
    sources: np.ndarray,
    images: np.ndarray,
    products: np.ndarray,
    summed_up: np.ndarray,
) -> None:
    """See `MatrixField.times`. `summed_up` is overwritten.

    The real and the imaginary parts of the inputs each scale the matrix's columns, and the second
    sum is then multiplied by i. Three volumes share each read of the matrix.
    """
    (n_volumes, n_voxels, n_in), n_out = images.shape, products.shape[2]
    for voxel in range(n_voxels):
        matrix = terms[(first + voxel) // len(waves), 0]
        if waves.shape[1] > 1:
            matrix = summed_up[_sum_up(terms, waves, first + voxel, summed_up)]
        for t in range(0, n_volumes, VOLUMES_AT_ONCE):
            u, v = min(t + 1, n_volumes - 1), min(t + 2, n_volumes - 1)
            a, b, c = (
                (t * n_voxels + sources[voxel]) * n_in,
                (u * n_voxels + sources[voxel]) * n_in,
                (v * n_voxels + sources[voxel]) * n_in,
            )
            for at in range(n_in, 2 * n_in, FLOATS):  # the next voxel's values
                prefetch(images, a + at)
                prefetch(images, b + at)
                prefetch(images, c + at)
            for at in range(0, n_out, FLOATS):
                a_re = a_im = b_re = b_im = c_re = c_im = spread(0)
                for index in range(n_in // 2):
                    column, re = load(matrix, index * n_out + at), 2 * index
                    a_re = a_re + load_spread(images, a + re) * column
                    a_im = a_im + load_spread(images, a + re + 1) * column
                    b_re = b_re + load_spread(images, b + re) * column
                    b_im = b_im + load_spread(images, b + re + 1) * column
                    c_re = c_re + load_spread(images, c + re) * column
                    c_im = c_im + load_spread(images, c + re + 1) * column
                place, step, count = voxel * n_out + at, n_voxels * n_out, n_out - at
                store_some(products, t * step + place, a_re + times_i(a_im), count)
                store_some(products, u * step + place, b_re + times_i(b_im), count)
                store_some(products, v * step + place, c_re + times_i(c_im), count)


@kernel
def _multiply_rows(
    terms: np.ndarray,
    waves: np.ndarray,
    first: int,
    sources: np.ndarray,
    images: np.ndarray,
    products: np.ndarray,
    summed_up: np.ndarray,
) -> None:
    """As `_multiply`, for matrices of one row, which would leave most of a vector unused."""
    n_volumes, n_voxels, n_in = images.shape
    for voxel in range(n_voxels):
        row = terms[(first + voxel) // len(waves), 0]
        if waves.shape[1] > 1:
            row = summed_up[_sum_up(terms, waves, first + voxel, summed_up)]
        for volume in range(n_volumes):
            start = (volume * n_voxels + sources[voxel]) * n_in
            straight = across = spread(0)
            for at in range(0, n_in, FLOATS):
                prefetch(images, start + n_in + at)
                values, factors = load_some(images, start + at, n_in - at), load(row, at)
                straight, across = straight + factors * values, across + swapped(factors) * values
            (re_re, im_im), (im_re, re_im) = summed(straight), summed(across)
            products[volume, voxel, 0], products[volume, voxel, 1] = re_re - im_im, im_re + re_im
