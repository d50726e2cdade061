"""Where along the readout each sample lies. Lines that are sampled alike share a sweep."""

from dataclasses import dataclass

import numpy as np

from rawsnr.errors import require
from rawsnr.sampling.axes import Axis, fourier_axis
from rawsnr.scan.header import Header, Ramp
from rawsnr.scan.lines import combined, ranks
from rawsnr.scan.model import Scan
from rawsnr.scan.trajectory import is_even

_TIMING_RASTER_US = 1.0
_MOST_SWEEPS = 1024
_DESCRIPTION = ("centre_sample", "discard_pre", "discard_post", "path")


@dataclass(frozen=True, eq=False)
class Sweeps:
    """Arrays are (sweep, sample) in stored order, from `first` on. Odd sweeps are reversed."""

    axis: Axis
    n_samples: int  # in the file
    first: int
    k: np.ndarray  # cycles per voxel
    width: np.ndarray  # of the k-space that a sample covers; 0 if it is discarded
    lag: np.ndarray  # flat-top k less true k
    is_even: bool


def plan_sweeps(
    scan: Scan, indices: np.ndarray, ramp: Ramp | None, axis: Axis | None = None
) -> tuple[Sweeps, np.ndarray]:
    """The sweeps of equally long lines, and each one's by its place in the scan."""
    backward = scan.lines["reversed"][indices]
    kinds = combined(*(scan.lines[name][indices] for name in _DESCRIPTION))
    numbers, examples = np.zeros(len(scan.lines), np.uint16), {}
    for polarity in np.unique(backward).tolist():
        own = np.flatnonzero(backward == polarity)
        rank = ranks(kinds[own])
        require(
            rank.max() < _MOST_SWEEPS // 2,
            f"{scan.name}: its lines have over {_MOST_SWEEPS // 2} different centres or "
            "trajectories, as no Cartesian scan has. Export it again.",
        )
        numbers[indices[own]] = 2 * rank + polarity
        for each in range(rank.max() + 1):
            examples[2 * each + polarity] = scan.lines[indices[own[np.argmax(rank == each)]]]
    lead = scan.lines[indices[0]]
    lines = [examples.get(number, lead) for number in range((max(examples) | 1) + 1)]
    n_samples = int(lead["samples"])
    samples = np.arange(n_samples)
    kept = np.array(
        [(samples >= e["discard_pre"]) & (samples[::-1] >= e["discard_post"]) for e in lines]
    )
    require(kept.sum(1).min() >= 2, f"{scan.name}: its lines have fewer than two usable samples.")
    if all(line["path"] for line in lines):
        axis, k, width, even = _along_paths(scan, lines, kept, axis)
        lag = np.zeros_like(k)
    elif ramp is not None:
        axis, k, width, lag = _along_ramps(scan, ramp, lines, kept, axis)
        even = False
    else:
        axis, k = _along_flat_top(scan.header, lines, kept, axis)
        width, lag, even = kept / axis.period, np.zeros_like(k), True
    used = np.flatnonzero(kept.any(axis=0))
    size, window = axis.size, slice(used[0], used[-1] + 1)
    require(
        size <= min(4096, 16 * len(used)) and size * len(used) * len(lines) <= 2**25,
        f"{scan.name}: {len(used)} samples a line for {size} image columns is outside the limits "
        "(4096 columns, 16 per sample). The header is probably damaged; export the file again.",
    )
    k, width, lag = (values[:, window] for values in (k, width, lag))
    return Sweeps(axis, n_samples, int(used[0]), k, width, lag, even), numbers


def _runs_backward(header: Header, line: np.void) -> bool:
    return bool(line["reversed"]) and not header.turned


