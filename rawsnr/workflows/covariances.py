"""Each voxel's channel statistics, slice by slice, for research in Python."""

import warnings
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import h5py
import numpy as np

from rawsnr.io.detect import PathLike
from rawsnr.io.results.output import whole_file
from rawsnr.io.results.summaries import to_json
from rawsnr.option import takes
from rawsnr.stats.slice_statistics import SliceData, SliceStatistics
from rawsnr.study.options import Reading, Source, Time
from rawsnr.study.study import Study, open_study
from rawsnr.workflows.result import Result

FORMAT = 1


@dataclass(frozen=True, eq=False)
class StatisticsSettings(Time, Reading):
    run: Source
    """FILE: A TWIX or ISMRMRD file."""


@takes(StatisticsSettings)
def slice_statistics(settings: StatisticsSettings) -> Iterator[SliceStatistics]:
    """S, Ψ_t, Ψ_p and C_α of each slice in turn, computed when first used.

    Warnings come through Python's `warnings`.
    """
    study = open_study("covariances", [settings.run], settings)
    study.require_one_series_each()
    study.require_channel_images("`slice_statistics`")
    for message in study.warnings.texts:
        warnings.warn(message, stacklevel=3)
    return _slices(study)


@dataclass(frozen=True, eq=False)
class SavingSettings(StatisticsSettings):
    path: PathLike
    """The HDF5 file to write."""
    _: KW_ONLY
    lambda_: float | np.ndarray | None = None
    """One value or a map, to also write c_alpha."""
    force: bool = False
    """Replace the file."""


@takes(SavingSettings)
def save_covariances(settings: SavingSettings) -> None:
    """Write what `slice_statistics` gives to HDF5, with the axes read, phase, slice, channel.

    The datasets are named as the attributes of `SliceStatistics`. Each matrix takes 8 kB per voxel
    with 32 channels.
    """
    study = open_study("covariances", [settings.run], settings)
    study.require_one_series_each()
    study.require_channel_images("`save_covariances`")
    grid, lambda_ = study.runs[0].grid, settings.lambda_
    names = ("covariance", "pseudo_covariance", "thermal_covariance", "physiological_covariance")
    with (
        whole_file(Path(settings.path), settings.force) as partial,
        h5py.File(partial, "w") as file,
    ):
        file.attrs.update(
            format=FORMAT, affine=grid.affine, summary=to_json(Result(study.contents).summary)
        )
        for statistics in _slices(study):
            arrays = {name: getattr(statistics, name) for name in (*names, "signal")}
            if lambda_ is not None:
                here = np.broadcast_to(lambda_, grid.shape)[:, :, statistics.index]
                arrays["c_alpha"] = statistics.c_alpha(here)
            for name, values in arrays.items():
                inner = values.shape[2:]
                dataset = file.require_dataset(
                    name, (*grid.shape, *inner), np.complex64, chunks=(1, grid.shape[1], 1, *inner)
                )
                dataset[:, :, statistics.index] = values


def _slices(study: Study) -> Iterator[SliceStatistics]:
    (run,) = study.runs
    for index, source in enumerate(run.series.slices(study.options.workers)):
        yield SliceStatistics(SliceData(source.open(), run.design, index))
