"""The mosaic of a coil's elements."""

import numpy as np

from rawsnr.report.maps import aspect, directions
from rawsnr.report.material import Gallery, Material, Summary, View
from rawsnr.report.packing import pack
from rawsnr.report.quantities import split_name

_BITS = 10
_MOST_SLICES = 5
_MOST_VALUES = 2_500_000  # of all mosaics, which then take about 5 MB


def element_tiles(summary: Summary) -> list[tuple[str, str]]:
    """For each element: its number with its label, and its fault or an empty text."""
    elements = summary.get("elements", ())
    labels = [element["label"] or "" for element in elements]
    # A label is such as "Head:1:H12". A coil's name that all share would only cover the pictures.
    if len({label.rpartition(":")[0] for label in labels}) == 1:
        labels = [label.rpartition(":")[2] for label in labels]
    return [
        (f"{index} ({label})" if label else str(index), status if status != "ok" else "")
        for index, (label, status) in enumerate(
            zip(labels, (e["status"] for e in elements), strict=True)
        )
    ]


def element_gallery(material: Material) -> Gallery | None:
    """Each element's SNR₀ as a tile. The reader chooses the series and slice, if there are more."""
    names = [name for name in material.maps if split_name(name)[0] == "element_snr0"]
    if not names:
        return None
    planes = [
        (name, shown, values)
        for name in names
        for shown, values in _planes(material.maps[name]).items()
    ]
    stride = int(np.ceil(np.sqrt(sum(values.size for *_, values in planes) / _MOST_VALUES)))
    options = {}
    for name, shown, whole in planes:
        values, grid = whole[::stride, ::stride], material.grids[name]
        option = ", ".join(filter(None, [split_name(name)[1].replace("_", " "), shown]))
        caption = (
            f"{name}: each element alone, under its number and label, on one scale (SNR units). "
            "An element that lies far from the slice is dark, and may still be sound."
        )
        caption += f" One in {stride} rows and columns is shown." * (stride > 1)
        view = View(
            "SNR₀ of each element" + f", {option}" * bool(option),
            caption + directions(grid),
            values.shape,
            pack(values, _BITS),
            _BITS,
            (0, _scale_end(values)),
            "steep",
            aspect(grid),
            "Element",
            stride,
            tiles=element_tiles(material.summary),
        )
        options[option] = [view]
    return Gallery(options, "Show")


def _planes(snr0: np.ndarray) -> dict[str, np.ndarray]:
    """(read, phase, element) pictures of a (read, phase, slice, element) map, by description."""
    n_slices = snr0.shape[2]
    if n_slices == 1:
        return {"": snr0[:, :, 0]}
    count = min(n_slices, _MOST_SLICES)
    spread = ((np.arange(count) + 0.5) * n_slices / count).astype(int)
    # The first shows every element at its best, wherever along the stack it lies.
    return {"maximum over the slices": np.fmax.reduce(snr0, axis=2)} | {
        f"slice {index}": snr0[:, :, index] for index in spread
    }


def _scale_end(snr0: np.ndarray) -> float:
    """Near the peak of the brighter elements, so that one hot spot does not darken the rest."""
    peaks = np.percentile(np.nan_to_num(snr0), 99.5, axis=(0, 1))
    return float(np.percentile(peaks, 90)) or 1.0
