"""The routine checks of a stability run: the fBIRN measures, and each channel's gain."""

from typing import Any

import numpy as np

from rawsnr.combine.combiner import Thermal
from rawsnr.engine.run_maps import Analysis
from rawsnr.engine.unit import Maps
from rawsnr.io.images.series import ImageSeries
from rawsnr.noise.checks import describe_channel
from rawsnr.stats import fbirn
from rawsnr.stats.channels import channel_stability, channel_traces
from rawsnr.stats.slice_statistics import SliceData
from rawsnr.study.run import uneven_onsets
from rawsnr.study.study import Study
from rawsnr.warning import WarningKind


def trace_channels(data: SliceData, thermal: Thermal | None) -> tuple[Maps, object]:
    """No maps, and one slice's (volume, channel) gain traces for `channel_measures`."""
    return {}, channel_traces(data)


def fbirn_measures(
    study: Study, high: Analysis, in_object: np.ndarray, region: np.ndarray
) -> dict[str, Any]:
    """The summary's `fbirn` entry: fluctuation, drift, spectrum, spikes and ghosts of a run.

    `high` is the run at the high flip angle, with its series kept. `in_object` and `region` are
    (read, phase, slice) masks of the whole object and of the voxels to measure.
    """
    run, series = high.run, high.series
    assert series is not None
    middle, width = run.grid.shape[2] // 2, min(fbirn.REGION_WIDTH, *run.grid.shape[:2])
    square = fbirn.central_square(in_object[:, :, middle], width)
    if not in_object[:, :, middle][square].all():
        study.warnings.add(
            WarningKind.METHOD_LIMIT,
            f"{run.name}: the {width}×{width} fBIRN region reaches beyond the object, so the fBIRN "
            "measures cannot be compared with those of a large phantom.",
        )
    planes = [series.read((row, middle)).T[square] for row in range(run.design.n_volumes)]
    defined = np.isfinite(high.raw["mean"])
    air = fbirn.outside_object(in_object) & defined
    phase_axis = run.source.phase_axis if isinstance(run.source, ImageSeries) else 1
    onsets_s = uneven_onsets(run.source, run.design.volumes)
    measures: dict[str, Any] = (
        fbirn.region_measures(np.array(planes), run.grid.tr_s, onsets_s)
        | fbirn.residual_measures(
            high.volume, run.design, region & defined, air, run.grid.voxel_mm, phase_axis
        )
        | fbirn.ghost_measures(high.raw["mean"], in_object, phase_axis)
    )
    if run.grid.tr_s is None:
        study.warnings.add(
            WarningKind.ASSUMED,
            f"{run.name} states no TR, so the spectrum is in cycles per volume. "
            "--assume tr=SECONDS gives it in Hz.",
        )
    if len(spiking := measures["spiking_volumes"]):
        study.warnings.add(
            WarningKind.SPIKING_VOLUMES,
            f"{run.name}: the background spikes in volumes {', '.join(map(str, spiking[:10]))}"
            f"{' and others' * (len(spiking) > 10)} (counted from 0).",
        )
    return measures


def channel_measures(study: Study, high: Analysis) -> dict[str, Any]:
    """The summary's `channels` entry: how much each gain fluctuates, as (channel,) arrays.

    `high` must have been analysed with `trace_channels`. Each unstable channel gets a warning.
    """
    labels = high.run.series.channel_labels
    measures = channel_stability(high.extras, high.run.design)
    gain_percent = measures["own_percent_fluctuation"]
    for index in measures["unstable"]:
        study.warnings.add(
            WarningKind.UNSTABLE_CHANNEL,
            f"{high.run.name}: {describe_channel(index, labels)} is unstable. Its gain "
            f"fluctuates by {gain_percent[index]:.2g}%, against {np.median(gain_percent):.2g}% for "
            "the median channel.",
        )
    return {"labels": labels} | measures
