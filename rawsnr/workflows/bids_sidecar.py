"""The BIDS fields that a raw run proves, or that the user has stated."""

from typing import Any

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.sampling.frames import Frames
from rawsnr.study.run import Run
from rawsnr.warning import WarningKind, WarningLog

_SUPPLIED_BY = {
    "EchoTime": "te=MS",
    "FlipAngle": "flip_angle=DEGREES",
    "PhaseEncodingDirection": "phase_encoding=j (or j-)",
}
# The fields that describe a time series, and not its reference or its no-RF volumes.
UNEVEN_TIMING = "VolumeTiming", "FrameAcquisitionDuration", "AcquisitionDuration"
_NOMINAL_FIELDS_T = np.array([0.55, 1.0, 1.5, 3.0, 4.0, 4.7, 5.0, 7.0, 9.4, 10.5, 11.7])
_FIELD_MATCH = 0.05  # a magnet that is sold as 3 T may have 2.89 T, which is 4% less


def sidecar(run: Run, volumes: np.ndarray | None, warnings: WarningLog) -> dict[str, Any]:
    """The JSON sidecar of a run, by BIDS field name.

    `volumes` has the indices of the exported volumes, or is None for a field map. A field that the
    scan does not prove is left out, with a warning if pipelines may need it.
    """
    plan, header = run.series.plan, run.series.scan.header
    in_plane, out_of_plane = plan.lattice.rows, plan.lattice.partitions
    # One CAIPIRINHA lattice has several pairs of factors, and the protocol's is the known one.
    if plan.is_3d and np.prod(header.acceleration) == plan.acceleration:
        in_plane, out_of_plane = header.acceleration
    expected = {
        "EchoTime": plan.te_ms and plan.te_ms / 1e3,
        "FlipAngle": plan.flip_angle or None,
        "DwellTime": plan.dwell_us / 1e6 if plan.dwell_us > 0 else None,
        "MRAcquisitionType": "3D" if plan.is_3d else "2D",
        "ParallelReductionFactorInPlane": in_plane,
    } | (_epi_fields(run) if plan.has_echo_trains else {})
    if volumes is None:
        _require_field_map(run, expected)
        expected.pop("SliceTiming", None)
        timing = {"RepetitionTime": run.grid.tr_s}
    else:
        require(
            plan.te_ms or "_echo-" not in run.suffix,
            f"{run.name} does not state the time of each echo, which BIDS requires of a run with "
            "several. State them all with --assume te=MS,MS, or use `rawsnr recon`.",
        )
        timing = _timing(run, volumes, expected.get("SliceTiming") is not None)
    if missing := [name for name, value in expected.items() if value is None]:
        options = " ".join(
            f"--assume {_SUPPLIED_BY[key]}" for key in missing if key in _SUPPLIED_BY
        )
        remedies = [f"state them with {options}"] * bool(options)
        if set(missing) - set(_SUPPLIED_BY):
            remedies.append(f"add {'the others' if options else 'them'} from the protocol")
        warnings.add(
            WarningKind.BIDS,
            f"{run.name} does not prove {', '.join(missing)}, which the sidecar leaves out. If a "
            f"pipeline needs them, {', and '.join(remedies)}.",
        )
    optional = {
        "Manufacturer": "Siemens" if header.siemens else None,
        "MagneticFieldStrength": _nominal_field(header.field_t),
        "ParallelReductionFactorOutOfPlane": out_of_plane if plan.is_3d else None,
        "MultibandAccelerationFactor": plan.bands if plan.bands > 1 else None,
        "NumberOfVolumesDiscardedByUser": int(run.kept[0]) or None,
    }
    fields = timing | expected | optional
    return {name: value for name, value in fields.items() if value is not None}


def _nominal_field(field_t: float | None) -> float | None:
    """The strength in tesla that a magnet is sold as, from its true one: 3 for 2.89."""
    if not field_t or field_t < 0:
        return None
    nearest = float(_NOMINAL_FIELDS_T[np.abs(_NOMINAL_FIELDS_T - field_t).argmin()])
    return nearest if abs(field_t / nearest - 1) < _FIELD_MATCH else field_t


