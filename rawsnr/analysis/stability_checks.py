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
    return {}, channel_traces(data)


def fbirn_measures(
    study: Study, high: Analysis, found: np.ndarray, region: np.ndarray
) -> dict[str, Any]:
    run, series = high.run, high.series
    assert series is not None
    middle, width = run.grid.shape[2] // 2, min(fbirn.REGION_WIDTH, *run.grid.shape[:2])
    square = fbirn.central_square(found[:, :, middle], width)
    if not found[:, :, middle][square].all():
        study.warnings.add(
            WarningKind.METHOD_LIMIT,
            f"{run.name}: the {width}×{width} fBIRN region reaches beyond the object, so the fBIRN "
            "measures cannot be compared with those of a large phantom.",
        )
    planes = [series.read((row, middle)).T[square] for row in range(run.design.n_volumes)]
    defined = np.isfinite(high.raw["mean"])
    air = fbirn.outside_object(found) & defined
    phase_axis = run.source.phase_axis if isinstance(run.source, ImageSeries) else 1
    onsets_s = uneven_onsets(run.source, run.design.volumes)
    measures: dict[str, Any] = (
        fbirn.region_measures(np.array(planes), run.grid.tr_s, onsets_s)
        | fbirn.residual_measures(
            high.volume, run.design, region & defined, air, run.grid.voxel_mm, phase_axis
        )
        | fbirn.ghost_measures(high.raw["mean"], found, phase_axis)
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
    labels = high.run.series.channel_labels
    measures = channel_stability(high.extras, high.run.design)
    own = measures["own_percent_fluctuation"]
    for index in measures["unstable"]:
        study.warnings.add(
            WarningKind.UNSTABLE_CHANNEL,
            f"{high.run.name}: {describe_channel(index, labels)} is unstable. Its gain "
            f"fluctuates by {own[index]:.2g}%, against {np.median(own):.2g}% for the median "
            "channel.",
        )
    return {"labels": labels} | measures
