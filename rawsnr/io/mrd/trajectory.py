"""The `traj` of acquisitions, which outranks the header's word for the trajectory."""

from dataclasses import replace

import numpy as np

from rawsnr.io.mrd.units import line_unit
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.lines import Kind, image_lines
from rawsnr.scan.model import Scan
from rawsnr.scan.noncartesian import NO_TRAJECTORY
from rawsnr.scan.trajectory import OFF_LATTICE, Paths, is_even, lattice_steps


class Courses:
    """Collects what each line's trajectory says, and keeps only the distinct readouts."""

    def __init__(self) -> None:
        self._paths = Paths()
        self._rows: list[tuple[float, ...]] = []  # index, path, ky, kz and their spread

    def add(self, index: int, line: np.void, values: np.ndarray) -> None:
        n_samples = int(line["samples"])
        usable = line["kind"] < Kind.NOISE and n_samples > 1 and not values.size % n_samples
        if not usable or not np.isfinite(values).all() or not values.any():
            return
        k = values.reshape(n_samples, -1)[:, :3].astype(float)
        across = np.c_[k[:, 1:], np.zeros((n_samples, 3 - k.shape[1]))]
        low, middle, high = across[[n_samples // 4, n_samples // 2, -1 - n_samples // 4]]
        path = self._paths.number(k[:, 0])
        self._rows.append((index, path, *middle, *(np.abs(high - low))))

    def applied(self, scan: Scan) -> Scan | None:
        """The scan with its lines placed by their trajectories, or marked as unsupported.

        None if they are not the rows of a grid.
        """
        table = np.array(self._rows).reshape(-1, 6)
        indices = table[:, 0].astype(int)
        is_image = scan.lines["kind"][indices] <= Kind.IMAGE_AND_REFERENCE
        if is_image.any() and scan.header.way_forward == NO_TRAJECTORY and table[:, 2].any():
            scan = replace(scan, header=replace(scan.header, unsupported=None, way_forward=""))
        if not is_image.any() or scan.header.unsupported:
            return scan
        lines, images = scan.lines.copy(), table[is_image]
        paths = [self._paths.found[number - 1] for number in np.unique(images[:, 1]).astype(int)]
        step = max(np.ptp(path) / len(path) for path in paths)
        one_way = all(
            abs(np.diff(path).sum()) > 0.9 * np.abs(np.diff(path)).sum() for path in paths
        )
        if images[:, 4].max() > 2 * OFF_LATTICE * step or not one_way or not images[:, 1].all():
            return None
        for counter, column in (("line", 2), ("partition", 3)):
            placed = (lines["kind"][indices] <= Kind.REFERENCE) & (table[:, column + 2] <= step)
            if not place_on_lattice(lines, indices[placed], counter, table[placed, column]):
                return refused(scan, "non-Cartesian (its trajectory has uneven phase encoding)")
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
        unit = line_unit(scan.header, max(np.abs(path).max() for path in paths))
        scan.lines["path"][indices] = numbers
        if unit is None or not scan.lines["path"][image_lines(scan.lines)].all():
            return refused(scan, "irregular (its trajectory is incomplete, or in an unknown unit)")
        note = Assumption("unit of the trajectory", unit[0], "its extent beside the matrix")
        return replace(
            scan,
            paths=tuple(path * unit[1] for path in self._paths.found),
            assumptions=(*scan.assumptions, note),
        )


def refused(scan: Scan, kind: str, way_forward: str = "") -> Scan:
    return replace(scan, header=scan.header.refusing(kind, way_forward), trajectory=None)


def leaves_its_row(line: np.void, values: np.ndarray) -> bool:
    """Whether an image line's kept samples move along ky as no Cartesian readout does."""
    n_samples = int(line["samples"])
    if line["kind"] > Kind.IMAGE_AND_REFERENCE or values.size % n_samples:
        return False
    k = values.reshape(n_samples, -1)[line["discard_pre"] : n_samples - int(line["discard_post"])]
    if not np.isfinite(k).all():
        k = k[np.isfinite(k).all(axis=1)]
    if len(k) < 8 or k.shape[1] < 2:
        return False
    with np.errstate(all="ignore"):
        along, across = np.ptp(k[:, 0]), np.ptp(k[len(k) // 4 : -len(k) // 4, 1])
    return bool(across > 0.25 * along)


def place_on_lattice(lines: np.ndarray, indices: np.ndarray, counter: str, k: np.ndarray) -> bool:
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
