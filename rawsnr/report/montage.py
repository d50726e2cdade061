"""Maps as montages with colour bars."""

import matplotlib
import numpy as np

from rawsnr.grid import Grid
from rawsnr.report.drawing import panels, picture, printable
from rawsnr.report.material import Material, Picture
from rawsnr.report.quantities import QUANTITIES, split_name, title_of
from rawsnr.stats.regions import find_object

_MOST_SLICES = 16
_MOST_MAPS = 36
_HIDDEN = ("tsnr_fitted", "tsnr_predicted", "signal_kept", "sw_variance", "bg_variance")
# Maps of one family share a colour scale, so that they can be compared by eye.
_FAMILIES = (
    (
        "snr0",
        "tsnr",
        "snr0_apparent",
        "snr0_from_kappa",
        "snr0_replica",
        "tsnr_held_out",
        "truth_snr0",
        "truth_snr0_optimal",
    ),
    ("kappa", "kappa_fit", "kappa_true", "truth_kappa"),
    ("sfnr", "bg_sfnr"),
)
# These say nothing in air, where they would only hide the object's pattern.
_OBJECT_ONLY = (
    *_FAMILIES[1],
    "validation_ratio",
    "alpha",
    "lambda",
    "distance",
    "gfactor",
    "sw_sfnr",
)


def montages(material: Material) -> list[Picture]:
    stems = {name: split_name(name)[0] for name in material.maps}
    order = [stem for stem in QUANTITIES if stem not in _HIDDEN]
    names = [name for stem in order for name in stems if stems[name] == stem][:_MOST_MAPS]
    inside = {name: _object(material, name) for name in names}
    pictures = []
    for name in names:
        stem, values = str(stems[name]), material.maps[name]
        family = next((each for each in _FAMILIES if stem in each), (stem,))
        pooled = np.concatenate([material.maps[n][inside[n]] for n in names if stems[n] in family])
        shown = np.where(inside[name], values, np.nan) if stem in _OBJECT_ONLY else values
        pictures.append(_montage(name, stem, shown, material.grids[name], _limits(stem, pooled)))
    return pictures


def _object(material: Material, name: str) -> np.ndarray:
    maps, rest = material.maps, split_name(name)[1]
    if "labels" in maps:
        return maps["labels"] > 0
    candidates = (f"snr0_{rest}", f"mean_{rest}", "snr0", "mean", name)
    return find_object(next(maps[each] for each in candidates if each in maps))


def _limits(stem: str, values: np.ndarray) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    if not len(values):
        return 0, 1
    low, high = np.percentile(values, [1, 99] if stem != "sw_sfnr" else [0, 90])
    if stem == "validation_ratio":
        reach = max(0.2, high - 1, 1 - low)
        return 1 - reach, 1 + reach
    if stem == "distance":
        return 0, 1
    low = low if stem in (*_FAMILIES[1], "alpha", "gfactor") else 0
    return low, high if high > low * 1.01 and high > low else low + (0.1 * abs(low) or 1)


def _montage(
    name: str, stem: str, values: np.ndarray, grid: Grid, limits: tuple[float, float]
) -> Picture:
    n_x, n_y, n_slices = values.shape
    chosen = np.linspace(0, n_slices - 1, min(n_slices, _MOST_SLICES)).round().astype(int)
    columns = int(np.ceil(np.sqrt(len(chosen))))
    rows = -(-len(chosen) // columns)
    sheet = np.full((rows * n_y, columns * n_x), np.nan, np.float32)
    figure, (axes,) = panels(size=(4.6, 3.9))
    for place, index in enumerate(chosen):
        top, left = place // columns * n_y, place % columns * n_x
        sheet[top : top + n_y, left : left + n_x] = values[:, :, index].T
        if n_slices > 1:
            axes.text(left, top, f" {index}", color="white", va="top", fontsize=8)
    colours = {"mean": "gray", "validation_ratio": "RdBu_r"}.get(stem, "viridis")
    image = axes.imshow(
        sheet,
        vmin=limits[0],
        vmax=limits[1],
        cmap=matplotlib.colormaps[colours].with_extremes(bad="0.6"),
        aspect=np.clip(grid.voxel_mm[1] / grid.voxel_mm[0], 0.05, 20),
        interpolation="nearest" if max(sheet.shape) < 400 else "antialiased",
    )
    quantity = QUANTITIES[stem]
    figure.colorbar(image, ax=axes, label=quantity.unit, shrink=0.85)
    across, down = (_direction(grid, axis) for axis in (0, 1))
    axes.set(title=printable(title_of(name)), xticks=[], yticks=[], frame_on=False)
    axes.set(xlabel=f"First axis → {across}", ylabel=f"{down} ← Second axis")
    masked = " Shown in the object only." if stem in _OBJECT_ONLY else ""
    return picture(figure, f"{name}: {quantity.meaning}.{masked}")


def _direction(grid: Grid, axis: int) -> str:
    column = grid.affine[:3, axis]
    main = int(np.abs(column).argmax())
    ends = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))[main]
    return ends[int(column[main] > 0)] if grid.located else ""
