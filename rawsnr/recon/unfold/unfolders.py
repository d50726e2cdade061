"""What one slice needs to build its matrices. It is small, so it can travel to a task."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rawsnr.matrix_field import MatrixField
from rawsnr.recon.steps import Unfolding
from rawsnr.recon.unfold.espirit import Sensitivities
from rawsnr.recon.unfold.taps import Geometry, Taps

_COLUMNS_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class Place:
    """Where a slice lies in what was acquired."""

    geometry: Geometry
    z: float = 0  # in a slab, in voxels from its centre
    shift: float = 0.0  # of its band, in cycles per row
    turn: np.ndarray | None = None  # along x, removes its own ghost from the forward lines

    @property
    def rows(self) -> float:
        """The slice's voxel y shows in the collapsed image at y less this."""
        return self.geometry.sign * self.shift * self.geometry.phase_axis.period

    @property
    def line_shift(self) -> float:
        """A shift that is no roll of the image has to be taken out of the lines."""
        return 0.0 if self.geometry.whole_rows(self.rows) is not None else self.shift

    @property
    def turns(self) -> np.ndarray:
        """(polarity, x)."""
        turn = self.turn
        return (
            np.ones((1, self.geometry.n_columns)) if turn is None else np.array([turn, turn.conj()])
        )

    def sources(self) -> np.ndarray:
        """(x, y): the voxel of the source image that each is made from."""
        x, y = self.geometry.positions
        voxels = np.arange(len(x) * len(y)).reshape(len(x), len(y))
        return np.roll(voxels, self.geometry.whole_rows(self.rows) or 0, axis=1)


@dataclass(frozen=True, eq=False)
class GrappaUnfolder:
    place: Place
    in_plane: Taps | None
    through: list[Taps]  # the split-slice kernel of each target polarity

    leaves_out_air: ClassVar[bool] = False
    witness: ClassVar[None] = None  # its own images keep the channels apart

    def matrices(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(x, y, out, in) at positions from the centre."""
        place, geometry, stages = self.place, self.place.geometry, []
        n_columns = geometry.n_columns
        if self.in_plane:
            taps = self.in_plane
            stages.append((taps.along_x(x, n_columns), taps.along_y(geometry, y, place.z)))
        if self.through:
            taps = self.through[0]
            turns = place.turns[:, x + n_columns // 2, None].astype(np.complex64)
            along_y = [each.along_y(geometry, y - place.rows) for each in self.through]
            stages.append((np.hstack(turns * taps.along_x(x, n_columns)), np.vstack(along_y)))
        shape = len(y), taps.weights.shape[2], -1
        if len(stages) == 1:
            return np.matmul(*stages[0]).reshape(len(x), *shape)
        matrices = np.empty((len(x), len(y), *taps.weights.shape[2:]), np.complex64)
        for first in range(0, len(x), _COLUMNS_AT_ONCE):
            own = slice(first, first + _COLUMNS_AT_ONCE)
            filling, separating = ((a[own] @ b).reshape(len(a[own]), *shape) for a, b in stages)
            np.matmul(filling, separating, out=matrices[own])
        return matrices

    @property
    def _reach(self) -> int:
        """The rows of k-space from a target to the furthest source, through both kernels."""
        stages = [taps for taps in (self.in_plane, *self.through[:1]) if taps]
        return sum(int(np.abs(taps.offsets[:, 1]).max()) for taps in stages)

    @property
    def matrices_per_column(self) -> int:
        """How many matrices its step stores for each column of the image."""
        return 2 * self._reach + 1

    def matrix_field(self, offset: float = 0) -> MatrixField:
        """The matrices of all voxels, or of the points that lie `offset` further along y."""
        geometry = self.place.geometry
        (x, y), per_radian = geometry.positions, geometry.phase_axis.period / (2 * np.pi)
        return MatrixField.of_waves(
            lambda angles: self.matrices(x, angles * per_radian),
            self._reach,
            (y + offset) / per_radian,
        )

    def step(self) -> Unfolding:
        return Unfolding(self.matrix_field(), self.place.sources().ravel())


@dataclass(frozen=True, eq=False)
class SenseUnfolder:
    """SENSE (Pruessmann 1999), for all bands, lattice aliases and ghosts at once."""

    place: Place
    bands: list[tuple[Place, Sensitivities]]  # its own first
    whitener: np.ndarray
    regularization: float
    witness: GrappaUnfolder | None = None  # gives channel images that the maps did not shape

    leaves_out_air: ClassVar[bool] = True  # its sensitivities are zero there

    @property
    def folds_over(self) -> bool:
        return self.bands[0][1].folds_over

    @property
    def matrices_per_column(self) -> int:
        """How many matrices its step stores for each column of the image."""
        return self.place.geometry.phase_axis.size

    def step(self) -> Unfolding:
        own, geometry = self.place, self.place.geometry
        n_sides, period = len(own.turns), geometry.phase_axis.period
        columns = []
        for place, maps in self.bands:
            for ghost in range(n_sides):
                # Each polarity alone has every second line, and folds twice as often.
                signs = place.turns.conj() * np.array([1, 1 - 2 * ghost])[:n_sides, None]
                for along_y, along_z in geometry.lattice.aliases():
                    rows = (
                        place.rows
                        - own.rows
                        + period * (along_y + ghost / (2 * geometry.lattice.rows))
                    )
                    found = maps.at(rows, own.z + along_z * geometry.partition_axis.period)
                    columns.append(
                        signs.T[:, None, :, None].astype(np.complex64) * found[:, :, None]
                    )
        x, y = geometry.positions
        encoding = np.stack(columns, axis=-1).reshape(len(x) * len(y), -1, len(columns))
        normal = (encoding.conj().mT @ encoding).astype(complex)
        normal += max(self.regularization, 1e-7) * n_sides * np.eye(len(columns))
        first = np.linalg.solve(normal, np.eye(len(columns))[0]).astype(np.complex64)
        rows = (encoding @ first[..., None]).conj().reshape(len(first), n_sides, -1)
        # In the units of the root sum of squares.
        scale = np.linalg.norm(
            encoding[:, : len(self.whitener), 0] @ np.linalg.pinv(self.whitener).T, axis=1
        )
        rows = (rows @ self.whitener) * (geometry.lattice.factor * n_sides * scale)[:, None, None]
        matrices = MatrixField.dense(rows.reshape(len(rows), 1, -1))
        return Unfolding(matrices, own.sources().ravel(), scale**2)


Unfolder = GrappaUnfolder | SenseUnfolder
