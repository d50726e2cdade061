"""Each voxel's channel statistics, slice by slice, for research in Python."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rawsnr.engine.options import RAW, TIME, Options, Source
from rawsnr.engine.result import Result
from rawsnr.engine.study import Study, open_study
from rawsnr.io.detect import PathLike
from rawsnr.io.output import whole_file
from rawsnr.io.summaries import to_json
from rawsnr.stats.slice_statistics import SliceData, SliceStatistics

FORMAT = 1


def slice_statistics(run: Source, **options: Any) -> Iterator[SliceStatistics]:
    """S, Ψ_t, Ψ_p and C_α of each slice in turn, computed when first used.

    `options` are the shared ones for reading, noise, `discard`, `detrend` and `confounds`.
    Warnings come through Python's `warnings`.
    """
    study = _open(run, options)
    for message in dict.fromkeys(study.warnings):
        warnings.warn(message, stacklevel=2)
    return _slices(study)


def save_covariances(
    run: Source,
    path: PathLike,
    *,
    lambda_: float | np.ndarray | None = None,
    force: bool = False,
    **options: Any,
) -> None:
    """Write what `slice_statistics` gives to HDF5, with the axes read, phase, slice, channel.

    The datasets are named as the attributes of `SliceStatistics`. `c_alpha` is written if λ is
    given, as one value or a map. Each matrix takes 8 kB per voxel with 32 channels.
    """
    study = _open(run, options)
    grid = study.runs[0].grid
    names = ("covariance", "pseudo_covariance", "thermal_covariance", "physiological_covariance")
    with whole_file(Path(path), force) as partial, h5py.File(partial, "w") as file:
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


def _open(run: Source, options: dict[str, Any]) -> Study:
    study = open_study("covariances", [run], Options.parse(options, (*RAW, *TIME)))
    study.require_one_series_each()
    return study


def _slices(study: Study) -> Iterator[SliceStatistics]:
    (run,) = study.runs
    for index, source in enumerate(run.series.slices(study.options.workers)):
        yield SliceStatistics(SliceData(source.open(), run.design, index))
