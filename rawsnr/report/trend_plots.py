"""The plots of `trend`."""

from typing import Any

import numpy as np

from rawsnr.report.drawing import panels, picture, printable
from rawsnr.report.material import Material, Picture, floats
from rawsnr.report.trend_text import FIGURES, element_name

_ELEMENT_AXES = {
    "snr0_change": "SNR₀ / usual",
    "noise_sd_change": "Noise SD / usual",
    "largest_correlation_change": "Correlation − usual",
}
_CIRCLE = {"color": "C3", "mfc": "none", "ms": 11, "mew": 2}
_MOST_NAMED = 8


def figures(material: Material) -> list[Picture]:
    """Each figure of the whole scan over time, with its usual band."""
    scans = material.summary["scans"]
    keys = [
        key for key in scans[0]["values"] if any(scan["values"][key] is not None for scan in scans)
    ]
    if not keys:
        return []
    times = _times(scans)
    differs = np.array([bool(scan.get("differences")) for scan in scans])
    shape = ((1, 3), (3.5, 2.8)) if len(keys) == 3 else ((-(-len(keys) // 2), 2), (4.6, 2.1))
    figure, grid = panels(*shape[0], shape[1])
    for axes, key in zip(grid, keys, strict=False):
        values = floats([scan["values"][key] for scan in scans])
        marked = np.array([key in scan["outliers"] for scan in scans])
        axes.plot(times, values, ".-")
        limits = floats([scan.get("intervals", {}).get(key) or (None, None) for scan in scans])
        axes.vlines(times, limits[:, 0], np.fmax(limits[:, 1], values), alpha=0.5)
        axes.plot(times[marked], values[marked], "o", **_CIRCLE)
        axes.plot(times[differs], values[differs], "kx", ms=8)
        _finish(axes, material, key, FIGURES[key])
    for axes in grid[len(keys) :]:
        axes.set_visible(False)
    caption = "The grey band is the usual range, and red circles mark outliers."
    caption += " A cross marks another coil or protocol." * bool(differs.any())
    if "intervals" in scans[0]:
        caption += " Bars are 95% intervals; one without an upper limit ends at its value."
    return [picture(figure, caption)]


def elements(material: Material) -> list[Picture]:
    """For a coil: a line for each element, coloured and named if it is marked in any scan."""
    scans = material.summary["scans"]
    courses: dict[int, dict[int, dict[str, Any]]] = {}  # by element, then by scan
    names: dict[int, str] = {}
    for index, scan in enumerate(scans):
        for channel, element in enumerate(scan.get("elements", ())):
            if (place := element["reference_channel"]) is not None:
                courses.setdefault(place, {})[index] = element
                if channel in scan["marked_elements"] and len(names) < _MOST_NAMED:
                    names.setdefault(place, printable(element_name(channel, element)))
    if len(courses) < 2:
        return []
    colours = dict(zip(names, ("C0", "C1", "C2", "C4", "C5", "C6", "C8", "C9"), strict=False))
    figure, grid = panels(1, 3, (3.5, 3.3))
    for axes, (key, label) in zip(grid, _ELEMENT_AXES.items(), strict=True):
        for place, course in courses.items():
            times, values = _times(scans)[list(course)], floats([e[key] for e in course.values()])
            marked = np.array([key in element["outliers"] for element in course.values()])
            if place in names:
                axes.plot(times, values, ".-", color=colours[place], label=names[place], zorder=3)
            else:
                axes.plot(times, values, color="0.55", lw=0.6)
            axes.plot(times[marked], values[marked], "o", **_CIRCLE)
        _finish(axes, material, key, label)
    if names:
        figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    caption = (
        "Each line is an element, against its own median over time. A change that all elements "
        "share is taken out of SNR₀ and noise. Red circles mark values outside the usual band."
    )
    return [picture(figure, caption)]


def _times(scans: list[dict[str, Any]]) -> np.ndarray:
    """The scans' dates, or their numbers from 1 if dates are missing or all the same."""
    dates = [scan["date"] for scan in scans]
    if all(dates) and len(set(dates)) > 1:
        return np.array(dates, "datetime64[D]")
    return 1 + np.arange(len(scans))


def _finish(axes: Any, material: Material, key: str, label: str) -> None:
    """Draw a figure's usual band, and label the axes."""
    if band := material.summary.get("bands", {}).get(key):
        axes.axhspan(*band, color="0.9", zorder=0)
    is_dated = _times(material.summary["scans"]).dtype.kind == "M"
    axes.set(ylabel=label, xlabel="" if is_dated else "Scan")
    axes.use_sticky_edges = False
    axes.margins(y=0.15)
    axes.tick_params(axis="x", labelrotation=35 * is_dated, labelsize=8)
