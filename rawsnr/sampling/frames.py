"""The lines of one slice, sorted into frames and shots. A frame is one 2D k-space."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rawsnr.scan.lines import Kind
from rawsnr.scan.model import Scan

ENTRY = np.dtype(
    [("offset", "<i8"), ("row", "<i4"), ("weight", "<f4"), ("sweep", "<u2"), ("corrected", "?")],
    align=True,
)
_TURNS = 4
_TIMED_LINES = 2**14


@dataclass(frozen=True, eq=False)
class Shots:
    """The excitations of an EPI scan, each known by the navigators that open it."""

    navigators: np.ndarray  # (shot, navigator), places in the entries
    of_line: np.ndarray  # each image line's shot
    delay: np.ndarray  # its time after the middle navigator, in echo spacings
    per_volume: int


@dataclass(frozen=True, eq=False)
class Frames:
    """Spans are (start, stop) in `entries`, for each volume, average and partition.

    Rows count from the centre of k-space. A line's weight is its share in its row's mean.
    """

    entries: np.ndarray
    spans: np.ndarray  # (volume, average, partition, 2)
    navigator_spans: np.ndarray  # of those that show the frame's ghost
    shots: Shots | None = None
    indices: np.ndarray | None = None  # of the entries in the scan's lines, if trajectories need it

    def places(self, cell: tuple[int, int, int]) -> tuple[np.ndarray, int]:
        """A frame's image lines followed by its navigators, and the number of the former."""
        image, navigators = np.arange(*self.spans[cell]), np.arange(*self.navigator_spans[cell])
        return np.concatenate([image, navigators]), len(image)

    def volume(self, number: int) -> slice:
        return slice(self.spans[number, 0, 0, 0], self.spans[number, -1, -1, 1])

    def of_all_averages(self, volume: int, partition: int) -> np.ndarray:
        """The places in the entries of a partition's lines, one average after another."""
        return np.concatenate([np.arange(*span) for span in self.spans[volume, :, partition]])

    def lines_of(self, volume: int, partition: int) -> np.ndarray:
        """The indices of those lines in the scan."""
        assert self.indices is not None
        return np.asarray(self.indices[self.of_all_averages(volume, partition)])

    def noise_shares(self, n_sweeps: int) -> np.ndarray:
        """For each sweep, the sum of a volume's squared weights."""
        lines = self.entries[: self.spans[-1, -1, -1, 1]]
        return np.bincount(lines["sweep"], lines["weight"] ** 2, n_sweeps) / len(self.spans)

    @cached_property
    def is_epi(self) -> bool:
        """Whether the direction changes so often from row to row that it can give a ghost."""
        starts, backward = self.spans[0, 0, :, 0], self.entries["sweep"] % 2
        by_row = backward[slice(*self.spans[0, 0, len(starts) // 2])]
        turns = np.count_nonzero(np.diff(by_row))
        # With CAIPIRINHA blips the direction may change only from partition to partition.
        by_partition = np.count_nonzero(np.diff(backward[starts]))
        return bool(turns >= np.clip(len(by_row) - 1, 1, _TURNS) or by_partition >= _TURNS)

    @property
    def has_navigators(self) -> bool:
        return bool(np.all(self.navigator_spans[..., 1] > self.navigator_spans[..., 0]))

    @cached_property
    def are_alike(self) -> bool:
        """Whether each volume is one frame, with the rows and directions of the first."""
        counts, lines = np.diff(self.spans).ravel(), self.entries[: self.spans[-1, -1, -1, 1]]
        if len(counts) > len(self.spans) or np.ptp(counts):
            return False
        tables = (each.reshape(len(counts), -1) for each in (lines["row"], lines["sweep"] % 2))
        return not any(np.ptp(each, axis=0).any() for each in tables)

    def repeated(self, count: int, cycle: int = 1) -> "Frames":
        """`count` volumes like the first `cycle` in turn, with new offsets and no navigators."""
        length, n_cycles = self.volume(cycle - 1).stop, -(-count // cycle)
        entries = np.tile(self.entries[:length], n_cycles)
        entries["offset"] = np.arange(len(entries))
        spans = np.concatenate([self.spans[:cycle] + length * n for n in range(n_cycles)])[:count]
        indices = None if self.indices is None else np.tile(self.indices[:length], n_cycles)
        return Frames(entries, spans, np.zeros_like(spans), indices=indices)


def find_navigators(
    lines: np.ndarray, neighbours: np.ndarray, example: int, kind: Kind = Kind.NAVIGATOR
) -> np.ndarray:
    """The navigators, among a slice's lines, that are sampled like an image line."""
    kinds = lines["kind"][neighbours]
    found = neighbours[kinds == (kind if np.any(kinds == kind) else Kind.NAVIGATOR)]
    for name in ("samples", "channels"):
        found = found[lines[name][found] == lines[name][example]]
    return found


def build_frames(
    scan: Scan,
    indices: np.ndarray,
    counts: np.ndarray,
    centre_line: int,
    sweeps: np.ndarray,
    weights: np.ndarray | float,
    neighbours: np.ndarray,
    navigators: np.ndarray,
) -> Frames:
    """Frames from line indices that are sorted by frame and row.

    Parameters
    ----------
    counts : (volume, average, partition)
        The number of lines in each frame.
    sweeps
        For every line of the scan.
    neighbours, navigators
        Every line of this slice in acquisition order, and the navigators among them.
    """
    lines, stops = scan.lines, np.cumsum(counts).reshape(counts.shape)
    spans = np.stack([stops - counts, stops], axis=-1)
    chosen = np.concatenate([indices, navigators])
    entries = np.zeros(len(chosen), ENTRY)
    entries["offset"], entries["corrected"] = lines["offset"][chosen], lines["corrected"][chosen]
    entries["row"], entries["sweep"] = (
        lines["line"][chosen].astype(int) - centre_line,
        sweeps[chosen],
    )
    entries["weight"][: len(indices)], entries["weight"][len(indices) :] = weights, 1
    if not len(navigators):
        return Frames(entries, spans, np.zeros_like(spans))
    # Counters do not tell the groups: the scanner uses the average counter within them.
    starts = np.flatnonzero(np.diff(np.searchsorted(neighbours, navigators), prepend=-2) > 1)
    groups = np.c_[starts, np.append(starts[1:], len(navigators))]
    n_reversed = np.add.reduceat(lines["reversed"][navigators].astype(int), starts)
    bipolar = groups[(n_reversed > 0) & (n_reversed < groups[:, 1] - groups[:, 0])]
    navigator_spans = np.zeros_like(spans)
    if len(bipolar) and scan.header.polarity_known:
        began = np.minimum.reduceat(indices, spans[..., 0].ravel().clip(max=len(indices) - 1))
        latest = np.searchsorted(navigators[bipolar[:, 0]], began) - 1
        navigator_spans = len(indices) + bipolar[latest.clip(0)].reshape(spans.shape)
    shots = _shots(lines, indices, neighbours, navigators, groups, int(counts[0].sum()))
    return Frames(entries, spans, navigator_spans, shots)


def _shots(
    lines: np.ndarray,
    indices: np.ndarray,
    neighbours: np.ndarray,
    navigators: np.ndarray,
    groups: np.ndarray,
    n_in_first_volume: int,
) -> Shots:
    of_line = (np.searchsorted(navigators[groups[:, 0]], indices) - 1).clip(0).astype(np.int32)
    count = int(np.diff(groups)[of_line].min())
    # A longer group has taken in the navigators of dummy scans.
    places = (groups[:, 1:] - count + np.arange(count)).clip(0)
    middle = np.searchsorted(neighbours, navigators[places]).mean(axis=1)
    delay = np.searchsorted(neighbours, indices) - middle[of_line]
    some = slice(0, _TIMED_LINES)
    opened = lines["ticks"][navigators[places[of_line[some]]]].mean(axis=1)
    delay += _pause(delay[some], lines["ticks"][indices[some]] - opened)
    per_volume = len(np.unique(of_line[:n_in_first_volume]))
    return Shots(len(indices) + places, of_line, delay.astype(np.float32), per_volume)


def _pause(delay: np.ndarray, ticks: np.ndarray) -> float:
    """Echo spacings that pass between navigators and train, if the time stamps show any."""
    if not np.ptp(delay) or not np.ptp(ticks):
        return 0.0
    slope, offset = np.polyfit(delay, ticks, 1)
    straight = np.std(ticks - slope * delay) < max(1, slope)
    return float(offset / slope) if straight and slope * np.ptp(delay) > 1 and offset > 0.5 else 0.0
