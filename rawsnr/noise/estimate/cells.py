"""K-space cut into tiles, each of which is transformed to a small image.

A voxel of such an image is a cell. Noise fills all cells alike, apart from the receiver's filter.
Signal does not: it needs an object at that position with detail in that part of k-space. This holds
for folded, ghosted and ramp-sampled lines too, so no reconstruction is needed.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import fft, ndimage

from rawsnr.noise.estimate.frames import Frame

LEAST_SAMPLES = 12  # of a line
_LONGEST_ROWS, _LONGEST_COLUMNS = 32, 64
_LONGEST_WHOLE_LINE = 256
_MOST_TILES = 5  # along each axis of a frame
_FEWEST_TAPERED_ROWS = 16


@dataclass(frozen=True, eq=False)
class Tiling:
    """How one axis of k-space is cut."""

    window: np.ndarray  # with unit energy, so that a cell has the noise power of a sample
    step: int  # the least distance between tiles

    @classmethod
    def tapered(cls, length: int, sloping: float = 1.0) -> "Tiling":
        """Hann windows, which keep bright signal from ringing into empty cells.

        With only a share of the window `sloping`, it rings more, and wastes fewer samples.
        """
        from_end = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
        window = np.sin(np.pi * np.minimum(from_end / length / sloping, 0.5)) ** 2
        return cls(window / np.linalg.norm(window), length // 2)

    @classmethod
    def plain(cls, n_samples: int) -> "Tiling":
        """Thirds without a taper, which waste no samples, but leave no air along this axis."""
        length = max(1, n_samples // 3)
        return cls(np.full(length, length**-0.5), length)

    def starts(self, n_samples: int) -> np.ndarray:
        room = n_samples - len(self.window)
        count = min(room // self.step + 1, _MOST_TILES)
        return np.linspace(0, room, max(count, 0)).round().astype(int)

    @property
    def blur(self) -> float:
        """How many neighbouring cells make one independent value."""
        return float(len(self.window) * np.sum(self.window**4))

    @property
    def is_hann(self) -> bool:
        """Only such tiles overlap."""
        return self.blur > 1.9

    @property
    def redundancy(self) -> float:
        """The same, with what overlapping tiles share."""
        overlap = self.window[self.step :] ** 2 @ self.window[: -self.step] ** 2
        return self.blur + len(self.window) * float(overlap) * self.is_hann


@dataclass(frozen=True, eq=False)
class Cells:
    values: np.ndarray  # (tile, y, x, channel), with x in the order of `frequencies`
    frame: np.ndarray  # (tile,): the number of the frame that it was cut from
    corner: np.ndarray  # (tile, 2): its first row and sample there
    view: np.ndarray  # (tile,): see `Frame`
    is_difference: np.ndarray  # (tile,)
    place: np.ndarray  # (tile, 2): its centre among the rows and along the line, from -1 to 1
    rows: Tiling
    columns: Tiling

    @property
    def frequencies(self) -> np.ndarray:
        """Of each x, in cycles per sample and ascending."""
        return np.fft.fftshift(np.fft.fftfreq(self.values.shape[2]))

    @property
    def redundancy(self) -> float:
        """How many cells make one independent value."""
        return self.rows.redundancy * self.columns.redundancy

    def independent_count(self, chosen: np.ndarray) -> float:
        """How many independent values the chosen (tile, y, x) cells amount to."""
        shared = chosen.astype(float)
        for axis, tiling in ((1, self.rows), (2, self.columns)):
            # The squared correlation of cells one and two steps apart.
            near = np.abs(np.fft.fft(tiling.window**2, max(len(tiling.window), 5)))[1:3] ** 2
            near *= tiling.blur > 1.001
            shared = ndimage.correlate1d(shared, np.r_[near[::-1], 1, near], axis, mode="wrap")
        overlap = self.redundancy / (self.rows.blur * self.columns.blur)
        return float(chosen.sum() ** 2 / shared[chosen].sum() / overlap)

    @cached_property
    def witnesses(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each view its tiles, and (tile, tile): which of them share no noise with each."""
        found = []
        for view in np.unique(self.view):
            tiles = np.flatnonzero(self.view == view)
            apart = np.abs(self.corner[tiles, None] - self.corner[tiles])
            # Tiles that meet at a corner share a thousandth of their power.
            overlap = np.sum(apart / self.values.shape[1:3], axis=2) < 0.9
            found.append((tiles, ~(overlap & (self.frame[tiles, None] == self.frame[tiles]))))
        return found

    def blurred(self, spectrum: np.ndarray) -> np.ndarray:
        """What each x sees of a spectrum that is given per FFT bin of a longer line."""
        n_columns = self.values.shape[2]
        waves = np.exp(2j * np.pi * np.outer(self.frequencies, np.arange(n_columns)))
        response = np.abs(np.fft.fft(waves * self.columns.window, len(spectrum))) ** 2
        return response @ spectrum / len(spectrum)


def tilings_for(frames: list[Frame]) -> list[tuple[Tiling, Tiling]]:
    """Ways to cut the rows and the lines of frames with `LEAST_SAMPLES` or more samples a line.

    Small tiles find the empty parts of k-space. Where the matrix is small they blur the object
    over the little air that there is, so whole lines and whole frames are tried too.
    """
    n_rows = int(np.median([len(frame.samples) for frame in frames]))
    n_samples = min(frame.samples.shape[2] for frame in frames)
    rows = Tiling.plain(n_rows)
    if n_rows >= _FEWEST_TAPERED_ROWS:
        rows = Tiling.tapered(min(n_rows // 2, _LONGEST_ROWS))
    tilings = [(rows, Tiling.tapered(min(n_samples // 2, _LONGEST_COLUMNS)))]
    if n_samples <= _LONGEST_WHOLE_LINE:
        tilings.append((rows, Tiling.tapered(n_samples)))
        if n_rows <= 2 * _LONGEST_ROWS:
            tilings.append((Tiling.plain(n_rows), Tiling.tapered(n_samples, 0.4)))
        if _FEWEST_TAPERED_ROWS <= n_rows <= 2 * _LONGEST_ROWS:
            tilings.append((Tiling.tapered(n_rows), Tiling.tapered(n_samples)))
    return tilings


def cut_into_cells(frames: list[Frame], rows: Tiling, columns: Tiling, unit: float) -> Cells:
    """The cells of frames, with their values in multiples of `unit`."""
    window = np.outer(rows.window, columns.window / unit).astype(np.float32)[..., None]
    height, width = window.shape[:2]
    tiles, facts, places = [], [], []
    for number, frame in enumerate(frames):
        lines = frame.samples.swapaxes(1, 2)
        for row, column in product(rows.starts(len(lines)), columns.starts(lines.shape[1])):
            tile = lines[row : row + height, column : column + width] * window
            tiles.append(fft.fftshift(fft.fft2(tile, axes=(0, 1)), (0, 1)))
            facts.append((number, row, column, frame.view, frame.is_difference))
            places.append(np.array([2 * row + height, 2 * column + width]) / lines.shape[:2] - 1)
    table = np.array(facts)
    return Cells(
        values=np.array(tiles),
        frame=table[:, 0],
        corner=table[:, 1:3],
        view=table[:, 3],
        is_difference=table[:, 4] > 0,
        place=np.array(places),
        rows=rows,
        columns=columns,
    )
