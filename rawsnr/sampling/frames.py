"""The lines of one slice, sorted into frames. A frame is one 2D k-space."""

from dataclasses import dataclass

import numpy as np

from rawsnr.scan.lines import Kind

ENTRY = np.dtype([("offset", "<i8"), ("row", "<i4"), ("reversed", "?"), ("corrected", "?")])


@dataclass(frozen=True, eq=False)
class Frames:
    """Spans are (start, stop) in `entries`, for each volume, average and partition."""

    entries: np.ndarray  # rows count from the centre of k-space
    spans: np.ndarray  # (volume, average, partition, 2)
    navigator_spans: np.ndarray

    def lines(self, cell: tuple[int, int, int]) -> tuple[np.ndarray, int]:
        """A frame's image lines followed by its navigators, and the number of the former."""
        image, navigators = np.arange(*self.spans[cell]), np.arange(*self.navigator_spans[cell])
        return self.entries.take(np.concatenate([image, navigators])), len(image)

    def first_volume(self) -> np.ndarray:
        return self.entries[self.spans[0, 0, 0, 0] : self.spans[0, -1, -1, 1]]

    @property
    def lines_per_average(self) -> float:
        counts = self.spans[..., 1] - self.spans[..., 0]
        return float(counts.sum(axis=2).mean())

    @property
    def has_navigators(self) -> bool:
        return bool(np.all(self.navigator_spans[..., 1] > self.navigator_spans[..., 0]))

    def repeated(self, count: int) -> "Frames":
        """`count` volumes with the first one's rows, new offsets and no navigators."""
        entries = np.tile(self.first_volume(), count)
        entries["offset"] = np.arange(len(entries))
        spans = self.spans[0] + len(self.first_volume()) * np.arange(count).reshape(-1, 1, 1, 1)
        return Frames(entries, spans, np.zeros_like(spans))


def build_frames(
    lines: np.ndarray,
    indices: np.ndarray,
    counts: np.ndarray,
    centre_line: int,
    neighbours: np.ndarray,
    navigator_kind: Kind = Kind.NAVIGATOR,
) -> Frames:
    """Frames from line indices that are sorted by frame and row.

    Parameters
    ----------
    counts : (volume, average, partition)
        The number of lines in each frame.
    neighbours
        Every line of this slice, in acquisition order, among which navigators are sought.
    """
    stops = np.cumsum(counts).reshape(counts.shape)
    spans = np.stack([stops - counts, stops], axis=-1)
    navigators, navigator_spans = np.zeros(0, int), np.zeros_like(spans)
    if 0 < lines["reversed"][indices[: counts.max()]].mean() < 1:
        began = np.minimum.reduceat(indices, spans[..., 0].ravel().clip(max=len(indices) - 1))
        navigators, found = _latest_navigators(lines, neighbours, navigator_kind, indices[0], began)
        navigator_spans = len(indices) + found.reshape(spans.shape)
    chosen = np.concatenate([indices, navigators])
    entries = np.empty(len(chosen), ENTRY)
    for name in ("offset", "reversed", "corrected"):
        entries[name] = lines[name][chosen]
    entries["row"] = lines["line"][chosen].astype(int) - centre_line
    return Frames(entries, spans, navigator_spans)


def _latest_navigators(
    lines: np.ndarray, neighbours: np.ndarray, kind: Kind, example: int, began: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Navigator lines, and for each frame the span of the last group of them before it.

    Their counters do not serve: the scanner uses the average counter to tell navigators apart.
    """
    kinds = lines["kind"][neighbours]
    usable = kinds == (kind if np.any(kinds == kind) else Kind.NAVIGATOR)
    for name in ("samples", "channels"):
        usable &= lines[name][neighbours] == lines[name][example]
    places = np.flatnonzero(usable)
    navigators = neighbours[places]
    starts = np.flatnonzero(np.diff(places, prepend=-2) > 1)
    if len(starts):
        groups = np.c_[starts, np.append(starts[1:], len(places))]
        n_reversed = np.add.reduceat(lines["reversed"][navigators].astype(int), starts)
        groups = groups[(n_reversed > 0) & (n_reversed < groups[:, 1] - groups[:, 0])]
        if len(groups):
            latest = np.searchsorted(navigators[groups[:, 0]], began) - 1
            return navigators, groups[latest.clip(0)]
    return navigators[:0], np.zeros((len(began), 2), int)
