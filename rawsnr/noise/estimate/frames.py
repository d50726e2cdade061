"""The frames of a series from which its noise is estimated."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from rawsnr.errors import require
from rawsnr.noise.estimate.readouts import are_few_and_long, as_rows, by_angle
from rawsnr.sampling.frames import Frames
from rawsnr.sampling.plan import Plan
from rawsnr.scan.model import Scan

_SAMPLES, _VALUES = 2**17, 2**22  # to read of each channel, and of all; enough for 0.4% in SD
_MOST_FRAMES = 48
_FURTHEST_REPEAT = 8  # volumes; sampling that takes turns repeats itself within so many
_LARGEST_SAMPLE = 1e15


@dataclass(frozen=True, eq=False)
class Frame:
    """Lines of one readout direction, whose noise is independent of every other frame's."""

    samples: np.ndarray  # (row, channel, sample), by ascending row and in time order
    view: int  # frames with the same number show the object at the same place
    is_difference: bool  # between two repeats, so that steady signal has cancelled
    radii: np.ndarray | None = None  # (row,): in k-space, if the rows are stretches of a spiral


def read_frames(scan: Scan, plan: Plan, volumes: np.ndarray) -> list[Frame]:
    """Frames that are spread over a series' slices, partitions and given volumes."""
    frames = []
    n_slices, n_partitions, n_pairs = _shares(scan, plan)
    for number, excitation in enumerate(_spread(len(plan.excitations), n_slices)):
        lines = plan.excitations[excitation].frames
        for cells in _chosen_cells(scan, plan, lines, volumes, n_partitions, n_pairs):
            if scan.trajectory is not None:
                frames += _along_trajectory(scan, plan, lines, cells, 2 * number)
                continue
            repeats = [lines.entries[slice(*lines.spans[cell])] for cell in cells]
            for backward in (0, 1):
                chosen = (repeats[0]["sweep"] % 2 == backward) & _at_usual_gain(repeats[0])
                if chosen.any():
                    samples = [_read(scan, plan, entries[chosen]) for entries in repeats]
                    frames += _sum_and_difference(samples, 2 * number + backward)
    return frames


def _along_trajectory(
    scan: Scan, plan: Plan, lines: Frames, cells: list[tuple[int, int, int]], view: int
) -> list[Frame]:
    """The frames of spokes or spirals, from one cell or from two with the same trajectory."""
    assert scan.trajectory is not None and lines.indices is not None
    places = np.array([np.arange(*lines.spans[cell]) for cell in cells])
    places = places[:, _at_usual_gain(lines.entries[places[0]])]
    kept = plan.sweeps.first + np.arange(plan.sweeps.width.shape[1])
    places = places[:, by_angle(scan.trajectory, lines.indices[places[0]], kept)]
    repeats = [_read(scan, plan, lines.entries[repeat]) for repeat in places]
    frames = _sum_and_difference(repeats, view)
    if not are_few_and_long(*repeats[0].shape[::2]):
        return frames
    radii = np.linalg.norm(scan.trajectory.of(lines.indices[places[0]])[:, kept], axis=2)
    rings = [ring.mean(axis=(1, 2)) for ring in as_rows(radii[:, None])]
    return [
        replace(frame, samples=rows, radii=ring)
        for frame in frames
        for rows, ring in zip(as_rows(frame.samples), rings, strict=True)
    ]


def _spread(count: int, wanted: int) -> list[int]:
    return ((np.arange(wanted) + 0.5) * count / wanted).astype(int).tolist()


def _shares(scan: Scan, plan: Plan) -> tuple[int, int, int]:
    """How many slices, partitions and pairs of repeats fit into the amount that is read."""
    n_rows = np.diff(plan.excitations[0].frames.spans[0, 0]).max()
    n_repeats = plan.n_volumes * plan.n_averages
    size = int(n_rows) * plan.sweeps.n_samples
    budget = min(_SAMPLES, _VALUES // scan.n_channels)
    room = max(1, min(budget // size, _MOST_FRAMES) // min(n_repeats, 2))
    n_partitions = min(len(plan.partitions), max(3, room))
    n_slices = min(len(plan.excitations), max(1, room // n_partitions))
    return n_slices, n_partitions, max(1, room // n_partitions // n_slices)


def _chosen_cells(
    scan: Scan, plan: Plan, frames: Frames, volumes: np.ndarray, n_partitions: int, n_pairs: int
) -> list[list[tuple[int, int, int]]]:
    """Each is one (volume, average, partition), or two that hold the same lines."""
    partitions = np.linspace(0, len(plan.partitions) - 1, n_partitions).round().astype(int)
    repeats = list(product(volumes.tolist(), range(plan.n_averages)))
    stretches = np.array_split(np.arange(len(repeats)), max(1, min(n_pairs, len(repeats) // 2)))

    def pattern(cell: tuple[int, int, int]) -> bytes:
        if scan.trajectory is not None and frames.indices is not None:
            return scan.trajectory.courses[frames.indices[slice(*frames.spans[cell])]].tobytes()
        entries = frames.entries[slice(*frames.spans[cell])]
        return entries["row"].tobytes() + entries["sweep"].tobytes()

    chosen = []
    for partition, stretch in product(partitions.tolist(), stretches):
        first, *later = [(*repeats[place], partition) for place in stretch[: _FURTHEST_REPEAT + 1]]
        twins = [cell for cell in later if pattern(cell) == pattern(first)]
        chosen += [[first, twins[0]]] if twins else [[cell] for cell in [first, *later[:1]]]
    return chosen


def _at_usual_gain(entries: np.ndarray) -> np.ndarray:
    """Where only some lines take raw-data correction factors, those have another noise level."""
    return ~entries["corrected"] | entries["corrected"].all()


def _read(scan: Scan, plan: Plan, entries: np.ndarray) -> np.ndarray:
    """(row, channel, sample) of lines with one direction, without discarded samples."""
    sweeps, shape = plan.sweeps, (scan.n_channels, plan.sweeps.n_samples)
    kept = sweeps.first + np.flatnonzero(sweeps.width[np.unique(entries["sweep"])].all(axis=0))
    block = scan.store.fetch(entries["offset"], entries["corrected"], shape)
    samples = np.stack([block.line(index, *shape)[:, kept] for index in range(len(entries))])
    with np.errstate(all="ignore"):
        is_sound = np.abs(samples).max(initial=0) < _LARGEST_SAMPLE
    require(
        is_sound,
        f"{scan.name} holds non-finite (NaN or infinite) or absurd samples. The file is damaged; "
        "export it again.",
    )
    is_turned = scan.header.turned and entries["sweep"][0] % 2
    return samples[..., ::-1] if is_turned else samples


def _sum_and_difference(repeats: list[np.ndarray], view: int) -> list[Frame]:
    """Two repeats as two frames with the same noise, one of which takes all that they share."""
    if len(repeats) == 1:
        return [Frame(repeats[0], view, False)]
    first, second = (samples.astype(complex) for samples in repeats)
    # Gain and phase drift between the repeats. A rotation of the pair leaves their noise as it is.
    drift = np.vdot(first, second) / (np.vdot(first, first).real or 1)
    norm = np.hypot(1, abs(drift))
    return [
        Frame(((first + drift.conj() * second) / norm).astype(np.complex64), view, False),
        Frame(((second - drift * first) / norm).astype(np.complex64), view, True),
    ]
