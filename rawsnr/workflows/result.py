"""What a workflow returns, and how it is shown and saved."""

import textwrap
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rawsnr.arguments import checks_arguments, suggestion
from rawsnr.errors import RawSnrError, require
from rawsnr.io.detect import PathLike
from rawsnr.io.results import summaries
from rawsnr.io.results.extras import EXTRAS, write_extras
from rawsnr.io.results.output import SUMMARY, Writer, write_results
from rawsnr.noise.covariance import whitening_matrix
from rawsnr.noise.measure import HoldsNoise, NoiseMeasurement
from rawsnr.option import require_count
from rawsnr.report.answer import answer
from rawsnr.report.material import Material
from rawsnr.report.quantities import split_name
from rawsnr.study.contents import Contents
from rawsnr.version import VERSION

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image

    from rawsnr.combine.stored import Weights

_REPORT = "report.html"
_MAPS_IN_REPR, _ANSWER_IN_REPR = 4, 240  # names, and characters


class Result:
    """What a command writes, in memory. Only the workflows and `load_result` make one.

    Attributes
    ----------
    summary : dict
        The content of `summary.json`.
    maps : dict of arrays
        By file name without `.nii.gz`. The axes are read, phase, slice, and then time.
    affines : dict of (4, 4) arrays
        From each map's voxels to scanner RAS in mm.
    masks : dict of boolean arrays
        The voxels (read, phase, slice) of each region. Where a later series has other voxels,
        its mask has the series' suffix, as in `object_echo-2`.
    arrays : dict of arrays
        What is neither a map nor in the summary, such as motion parameters.
    warnings : list of str
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._written: list[str] = []  # by the last `save`, relative to its directory
        self.maps, self.arrays = contents.maps, contents.arrays
        self.affines = {name: grid.affine for name, grid in contents.grids.items()}
        self.warnings = contents.warnings.texts
        self.masks = {name: mask for name, (mask, _) in _region_masks(contents).items()}
        self.summary = contents.saved_summary or _summary(contents)

    def __repr__(self) -> str:
        names, count = list(self.maps), len(self.warnings)
        maps = ", ".join(names[:_MAPS_IN_REPR]) or "none"
        if len(names) > _MAPS_IN_REPR:
            maps += f" and {len(names) - _MAPS_IN_REPR} more"
        headline = textwrap.shorten(self.summary["answer"]["text"][0], _ANSWER_IN_REPR)
        return (
            f"<{self._public_name()} of rawsnr {self._contents.command}: {headline} "
            f"Maps: {maps}.{f' Warnings: {count}.' if count else ''}>"
        )

    def _public_name(self) -> str:
        return next(kind.__name__ for kind in type(self).__mro__ if kind.__name__[0] != "_")

    def _repr_html_(self) -> str:
        from rawsnr.report.notebook import notebook_html

        return notebook_html(self._material(self.summary))

    @checks_arguments
    def plot(self, *maps: str, slice: int | None = None) -> "Figure":
        """A matplotlib figure of the named maps, or else of the main ones.

        `slice` counts from 0; by default it is the one with most of the regions' voxels. Maps of
        one kind share a colour scale. A result without maps gives its plots.
        """
        from rawsnr.report.overview import main_maps, overview

        material = self._material(self.summary)
        names = [name for given in maps for name in ([given] if isinstance(given, str) else given)]
        for name in (names := names or main_maps(material)):
            _require_known("plot", "map", name, self.affines)
            if slice is not None:
                require_count("plot(): slice", slice, 0, self.maps[name].shape[2] - 1)
        figure = overview(material, names, slice)
        require(figure, "This result has no map or plot. Use table().")
        return figure

    @checks_arguments
    def table(self, name: str | None = None) -> list[dict[str, Any]]:
        """The summary's figures as rows, which `pandas.DataFrame` takes.

        `name` is "regions", or another of the summary's entries with several records, such as
        "methods", "fits", "elements" or "runs". The default is the command's main table.
        """
        from rawsnr.report.rows import MAIN_TABLE, tables_of

        tables = tables_of(self.summary)
        if name is None:
            main = tables.get(MAIN_TABLE.get(self._contents.command, "regions"))
            return main or next(iter(tables.values()), [])
        _require_known("table", "table", name, tables)
        return tables[name]

    @checks_arguments
    def image(self, name: str) -> "Nifti1Image":
        """A map, or a region's mask, as a nibabel image with the header that `save` writes."""
        from rawsnr.io.results.nifti import as_image

        _require_known("image", "map or mask", name, [*self.affines, *self.masks])
        if name in self.affines:
            return as_image(self.maps[name], self._contents.grids[name])
        mask, of_map = _region_masks(self._contents)[name]
        return as_image(mask.astype(np.uint8), self._contents.grids[of_map])

    @checks_arguments
    def save(self, directory: PathLike, *, report: bool = True, force: bool = False) -> None:
        """Write the maps, `summary.json` and `report.html`: all of them, or none.

        Earlier results in the folder are replaced only with `force`.
        """
        writers = self._writers(self.summary, report)
        write_results(Path(directory), writers, self._contents.command, self._input_names(), force)
        self._written = list(writers)

    def _folder(self, directory: Path) -> Path:
        """Where `save` puts the summary and the report."""
        return directory

    def _input_names(self) -> list[str]:
        """Every text that may name an input file, so that saving never replaces one."""
        return [*self._contents.inputs, *_texts(self._contents.settings)]

    def _writers(self, summary: dict[str, Any], report: bool) -> dict[str, Writer]:
        """A function that writes each output file, by file name. `summary` gains their list."""
        from rawsnr.io.results.nifti import write_map

        contents = self._contents
        writers: dict[str, Writer] = {
            f"{name}.nii.gz": partial(write_map, values, contents.grids[name], jobs=contents.jobs)
            for name, values in self.maps.items()
            if name in contents.grids
        }
        writers |= contents.writers
        if self.arrays or any(contents.masks.values()):
            writers[EXTRAS] = partial(write_extras, self.arrays, contents.masks)
        saved_report = writers.pop(_REPORT, None)  # it has time courses, which are not stored
        summary = summary | {"files": [*writers, *[_REPORT] * report, SUMMARY]}
        if report:
            from rawsnr.report.page import write_report

            writers[_REPORT] = saved_report or partial(write_report, self._material(summary))
        writers[SUMMARY] = lambda path: path.write_text(summaries.to_json(summary), "utf-8")
        return writers

    def _material(self, summary: dict[str, Any]) -> Material:
        contents = self._contents
        return Material(
            summary, self.maps, contents.grids, self.arrays, contents.courses, contents.masks
        )


