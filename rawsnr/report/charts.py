"""Line charts as SVG paths. Their labels are HTML, and so stay legible at any width."""

from dataclasses import dataclass

import numpy as np

from rawsnr.digits import number


@dataclass(frozen=True)
class Chart:
    """Point i lies at x = i + ½, and y runs from 0 at the top to 1000."""

    title: str
    paths: dict[str, str]
    count: int
    low: str
    high: str
    ends: tuple[str, str, str] | None = None  # the horizontal axis: first, name, last


def chart(
    title: str,
    lines: dict[str, np.ndarray],
    ends: tuple[str, str, str] | None = None,
    from_zero: bool = False,
) -> Chart:
    """Lines of equal length, with gaps where they are NaN. One value at least must be finite."""
    values = np.array(list(lines.values()), float)
    low, high = 0.0 if from_zero else float(np.nanmin(values)), float(np.nanmax(values))
    high = high if high > low else low + 1
    paths = dict(zip(lines, map(_path, 1000 * (high - values) / (high - low)), strict=True))
    return Chart(title, paths, values.shape[1], number(low, 3), number(high, 3), ends)


def _path(heights: np.ndarray) -> str:
    places = np.flatnonzero(np.isfinite(heights))
    starts = np.diff(places, prepend=-2) > 1
    points = zip(places.tolist(), heights[places].tolist(), starts.tolist(), strict=True)
    return "".join(f"M{x}.5 {y:.0f}h0" if start else f"L{x}.5 {y:.0f}" for x, y, start in points)
