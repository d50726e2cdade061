"""The lattice of an accelerated 3D scan, read from its lines, and its block of reference lines."""

from dataclasses import dataclass

import numpy as np

from rawsnr.scan.lines import Kind


@dataclass(frozen=True)
class Lattice:
    """The steps between rows and between partitions; each partition moves its rows by `shear`."""

    rows: int = 1
    partitions: int = 1
    shear: int = 0

    @property
    def factor(self) -> int:
        return self.rows * self.partitions

    def residue(self, rows: np.ndarray, partitions: np.ndarray) -> np.ndarray:
        """Points on one copy of the lattice share a residue; that through the origin has 0."""
        along = (rows - self.shear * (partitions // self.partitions)) % self.rows
        return partitions % self.partitions * self.rows + along

    def aliases(self) -> list[tuple[float, float]]:
        """Where voxels fold from, as shares of the field of view along phase and slice."""
        return [
            (i / self.rows, (j - self.shear * i / self.rows) / self.partitions % 1)
            for j in range(self.partitions)
            for i in range(self.rows)
        ]


def _grid(rows: np.ndarray, partitions: np.ndarray, values: np.ndarray | int) -> np.ndarray:
    grid = np.full((partitions.max() + 3, rows.max() + 3), -1)
    grid[partitions[::-1] + 1, rows[::-1] + 1] = values if isinstance(values, int) else values[::-1]
    return grid


def find_lattice(rows: np.ndarray, partitions: np.ndarray) -> tuple[Lattice, int] | None:
    """The lattice of one volume's lines and their residue; None if they are irregular."""
    taken = _grid(rows, partitions, 0) >= 0
    dense = (
        taken[1:-1, 1:-1] & taken[:-2, 1:-1] & taken[2:, 1:-1] & taken[1:-1, :-2] & taken[1:-1, 2:]
    )
    if dense.any():  # reference lines, or all of them
        z, y = np.nonzero(dense)
        outside = (np.abs(rows - (y.max() + y.min()) / 2) > np.ptp(y) / 2 + 2) | (
            np.abs(partitions - (z.max() + z.min()) / 2) > np.ptp(z) / 2 + 2
        )
        rows, partitions = rows[outside], partitions[outside]
    if len(rows) < 4:
        return Lattice(), 0
    order = np.lexsort((rows, partitions))
    within = np.diff(rows[order])[np.diff(partitions[order]) == 0]
    step, stride = (
        max(int(np.gcd.reduce(each)), 1) for each in (within, partitions - partitions[0])
    )
    for shear in range(step):
        residues = Lattice(step, stride, shear).residue(rows, partitions)
        if not np.ptp(residues):
            return Lattice(step, stride, shear), int(residues[0])
    return None


def reference_block(lines: np.ndarray, opening: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Indices, as (partition, row), of the largest full block that the first reference offers."""
    flagged = neighbours[lines["kind"][neighbours] == Kind.REFERENCE]
    for counter in ("echo", "set", "phase", "repetition"):
        same = flagged[lines[counter][flagged] == lines[counter][opening[0]]]
        flagged = same if len(same) else flagged
    separate = _block(lines, flagged) if len(flagged) else np.zeros((0, 0), int)
    if separate.size >= max(0.9 * len(_distinct(lines, flagged)), 1):
        return separate
    alike = flagged[lines["samples"][flagged] == lines["samples"][opening[0]]]
    return _block(lines, np.concatenate([alike, opening]))


def _distinct(lines: np.ndarray, indices: np.ndarray) -> np.ndarray:
    return np.unique(lines["partition"][indices].astype(int) * 2**16 + lines["line"][indices])


def _block(lines: np.ndarray, indices: np.ndarray) -> np.ndarray:
    grid = _grid(
        lines["line"][indices].astype(int), lines["partition"][indices].astype(int), indices
    )
    taken = grid >= 0
    pairs = taken & np.roll(taken, 1, 0) & np.roll(taken, 1, 1)
    points = np.argwhere(pairs if pairs.any() else taken)
    z, y = points[np.abs(points - points.mean(axis=0)).sum(axis=1).argmin()]
    box, grown = np.array([z, z + 1, y, y + 1]), True
    while grown:
        grown = False
        for side, step in enumerate((-1, 1, -1, 1)):
            wider = box + step * (np.arange(4) == side)
            if taken[wider[0] : wider[1], wider[2] : wider[3]].all():
                box, grown = wider, True
    return grid[box[0] : box[1], box[2] : box[3]]
