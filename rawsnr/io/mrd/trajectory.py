"""The `traj` of acquisitions, which outranks the header's word for the trajectory."""

from dataclasses import replace

import numpy as np

from rawsnr.scan.assumption import Assumption
from rawsnr.scan.header import Header
from rawsnr.scan.lines import Kind, image_lines
from rawsnr.scan.model import Scan
from rawsnr.scan.trajectory import OFF_LATTICE, Paths, is_even, lattice_steps

# The format gives no unit. The usual ones differ by far more than this in where k-space ends.
_UNIT_TOLERANCE = 0.15


class Courses:
    """Collects what each line's trajectory says, and keeps only the distinct readouts."""

    def __init__(self) -> None:
        self._paths = Paths()
        self._rows: list[tuple[float, ...]] = []  # index, path, ky, kz, their spread, least |k|

    def add(self, index: int, line: np.void, values: np.ndarray) -> None:
        n_samples = int(line["samples"])
        usable = line["kind"] < Kind.NOISE and n_samples > 1 and not values.size % n_samples
        if not usable or not np.isfinite(values).all() or not values.any():
            return
        k = values.reshape(n_samples, -1)[:, :3].astype(float)
        across = np.c_[k[:, 1:], np.zeros((n_samples, 3 - k.shape[1]))]
        low, middle, high = across[[n_samples // 4, n_samples // 2, -1 - n_samples // 4]]
        nearest = np.linalg.norm(k[:, :2], axis=1).min() / (np.abs(k[:, :2]).max() or 1)
        path = self._paths.number(k[:, 0])
        self._rows.append((index, path, *middle, *(np.abs(high - low)), nearest))

    def applied(self, scan: Scan) -> Scan:
        """The scan with its lines placed by their trajectories, or marked as unsupported."""
        table = np.array(self._rows).reshape(-1, 7)
        indices = table[:, 0].astype(int)
        is_image = scan.lines["kind"][indices] <= Kind.IMAGE_AND_REFERENCE
        if not is_image.any() or scan.header.unsupported:
            return scan
        lines, images = scan.lines.copy(), table[is_image]
        paths = [self._paths.found[number - 1] for number in np.unique(images[:, 1]).astype(int)]
        step = max(np.ptp(path) / len(path) for path in paths)
        one_way = all(
            abs(np.diff(path).sum()) > 0.9 * np.abs(np.diff(path)).sum() for path in paths
        )
        if images[:, 4].max() > 2 * OFF_LATTICE * step or not one_way or not images[:, 1].all():
            kind = "radial" if np.median(images[:, 6]) < 0.05 and one_way else "spiral or other"
            return _refused(scan, f"non-Cartesian (its trajectory is {kind})")
        for counter, column in (("line", 2), ("partition", 3)):
            placed = (lines["kind"][indices] <= Kind.REFERENCE) & (table[:, column + 2] <= step)
            if not _place(lines, indices[placed], counter, table[placed, column]):
                return _refused(scan, "non-Cartesian (its trajectory has uneven phase encoding)")
        falling = np.array([False, *(path[-1] < path[0] for path in self._paths.found)])
        numbers = table[:, 1].astype(int)
        if not falling[numbers].any():  # as for lines that were turned round; the flags stand
            return self._one_way(replace(scan, lines=lines), indices, numbers, paths)
        lines["reversed"][indices] = falling[numbers]
        return self._with_paths(replace(scan, lines=lines), indices, numbers, paths)

    def _one_way(
        self, scan: Scan, indices: np.ndarray, numbers: np.ndarray, paths: list[np.ndarray]
    ) -> Scan:
        if all(map(is_even, paths)):
            return scan
        # A rising path on a reversed line describes it as it is after turning.
        backward = scan.lines["reversed"][indices]
        for number in np.unique(numbers[backward]):
            turned = self._paths.number(self._paths.found[number - 1][::-1])
            numbers = np.where(backward & (numbers == number), turned, numbers)
        return self._with_paths(scan, indices, numbers, paths)

    def _with_paths(
        self, scan: Scan, indices: np.ndarray, numbers: np.ndarray, paths: list[np.ndarray]
    ) -> Scan:
        unit = _unit(scan.header, max(np.abs(path).max() for path in paths))
        scan.lines["path"][indices] = numbers
        if unit is None or not scan.lines["path"][image_lines(scan.lines)].all():
            return _refused(scan, "irregular (its trajectory is incomplete, or in an unknown unit)")
        note = Assumption("unit of the trajectory", unit[0], "its extent beside the matrix")
        return replace(
            scan,
            paths=tuple(path * unit[1] for path in self._paths.found),
            assumptions=(*scan.assumptions, note),
        )


def _refused(scan: Scan, kind: str) -> Scan:
    return replace(scan, header=replace(scan.header, unsupported=kind))


def _place(lines: np.ndarray, indices: np.ndarray, counter: str, k: np.ndarray) -> bool:
    """Set a counter from k, unless it rises with k already. False if k is on no lattice."""
    if not len(k) or not np.ptp(k):
        return True
    stated = lines[counter][indices].astype(float)
    if np.ptp(stated):
        slope, offset = np.polyfit(stated, k, 1)
        if np.abs(k - offset - slope * stated).max() < OFF_LATTICE * slope:
            return True
    gaps = np.diff(np.unique(k))
    gaps = gaps[gaps > 1e-4 * np.ptp(k)]
    steps = lattice_steps(k, np.ptp(k) / round(np.ptp(k) / gaps.min()))
    if steps is None:
        return False
    lines[counter][indices], lines[f"centre_{counter}"] = steps - steps.min(), max(-steps.min(), 0)
    return True


def _unit(header: Header, reach: float) -> tuple[str, float] | None:
    """The unit that puts the end of k-space where the matrix has it, in 1 / field of view."""
    size, fov_mm = header.matrix[0], header.fov_mm[0]
    units = {
        "cycles per voxel": size,
        "half the matrix": size / 2,
        "steps of the image": 1,
        "steps of the oversampled readout": 1 / header.oversampling[0],
        "radians per voxel": size / (2 * np.pi),
        "1/m": fov_mm / 1000,
        "1/mm": fov_mm,
        "rad/m": fov_mm / (2000 * np.pi),
    }
    misfit = {name: abs(2 * reach * scale / (size or np.inf) - 1) for name, scale in units.items()}
    best = min(misfit, key=misfit.__getitem__)
    return (best, units[best]) if misfit[best] < _UNIT_TOLERANCE else None