def _require_field_map(run: Run, fields: dict[str, Any]) -> None:
    """Refuse a field map unless it is EPI, and `fields` has its direction and readout time."""
    require(
        run.series.plan.has_echo_trains,
        f"{run.name} is not EPI, and --fieldmap takes an EPI scan of reversed polarity. For a "
        "field map from echoes, use `rawsnr recon --phase`.",
    )
    require(
        fields["PhaseEncodingDirection"],
        f"{run.name} does not prove its PhaseEncodingDirection, which a field map needs. State it "
        "with --assume phase_encoding=j (or j-).",
    )
    require(
        fields["TotalReadoutTime"],
        f"{run.name} shows its echo spacing neither in its header nor in its time stamps, and a "
        "field map needs it. Convert the scan again with its echo spacing.",
    )


def _timing(run: Run, volumes: np.ndarray, has_slice_times: bool) -> dict[str, Any]:
    """The fields that time these (volume,) indices, in seconds.

    That is `RepetitionTime`, or `VolumeTiming` for a sparse or gated run. Without slice times, BIDS
    then also requires the duration of a volume.
    """
    plan, tr_s = run.series.plan, run.grid.tr_s
    steps = np.diff(plan.excitations[0].ticks.astype(float))
    if not tr_s:
        cause = "no TR, and no time stamps of successive volumes"
        if np.any(steps > 0):
            cause = "no TR, and the unit of its time stamps is unknown"
        raise RawSnrError(
            f"{run.name} has {cause}. BIDS requires the time per volume. State it with "
            "--assume tr=SECONDS, or use `rawsnr recon`."
        )
    onsets = plan.uneven_onsets(volumes)
    if onsets is None:
        return {"RepetitionTime": tr_s}
    timing: dict[str, Any] = {"VolumeTiming": onsets.round(5)}
    if not has_slice_times:
        tick_s = plan.tick_s or tr_s / np.median(steps)
        duration = round(min((plan.volume_ticks + 1) * tick_s, np.diff(onsets).min()), 5)
        # BIDS 1.11 renamed this field.
        timing |= {"FrameAcquisitionDuration": duration, "AcquisitionDuration": duration}
    return timing


def _has_descending_train(frames: Frames) -> bool:
    """Whether any echo train steps down through the rows of k-space.

    The row must fall twice running, since the return for the next shot falls once.
    """
    counts = np.diff(frames.spans).ravel()
    lines, frame = frames.entries[: counts.sum()], np.repeat(np.arange(len(counts)), counts)
    rows = lines["row"][np.lexsort((lines["offset"], frame))]
    falls = (np.diff(rows) < 0) & (np.diff(frame) == 0)
    return bool(np.any(falls[1:] & falls[:-1]))


def _epi_fields(run: Run) -> dict[str, Any]:
    """The sidecar fields that only EPI has, in seconds; None where the scan proves no value."""
    series, plan = run.series, run.series.plan
    frames, axis, header = plan.excitations[0].frames, plan.phase_axis, series.scan.header
    lines = frames.entries[frames.volume(0)]
    steps = np.diff(lines["row"][np.argsort(lines["offset"], kind="stable")])
    step = float(np.median(np.abs(steps)))
    effective_spacing_s = None
    if plan.echo_spacing_s and step:
        effective_spacing_s = plan.echo_spacing_s / step * axis.period / axis.size
    # A higher frequency moves the image up the axis if rows ascend. Where they descend, the
    # sequence may have reversed its blips, or only its labels.
    ascends = np.median(steps) > 0 and not any(
        _has_descending_train(excitation.frames) for excitation in plan.excitations
    )
    is_proven = header.phase_polarity_known and ascends and header.format != "arrays"
    fields: dict[str, Any] = {
        "EffectiveEchoSpacing": effective_spacing_s,
        "TotalReadoutTime": effective_spacing_s and effective_spacing_s * (axis.size - 1),
        "PhaseEncodingDirection": series.scan.facts.phase_encoding or ("j" if is_proven else None),
    }
    if not plan.is_3d and (frames.shots is None or frames.shots.per_volume == 1):
        times = series.slice_times
        is_within_tr = times is not None and times.max() < (run.grid.tr_s or 0)
        fields["SliceTiming"] = np.round(times, 5) if is_within_tr and times is not None else None
    return fields
