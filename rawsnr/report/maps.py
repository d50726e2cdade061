"""Every map of a result, for the page's slice viewer."""

from functools import cache

import numpy as np

from rawsnr.grid import Grid
from rawsnr.report.material import Material, View
from rawsnr.report.packing import pack_within
from rawsnr.report.quantities import QUANTITIES, split_name, title_of
from rawsnr.stats.object import find_object

_KAPPAS = ("kappa", "kappa_fit", "kappa_true", "truth_kappa")
# Maps of one family share a colour scale, to be compared by eye, unless one would be too dark.
_FAMILIES = (
    (
        "snr0",
        "tsnr",
        "snr0_apparent",
        "snr0_from_kappa",
        "snr0_replica",
        "tsnr_held_out",
        "tsnr_fitted",
        "tsnr_predicted",
        "truth_snr0",
        "truth_snr0_optimal",
    ),
    _KAPPAS,
    ("sfnr", "bg_sfnr"),
)
_COLOURS = {
    **dict.fromkeys(("mean", "image", "channel_images", "sbref"), "grey"),
    "validation_ratio": "diverging",
    "phase": "cyclic",
}
_PAIR = ("gfactor", "leakage")
_SCALE_VALUES = 20_000


def map_views(material: Material, budget: int) -> tuple[list[list[View]], str]:
    """Views in groups that stand side by side, and a note on their precision."""
    stems = {name: split_name(name)[0] or name for name in material.maps if name in material.grids}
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

    @cache
    def limits(stem: str) -> tuple[float, float]:
        family = next((each for each in _FAMILIES if stem in each), (stem,))
        own, shared = (
            _limits(stem, np.concatenate([samples[e] for e in names if stems[e] in members]))
            for members in ((stem,), family)
        )
        return shared if own[1] > 0.4 * shared[1] else own

    guides = {name: guide(name) for name in names}
    samples = {name: typical(name) for name in names}
    found = cache(lambda name: find_object(volumes[name]))
    texts, precision = pack_within(
        list(volumes.values()), lambda index: found(guides[names[index]]), budget
    )
    groups: dict[str, list[View]] = {}
    for name, text in zip(names, texts, strict=True):
        stem, grid, stride = stems[name], material.grids[name], precision.stride
        quantity, (n_x, n_y, n_z) = QUANTITIES.get(stem), volumes[name].shape
        caption = f"{name}: {quantity.meaning} ({quantity.unit})." if quantity else f"{name}."
        caption += " Its first volume." * (material.maps[name].ndim > 3) + _directions(grid)
        view = View(
            title_of(name),
            caption,
            (-(-n_x // stride), -(-n_y // stride), n_z),
            text,
            precision.bits,
            limits(stem),
            _COLOURS.get(stem, "sequential"),
            float(np.clip(n_x * grid.voxel_mm[0] / (n_y * grid.voxel_mm[1]), 0.4, 8)),
            stride=stride,
        )
        groups.setdefault(f"/{split_name(name)[1]}" if stem in _PAIR else name, []).append(view)
    return list(groups.values()), precision.note


def _first_volume(values: np.ndarray) -> np.ndarray:
    while values.ndim > 3:
        values = values[..., 0]
    return np.abs(values) if np.iscomplexobj(values) else np.asarray(values)


def _limits(stem: str, values: np.ndarray) -> tuple[float, float]:
    if stem == "phase":
        return -np.pi, np.pi
    if not len(values) or stem == "distance":
        return 0, 1
    low, high = np.percentile(values, [1, 99] if stem != "sw_sfnr" else [0, 90]).tolist()
    if stem == "validation_ratio":
        reach = max(0.2, high - 1, 1 - low)
        return 1 - reach, 1 + reach
    low = low if stem in (*_KAPPAS, "alpha", "gfactor") else min(low, 0)
    return low, high if high > low + 0.01 * abs(low) else low + (0.1 * abs(low) or 1)


def _directions(grid: Grid) -> str:
    if not grid.located:
        return ""
    ends = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))
    columns = grid.affine[:3, :2].T
    main = np.abs(columns).argmax(axis=1)
    across, down = (ends[i][int(each[i] > 0)] for i, each in zip(main, columns, strict=True))
    return f" In the subject: → {across}, ↓ {down}."
