"""The Fourier sum from samples anywhere in k-space to an image grid, by finufft."""

import numpy as np

_LARGE = 160


class GridTransform:
    """Sums `n_sets` sets of samples at once. It keeps its plan, and belongs to one thread."""

    def __init__(self, shape: tuple[int, int], sign: int, n_sets: int = 1) -> None:
        """`sign` is that of the exponent. The voxel at half of `shape` is the origin."""
        import finufft  # Cartesian scans need not wait for it

        self._shape = shape
        # A small image can afford the finer grid, on which the error is more even.
        finer = 1.25 if min(shape) >= _LARGE else 2.0
        self._plan = finufft.Plan(
            1, shape, int(n_sets), 1e-3, sign, "complex64", nthreads=1, upsampfac=finer, showwarn=0
        )

    def place(self, k: np.ndarray) -> None:
        """Set the samples' complex positions, in cycles per field of view along read and phase."""
        self._plan.setpts(
            *(
                np.ascontiguousarray(part.ravel() * (2 * np.pi / size), np.float32)
                for part, size in zip((k.real, k.imag), self._shape, strict=True)
            )
        )

    def images(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """(set, x, y) sums of complex64 (set, sample) `values`, written to `out` if it is given."""
        return np.asarray(self._plan.execute(values, out))