def _along_flat_top(
    header: Header, lines: list[np.void], kept: np.ndarray, axis: Axis | None
) -> tuple[Axis, np.ndarray]:
    steps = []
    for line, own in zip(lines, kept, strict=True):
        backward, order = _runs_backward(header, line), np.arange(len(own))
        order = order[::-1] if backward else order
        centre, first, stop = int(line["centre_sample"]), order[own].min(), order[own].max() + 1
        if centre and backward and header.centre_in_time:
            centre = len(own) - 1 - centre
        steps.append(order - (centre if first < centre < stop else (first + stop) // 2))
    reach = steps[0][kept[0]]
    axis = axis or fourier_axis(header, 0, 0, int(np.ptp(reach)), -int(reach.min()))
    return axis, np.array(steps) / axis.period


def _along_paths(
    scan: Scan, lines: list[np.void], kept: np.ndarray, axis: Axis | None
) -> tuple[Axis, np.ndarray, np.ndarray, bool]:
    header, size = scan.header, scan.header.matrix[0]
    k = np.array([scan.paths[line["path"] - 1] for line in lines]) / (axis.size if axis else size)
    width = np.abs(np.gradient(k, axis=1)) * kept
    step = width.max()
    even = all(is_even(path[own]) for path, own in zip(k, kept, strict=True))
    even = even and width[kept].min() > 0.99 * step
    period = 1 / step if even else size * header.oversampling[0]
    return axis or Axis(size, period, 0, header.fov_mm[0] / size or 1.0), k, width, even


def _along_ramps(
    scan: Scan, ramp: Ramp, lines: list[np.void], kept: np.ndarray, axis: Axis | None
) -> tuple[Axis, np.ndarray, np.ndarray, np.ndarray]:
    header = scan.header
    size = max(1, round(kept.shape[1] / header.oversampling[0]))
    size = min(header.matrix[0] or size, size)
    axis = axis or Axis(size, size * header.oversampling[0], 0, header.fov_mm[0] / size or 1.0)
    k, step, lag = _trajectory(scan.name, ramp, lines[0])
    scale = size / axis.size / step[kept[0]].sum()
    courses = []
    for line in lines:
        course = np.array([-k, step, -lag] if line["reversed"] else [k, step, lag]) * scale
        courses.append(course[:, ::-1] if line["reversed"] and header.turned else course)
    k, step, lag = np.swapaxes(courses, 0, 1)
    return axis, k, step * kept, lag


def _trajectory(name: str, ramp: Ramp, line: np.void) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """k, its step, and the flat-top line's lead over k, in µs of flat-top gradient."""
    n_samples, total = int(line["samples"]), ramp.up_us + ramp.flat_us + ramp.down_us
    duration = ramp.duration_us or n_samples * float(line["dwell_us"])
    centred_delay = (total - duration) / 2
    # The header rounds the delay to the raster, or leaves it out.
    use_centred = abs(ramp.delay_us - centred_delay) <= _TIMING_RASTER_US or not ramp.delay_us
    delay = centred_delay if use_centred else ramp.delay_us
    require(
        min(ramp.up_us, ramp.down_us, duration) > 1e-3
        and ramp.flat_us >= 0
        and -_TIMING_RASTER_US <= delay <= total - duration + _TIMING_RASTER_US
        and total < 1e6,
        f"{name}: the EPI ramp timing is impossible ({duration:g} µs of sampling from "
        f"{ramp.delay_us:g} µs, in a lobe of {total:g} µs). Export or convert the scan again.",
    )

    def rise(time: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and its area so far, on a ramp up."""
        part = np.clip(time / length, 0, 1)
        if ramp.sinusoidal:
            return np.sin(np.pi / 2 * part), length * 2 / np.pi * (1 - np.cos(np.pi / 2 * part))
        return part, length * part**2 / 2

    time = delay + duration * (np.arange(n_samples) + 0.5) / n_samples
    (up, risen), (down, to_fall) = rise(time, ramp.up_us), rise(total - time, ramp.down_us)
    up_area, down_area = (rise(np.array(x), x)[1] for x in (ramp.up_us, ramp.down_us))
    area = risen + np.clip(time - ramp.up_us, 0, ramp.flat_us) + down_area - to_fall
    k = area - (up_area + ramp.flat_us + down_area) / 2
    step = np.minimum(up, down).clip(1e-6) * duration / n_samples
    return k, step, time - ramp.up_us + up_area - area