def _summary(contents: Contents) -> dict[str, Any]:
    summary: dict[str, Any] = summaries.plain(
        {
            "format": summaries.FORMAT,
            "rawsnr": VERSION,
            "command": contents.command,
            "inputs": contents.inputs,
            "settings": contents.settings,
            "warnings": contents.warnings.texts,
            "noise": None,
            "regions": contents.regions,
        }
        | contents.entries
    )
    summary["answer"] = answer(summary, summaries.plain(contents.limits), contents.warnings)
    return summary


def _region_masks(contents: Contents) -> dict[str, tuple[np.ndarray, str]]:
    """By name, each distinct mask of a region and the first map that was summarised over it."""
    masks: dict[str, tuple[np.ndarray, str]] = {}
    for map_name, regions in contents.masks.items():
        for region, mask in regions.items() if map_name in contents.grids else ():
            first, _ = masks.setdefault(region, (mask, map_name))
            if first is not mask and not np.array_equal(first, mask):
                suffix = split_name(map_name)[1] or map_name
                masks.setdefault(f"{region}_{suffix}", (mask, map_name))
    return masks


def _require_known(method: str, what: str, name: str, known: Collection[str]) -> None:
    if not isinstance(name, str) or name not in known:
        raise RawSnrError(
            f"{method}(): the result has no {what} {name!r}. {suggestion(str(name), known)}"
        )


def _texts(value: Any) -> list[str]:
    """Every text in nested settings, since any may name a file that was read."""
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [text for item in items for text in _texts(item)]
    return [value] if isinstance(value, str) and "\0" not in value else []


class NoiseResult(Result, HoldsNoise):
    """The result of `estimate_noise`, which `noise=` accepts.

    Attributes
    ----------
    covariance : (channel, channel) complex
        E[n nᴴ] of raw samples, at the dwell time in `summary["noise"]`.
    whitener : (channel, channel) complex
        Gives those samples unit SD in their real and imaginary parts.
    """

    def __init__(self, contents: Contents, measurement: NoiseMeasurement) -> None:
        super().__init__(contents)
        self._measurement = measurement
        self.covariance = measurement.model.covariance
        self.whitener = whitening_matrix(self.covariance)


class WeightsResult(Result):
    """The result of `compare_weights`.

    Attributes
    ----------
    weights : dict of `rawsnr.combine.Weights`
        By method, fitted to the whole run. `combine=` accepts each.
    """

    def __init__(self, contents: Contents, weights: "dict[str, Weights]") -> None:
        super().__init__(contents)
        self.weights = weights
