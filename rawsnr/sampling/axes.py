"""The image grid along each Fourier axis, and the positions of slices."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rawsnr.grid import Grid
from rawsnr.scan.header import Header, Placement

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_SAME_PLACE_MM = 0.05


@dataclass(frozen=True)
class Axis:
    size: int
    period: float  # the encoded field of view, in voxels
    centre: int  # the counter value at k = 0
    voxel_mm: float

    def transform(self, steps: np.ndarray, sign: int) -> np.ndarray:
        """The (position, step) matrix, for k-space steps counted from the centre."""
        positions = np.arange(self.size) - self.size // 2
        phase = sign * 2 * np.pi * np.outer(positions, steps) / self.period
        return np.exp(1j * phase) / np.sqrt(self.period)


def fourier_axis(header: Header, axis: int, first: int, last: int, centre: int) -> Axis:
    """The protocol's grid if the acquired counters fit on it, else the smallest that they do."""
    size, oversampling = header.matrix[axis], header.oversampling[axis]
    period = size * oversampling
    if not first < centre <= last:
        fits = axis > 0 and period / 2 + 1 < last + 1 <= period + 0.5
        centre, size = (round(period) // 2, size) if fits else ((last + 1) // 2, 0)
    reach = max(centre - first, last - centre)
    if not size or last - first + 1 > period + 1 or reach > period / 2 + 2:
        before, after = centre - first, last - centre
        span = before + after + 1 if abs(before - after) <= 1 else max(2 * before, 2 * after + 1)
        size = max(1, round(span / oversampling))
    return Axis(size, size * oversampling, centre, header.fov_mm[axis] / size or 1.0)


def stack_slices(placements: dict[int, Placement]) -> list[list[int]]:
    """Slice counters as stacks of parallel, evenly spaced slices, each sorted by position."""
    families: list[list[int]] = []
    for counter in sorted(placements):
        for family in families:
            if _in_line(placements[family[0]], placements[counter]):
                family.append(counter)
                break
        else:
            families.append([counter])
    stacks: list[list[int]] = []
    for family in families:
        normal = placements[family[0]].directions[2]
        depth = {counter: float(placements[counter].centre @ normal) for counter in family}
        family.sort(key=depth.__getitem__)
        stacks.append(family[:1])
        for previous, counter in pairwise(family):
            stack, step = stacks[-1], depth[counter] - depth[previous]
            usual = depth[stack[1]] - depth[stack[0]] if len(stack) > 1 else step
            if step > _SAME_PLACE_MM and abs(step - usual) < _SAME_PLACE_MM:
                stack.append(counter)
            else:
                stacks.append([counter])
    return stacks


def _in_line(first: Placement, second: Placement) -> bool:
    sideways = first.directions[:2] @ (second.centre - first.centre)
    parallel = np.abs(first.directions - second.directions).max() < 1e-3
    return bool(parallel and np.abs(sideways).max() < _SAME_PLACE_MM)


def located(placements: dict[int, Placement]) -> bool:
    """Whether the headers tell where the slices are. Pulseq gives them all one position."""
    if not all(place.valid for place in placements.values()):
        return False
    poses = np.array([[*place.centre, *place.directions.ravel()] for place in placements.values()])
    return len(poses) == 1 or bool(np.ptp(poses, axis=0).max() > 1e-3)


def stack_grid(
    axes: tuple[Axis, Axis, Axis], n_slices: int, stack: list[Placement], tr_s: float | None
) -> Grid:
    """The grid of a stack of slices, or of one slab. Without geometry, `stack` is empty."""
    shape = axes[0].size, axes[1].size, axes[2].size * n_slices
    sizes = np.array([axis.voxel_mm for axis in axes])
    if not stack:
        return Grid(shape, np.diag([*sizes, 1.0]), False, tr_s)
    directions = stack[0].directions / np.linalg.norm(stack[0].directions, axis=1, keepdims=True)
    if len(stack) > 1:
        sizes[2] = (stack[-1].centre - stack[0].centre) @ directions[2] / (len(stack) - 1)
    affine = np.eye(4)
    affine[:3, :3] = directions.T * sizes
    affine[:3, 3] = stack[0].centre - affine[:3, :3] @ [axis.size // 2 for axis in axes]
    return Grid(shape, _LPS_TO_RAS @ affine, True, tr_s)
