"""The BIDS fields that a raw run proves, or that the user has stated."""

from typing import Any

import numpy as np

from rawsnr.engine.run import Run
from rawsnr.errors import require

_SUPPLIED_BY = {
    "EchoTime": "te=MS",
    "FlipAngle": "flip_angle=DEGREES",
    "PhaseEncodingDirection": "phase_encoding=j (or j-)",
}


def sidecar(run: Run, warnings: list[str]) -> dict[str, Any]:
    plan, header = run.series.plan, run.series.scan.header
    require(
        run.grid.tr_s,
        f"{run.name} has neither a TR nor time stamps, and BIDS requires the time per volume. "
        "State it with --assume tr=SECONDS, or use `rawsnr recon`.",
    )
    wanted = {
        "RepetitionTime": run.grid.tr_s,
        "EchoTime": plan.te_ms and plan.te_ms / 1e3,
        "FlipAngle": plan.flip_angle or None,
        "DwellTime": plan.dwell_us / 1e6 if plan.dwell_us > 0 else None,
        "MRAcquisitionType": "3D" if plan.is_3d else "2D",
        "ParallelReductionFactorInPlane": plan.lattice.rows,
    } | (_of_epi(run) if plan.has_echo_trains else {})
    if missing := [name for name, value in wanted.items() if value is None]:
        options = " ".join(
            f"--assume {_SUPPLIED_BY[key]}" for key in missing if key in _SUPPLIED_BY
        )
        remedies = [f"state them with {options}"] * bool(options)
        if set(missing) - set(_SUPPLIED_BY):
            remedies.append(f"add {'the others' if options else 'them'} from the protocol")
        warnings.append(
            f"{run.name} does not prove {', '.join(missing)}, which the sidecar leaves out. If a "
            f"pipeline needs them, {', and '.join(remedies)}."
        )
    optional = {
        "Manufacturer": "Siemens" if header.siemens else None,
        "MagneticFieldStrength": header.field_t,
        "ParallelReductionFactorOutOfPlane": plan.lattice.partitions if plan.is_3d else None,
        "MultibandAccelerationFactor": plan.bands if plan.bands > 1 else None,
        "NumberOfVolumesDiscardedByUser": int(run.kept[0]) or None,
    }
    return {name: value for name, value in (wanted | optional).items() if value is not None}


def _of_epi(run: Run) -> dict[str, Any]:
    series, plan = run.series, run.series.plan
    frames, axis, header = plan.excitations[0].frames, plan.phase_axis, series.scan.header
    lines = frames.entries[frames.volume(0)]
    step = float(np.median(np.diff(lines["row"][np.argsort(lines["offset"], kind="stable")])))
    spacing = None
    if plan.echo_spacing_s and step:
        spacing = plan.echo_spacing_s / abs(step) * axis.period / axis.size
    # A higher frequency moves the image up the axis if rows ascend. Where they descend, the
    # sequence may have reversed its blips, or only its labels.
    is_proven = header.phase_polarity_known and step > 0 and header.format != "arrays"
    fields: dict[str, Any] = {
        "EffectiveEchoSpacing": spacing,
        "TotalReadoutTime": spacing and spacing * (axis.size - 1),
        "PhaseEncodingDirection": series.scan.facts.phase_encoding or ("j" if is_proven else None),
    }
    if not plan.is_3d and (frames.shots is None or frames.shots.per_volume == 1):
        times = series.slice_times
        fits = times is not None and times.max() < (run.grid.tr_s or 0)
        fields["SliceTiming"] = np.round(times, 5) if fits and times is not None else None
    return fields
