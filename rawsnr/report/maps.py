"""Every map of a result, for the page's slice viewer."""

from functools import cache

import numpy as np

from rawsnr.grid import Grid
from rawsnr.report.colour_scales import colours_of, own_limits, shared_limits
from rawsnr.report.material import Gallery, Material, View
from rawsnr.report.packing import pack_mask, pack_within
from rawsnr.report.quantities import QUANTITIES, split_name, title_of
from rawsnr.stats.object import find_object

# By command: the label of a chooser, and the quantities whose maps stand behind it. The rest of a
# map's name, such as a method, is its option, so that one option may show several quantities.
_CHOOSERS: dict[str, dict[str, tuple[str, ...]]] = {
    "coil": {"Acceleration": ("gfactor",)},
    "weights": {
        "Method": ("tsnr_held_out", "response_kept", "tsnr_fitted", "signal_kept"),
        "Activation with": ("t", "effect", "false_positive_rate"),
    },
}
_PAIR = ("gfactor", "leakage")
_SCALE_VALUES = 20_000
_MOST_OUTLINES = 8  # the page has as many colours


def map_galleries(material: Material, budget: int) -> tuple[list[Gallery], str]:
    """The maps, in about `budget` characters, and a note on their precision."""
    views, note = _views(material, budget)
    choosers = _CHOOSERS.get(material.summary["command"], {})
    galleries: dict[tuple[str, str], Gallery] = {}
    for name, view in views.items():
        stem, rest = split_name(name)
        if label := next((label for label, stems in choosers.items() if stem in stems), ""):
            key, option = ("chooser", label), rest.replace("_", " ")
        else:
            key, option = ("pair", rest) if stem in _PAIR else ("map", name), ""
        galleries.setdefault(key, Gallery({}, label)).options.setdefault(option, []).append(view)
    return list(galleries.values()), note


def _views(material: Material, budget: int) -> tuple[dict[str, View], str]:
    stems = {name: split_name(name)[0] or name for name in material.maps if name in material.grids}
    stems = {
        name: stem for name, stem in stems.items() if stem != "element_snr0"
    }  # see elements.py
    rank = {stem: place for place, stem in enumerate(QUANTITIES)}
    names = sorted(stems, key=lambda name: rank.get(stems[name], len(rank)))
    volumes = {name: _first_volume(material.maps[name]) for name in names}

    def guide(name: str) -> str:
        """The map that best shows where the object is."""
        alike = [each for each in names if volumes[each].shape == volumes[name].shape]
        alike = [e for e in alike if material.grids[e].matches(material.grids[name])]
        return next((e for s in ("labels", "snr0", "mean") for e in alike if stems[e] == s), name)

    def typical(name: str) -> np.ndarray:
        step = int((volumes[name].size / _SCALE_VALUES) ** (1 / 3)) + 1
        part = tuple(np.s_[:: step if size > 8 else 1] for size in volumes[name].shape)
        level, values = np.nan_to_num(volumes[guides[name]][part]), volumes[name][part]
        return values[(level >= 0.3 * np.percentile(level, 98)) & np.isfinite(values)]

    guides = {name: guide(name) for name in names}
    samples = {name: typical(name) for name in names}
    own = {name: own_limits(stems[name], values) for name, values in samples.items() if len(values)}
    shared = shared_limits(own, stems)
    object_of = cache(lambda name: find_object(volumes[name]))
    texts, precision = pack_within(
        list(volumes.values()), lambda index: object_of(guides[names[index]]), budget
    )
    views, stride = {}, precision.stride
    for name, text in zip(names, texts, strict=True):
        stem, grid = stems[name], material.grids[name]
        quantity, (n_x, n_y, n_z) = QUANTITIES.get(stem), volumes[name].shape
        caption = f"{name}: {quantity.meaning} ({quantity.unit})." if quantity else f"{name}."
        caption += " Its first volume." * (material.maps[name].ndim > 3) + directions(grid)
        masks = list(material.masks.get(name, {}).items())[:_MOST_OUTLINES]
        views[name] = View(
            title_of(name),
            caption,
            (-(-n_x // stride), -(-n_y // stride), n_z),
            text,
            precision.bits,
            shared[name],
            colours_of(stem),
            aspect(grid),
            stride=stride,
            own_limits=None if own.get(name) == shared[name] else own.get(name),
            outlines={region: pack_mask(mask[::stride, ::stride]) for region, mask in masks},
        )
    return views, precision.note


def _first_volume(values: np.ndarray) -> np.ndarray:
    while values.ndim > 3:
        values = values[..., 0]
    return np.abs(values) if np.iscomplexobj(values) else np.asarray(values)


def aspect(grid: Grid) -> float:
    """The width of a slice over its height, within what a page can show."""
    width, height = np.multiply(grid.shape[:2], grid.voxel_mm[:2])
    return float(np.clip(width / height, 0.4, 8))


def directions(grid: Grid) -> str:
    """A sentence on where right and down in a slice's picture lie, if that is known."""
    if not grid.located:
        return ""
    ends = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))
    columns = grid.affine[:3, :2].T
    main = np.abs(columns).argmax(axis=1)
    across, down = (ends[i][int(each[i] > 0)] for i, each in zip(main, columns, strict=True))
    return f" In the subject: → {across}, ↓ {down}."
