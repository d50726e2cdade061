"""A result's maps as one matplotlib figure, for Python."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imread

from rawsnr.noise.covariance import correlation
from rawsnr.report.colour_scales import colours_of, own_limits, shared_limits
from rawsnr.report.drawing import printable, report_style, show_matrix
from rawsnr.report.figures import pictures
from rawsnr.report.maps import aspect
from rawsnr.report.material import Material
from rawsnr.report.quantities import QUANTITIES, split_name, title_of

_MOST_MAPS, _COLUMNS = 6, 3
_PANEL_INCHES = 3.2, 2.7
_COLOUR_MAPS = {"grey": "gray", "diverging": "RdBu_r", "cyclic": "twilight"}
# The quantities that a command shows first. The others follow in the order of `QUANTITIES`.
_FIRST = {
    "snr": ("snr0", "tsnr", "gfactor", "leakage", "mean"),
    "coil": ("snr0", "snr0_ratio", "gfactor"),
    "kappa": ("kappa_fit", "kappa_true", "validation_ratio", "lambda", "snr0"),
    "demo": ("kappa_fit", "kappa_true", "validation_ratio", "lambda", "snr0"),
    "pnc": ("alpha", "lambda", "snr0"),
    "stability": ("sfnr", "sw_sfnr", "bg_sfnr"),
}


class ShownFigure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        with report_style():
            self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def main_maps(material: Material) -> list[str]:
    """The names of the few maps that best show a command's result."""
    if material.summary["command"] == "weights":
        return _contenders(material)
    order = [*_FIRST.get(material.summary["command"], ()), *QUANTITIES, None]
    return sorted(material.grids, key=lambda name: order.index(split_name(name)[0]))[:_MOST_MAPS]


def _contenders(material: Material) -> list[str]:
    """Two maps each of three methods: `optimal`, any winner, and the last, which are the user's."""
    named = [split_name(name) for name in material.grids]
    methods = [method for stem, method in named if stem == "tsnr_held_out"]
    winners = [region.get("winner") for region in material.summary["regions"].values()]
    ranked = dict.fromkeys(["optimal", *winners, *reversed(methods)])
    chosen = [method for method in ranked if method in methods][:_COLUMNS]
    stems = [stem for stem in ("tsnr_held_out", "t", "response_kept") if stem in dict(named)][:2]
    return [f"{stem}_{method}" for stem in stems for method in chosen if (stem, method) in named]


def overview(material: Material, names: Sequence[str], slice_index: int | None) -> Any:
    """One slice of each named map. Without names, the plots of a command that makes no map."""
    with report_style():
        if names:
            return _maps(material, names, slice_index)
        if material.summary["command"] == "noise":
            return _noise(material.arrays["noise_covariance"])
        return _report_plots(material)


def _panels(count: int, columns: int, inches: tuple[float, float]) -> tuple[Any, list[Any]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = ShownFigure((inches[0] * columns, inches[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _maps(material: Material, names: Sequence[str], slice_index: int | None) -> Any:
    volumes = {name: _first_magnitudes(material.maps[name]) for name in names}
    stems = {name: split_name(name)[0] or name for name in names}
    samples = {name: values[_where_scaled(material, name)] for name, values in volumes.items()}
    samples = {name: values[np.isfinite(values)] for name, values in samples.items()}
    limits = shared_limits(
        {name: own_limits(stems[name], values) for name, values in samples.items() if len(values)},
        stems,
    )
    figure, panels = _panels(len(volumes), 2 if len(volumes) == 4 else _COLUMNS, _PANEL_INCHES)
    for axes, (name, values) in zip(panels, volumes.items(), strict=True):
        n_x, n_y, n_z = values.shape
        z = _fullest_slice(material, name) if slice_index is None else slice_index
        colours = matplotlib.colormaps[_COLOUR_MAPS.get(colours_of(stems[name]), "viridis")]
        image = axes.imshow(
            values[..., z].T,
            colours.with_extremes(bad="0.85"),
            aspect=n_x / n_y / aspect(material.grids[name]),
            interpolation="nearest",
            clim=limits[name],
        )
        quantity = QUANTITIES.get(stems[name])
        figure.colorbar(image, ax=axes, shrink=0.8, label=quantity.unit if quantity else "")
        place = [f"slice {z % n_z}"] * (n_z > 1) + ["first of its series"] * (
            material.maps[name].ndim > 3
        )
        axes.set_title(printable(title_of(name)), fontsize=10)
        axes.set(xticks=[], yticks=[], xlabel=", ".join(place), frame_on=False)
    return figure


def _first_magnitudes(values: np.ndarray) -> np.ndarray:
    """The first volume (read, phase, slice) of a map, as real numbers."""
    first: Any = (..., *[0] * (values.ndim - 3))
    volume = values[first]
    return np.abs(volume) if np.iscomplexobj(volume) else np.asarray(volume)


def _where_scaled(material: Material, name: str) -> np.ndarray:
    """The voxels that set a map's colours: its regions, or else where the signal is strong."""
    if regions := material.masks.get(name):
        return np.asarray(np.any(list(regions.values()), axis=0))
    grid = material.grids[name]
    for other, other_grid in material.grids.items():
        if split_name(other)[0] in ("mean", "snr0") and other_grid.matches(grid):
            level = np.nan_to_num(material.maps[other])
            return np.asarray(level >= 0.3 * np.percentile(level, 98))
    return np.ones(grid.shape, bool)


def _fullest_slice(material: Material, name: str) -> int:
    """The slice with the most voxels of the regions; of several, the one nearest the middle."""
    counts = _where_scaled(material, name).sum(axis=(0, 1))
    fullest = np.flatnonzero(counts == counts.max())
    return int(fullest[np.abs(fullest - len(counts) // 2).argmin()])


def _noise(covariance: np.ndarray) -> Any:
    figure, (matrix, bars) = _panels(2, 2, (4.2, 3.3))
    show_matrix(matrix, np.abs(correlation(covariance)), "Noise correlation", "magnitude", 1)
    bars.bar(range(len(covariance)), np.sqrt(covariance.diagonal().real / 2))
    bars.set(title="Noise SD", xlabel="Channel", ylabel="data units")
    bars.locator_params("x", integer=True)
    return figure


def _report_plots(material: Material) -> Any:
    """The report's pictures, one above the other. None if it has none."""
    images = [imread(io.BytesIO(base64.b64decode(p.png_base64))) for p in pictures(material)]
    if not images:
        return None
    heights, width = [len(image) for image in images], max(image.shape[1] for image in images)
    figure = ShownFigure((width / 100, sum(heights) / 100))
    layout = {"height_ratios": heights, "left": 0, "right": 1, "bottom": 0, "top": 1, "hspace": 0}
    panels = figure.subplots(len(images), squeeze=False, gridspec_kw=layout).ravel()
    for axes, image in zip(panels, images, strict=True):
        axes.imshow(image)
        axes.set_axis_off()
    return figure
