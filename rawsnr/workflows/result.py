"""What a workflow returns, and how it is saved."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rawsnr.io.detect import PathLike
from rawsnr.io.results import summaries
from rawsnr.io.results.output import SUMMARY, Writer, write_results
from rawsnr.noise.covariance import whitening_matrix
from rawsnr.noise.measure import HoldsNoise, NoiseMeasurement
from rawsnr.report.answer import answer
from rawsnr.report.material import Material
from rawsnr.study.contents import Contents
from rawsnr.version import VERSION

if TYPE_CHECKING:
    from rawsnr.combine.stored import Weights


class Result:
    """What a command writes, in memory. Only the workflows make one.

    Attributes
    ----------
    summary : dict
        The content of `summary.json`.
    maps : dict of arrays
        By file name without `.nii.gz`. The axes are read, phase, slice, and then time.
    affines : dict of (4, 4) arrays
        From each map's voxels to scanner RAS in mm.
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
        self.summary: dict[str, Any] = summaries.plain(
            {
                "format": summaries.FORMAT,
                "rawsnr": VERSION,
                "command": contents.command,
                "inputs": contents.inputs,
                "settings": contents.settings,
                "warnings": self.warnings,
                "noise": None,
                "regions": contents.regions,
            }
            | contents.entries
        )
        self.summary["answer"] = answer(
            self.summary, summaries.plain(contents.limits), contents.warnings
        )

    def __repr__(self) -> str:
        maps = ", ".join(self.maps) or "none"
        return f"<{type(self).__name__} of rawsnr {self._contents.command}; maps: {maps}>"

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
            f"{name}.nii.gz": partial(write_map, values, contents.grids[name])
            for name, values in self.maps.items()
            if name in contents.grids
        }
        writers |= contents.writers
        summary = summary | {"files": [*writers, *["report.html"] * report, SUMMARY]}
        if report:
            from rawsnr.report.page import write_report

            material = Material(
                summary, self.maps, contents.grids, self.arrays, contents.courses, contents.masks
            )
            writers["report.html"] = partial(write_report, material)
        writers[SUMMARY] = lambda path: path.write_text(summaries.to_json(summary), "utf-8")
        return writers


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
