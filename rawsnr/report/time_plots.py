"""A run's carpet plot, below its mean signal, frequency and motion."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from rawsnr.report.charts import Chart, chart
from rawsnr.report.material import Course, Summary, View
from rawsnr.report.packing import pack

_AXES = ("read", "phase", "slice")
_BITS = 7


class TimePlot(NamedTuple):
    name: str
    charts: list[Chart]
    carpet: View
    left_out: list[tuple[int, int]]  # the first and last volume of each span


def time_plot(course: Course, summary: Summary) -> TimePlot:
    charts = [chart("Mean signal of sampled voxels (% change)", {"": course.signal_percent})]
    if course.frequency_hz is not None and np.isfinite(course.frequency_hz).any():
        charts.append(chart("Frequency offset, as acquired (Hz)", {"": course.frequency_hz}))
    if course.motion is not None and course.motion.shape[1] == 6:
        for title, part in zip(
            ("Shift (mm)", "Turn (°)"), np.hsplit(course.motion, 2), strict=True
        ):
            charts.append(chart(title, dict(zip(_AXES, part.T, strict=True))))
    elif course.motion is not None:
        lines = dict(zip(("first axis", "second axis"), course.motion.T, strict=True))
        charts.append(chart("Rough shift in the plane (mm; --realign measures motion)", lines))
    n_volumes, n_voxels = course.carpet.shape
    carpet = View(
        "Carpet",
        "Each row is a bright voxel, from the first slice at the top to the last: its detrended "
        "signal in units of its own SD. Vertical stripes are changes that voxels share.",
        (n_volumes, n_voxels, 1),
        pack(course.carpet, _BITS),
        _BITS,
        (-3, 3),
        "grey",
        3,
        "Volume and row",
    )
    edges = np.flatnonzero(np.diff(np.isnan(course.signal_percent), prepend=False, append=False))
    spans = [(first, end - 1) for first, end in edges.reshape(-1, 2).tolist()]
    name = Path(summary["inputs"][course.run - 1]).name + course.suffix.replace("_", " ")
    return TimePlot(name, charts, carpet, spans)
