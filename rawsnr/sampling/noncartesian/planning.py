"""From the lines of one series with trajectories to its `Plan`."""

from dataclasses import replace

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.sampling.axes import Axis
from rawsnr.sampling.counters import Assignment
from rawsnr.sampling.frames import build_frames
from rawsnr.sampling.lattice import whole_volumes
from rawsnr.sampling.noncartesian.coverage import Coverage
from rawsnr.sampling.noncartesian.density import edge_spacing
from rawsnr.sampling.plan import Excitation, Plan
from rawsnr.sampling.plan_series import (
    SeriesLines,
    axis_across_slab,
    plans_by_stack,
    require_one_readout,
    sample_slices,
)
from rawsnr.sampling.slab_lattice import Lattice
from rawsnr.sampling.sweeps import Sweeps
from rawsnr.sampling.timing import series_timing
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.header import MAX_IMAGE_VALUES, MAX_MATRIX
from rawsnr.scan.lines import combined, ranks
from rawsnr.scan.model import Scan
from rawsnr.warning import WarningKind, WarningLog

MOST_UNDERSAMPLING = 8
_STREAKS_FROM = 1.1  # up to here, they stay outside an object that leaves a tenth of the field free
_LONG_READOUT_MS = 10  # 50 Hz off resonance then costs half a cycle
_TURNED = 0.01  # cycles per field of view


def plan_trajectories(
    scan: Scan,
    assignment: Assignment,
    positions: np.ndarray,
    by_slice: dict[int, np.ndarray],
    suffix: str,
    example_volume: int,
    warnings: WarningLog,
) -> list[Plan]:
    """As `plan_series`, for a scan with a `trajectory`.

    In its frames every line has row 0, since each passes the centre of k-space. Its sweeps give
    each sample's distance from the centre.
    """
    indices = assignment.indices[positions]
    first_line = scan.lines[indices[0]]
    # The protocol's count of lines may be that of the image, or of the whole run.
    scan = replace(scan, header=replace(scan.header.of_series(first_line), last_line=None))
    require_one_readout(scan, indices)
    partitions = _partitions(scan, indices)
    echo, volume = int(assignment.series["echo"][positions[0]]), assignment.volume[positions]
    series = SeriesLines(indices, volume, echo, partitions, len(partitions) > 1, Lattice(), {})
    scan = _numbered_within_frames(scan, series)
    samplings = sample_slices(scan, series, by_slice, example_volume)
    n_volumes, _, _ = whole_volumes(scan, samplings, 1, int(partitions[-1]), warnings)

    excitations, sweep_of = {}, np.zeros(len(scan.lines), np.uint16)
    for counter, sampling in samplings.items():
        counts = sampling.counts[:n_volumes]
        kept = sampling.indices[: counts.sum()]
        frames = build_frames(scan, kept, counts, 0, sweep_of, 1.0, by_slice[counter], kept[:0])
        frames.entries["row"] = 0
        ticks = scan.lines["ticks"][np.minimum.reduceat(kept, frames.spans[:, 0, 0, 0])]
        frames = replace(frames, indices=kept)
        excitations[counter] = Excitation(counter, frames, 0.0, ticks, kept[None, :0], None)

    first = next(iter(excitations.values()))
    window = _window(scan, indices)
    coverage, read_axis, phase_axis = _coverage(scan, first, window)
    partition_axis = axis_across_slab(scan, series, int(first_line["centre_partition"]))
    sweeps = _sweeps(coverage, first, read_axis, int(first_line["samples"]))
    dwell_us = float(str(first_line["dwell_us"]))  # float32's shortest decimal
    _check_undersampling(scan.name, coverage, warnings)
    notes = [_off_resonance(scan.name, sweeps.k.shape[1] * dwell_us / 1000, warnings)]
    coverage = _with_stated_weights(scan.name, coverage, first, warnings)
    timing = series_timing(scan, samplings[first.counter], first.frames, warnings)
    return plans_by_stack(
        scan,
        series,
        excitations,
        (sweeps, phase_axis, partition_axis),
        timing,
        suffix=suffix,
        dwell_us=dwell_us,
        example=min(example_volume, n_volumes - 1),
        notes=[*filter(None, [timing.note]), *notes],
        coverage=coverage,
    )


def _partitions(scan: Scan, indices: np.ndarray) -> np.ndarray:
    """The partition counters of the lines `indices`. A stack with gaps is refused."""
    present = np.unique(scan.lines["partition"][indices]).astype(int)
    require(
        len(present) == np.ptp(present) + 1,
        f"{scan.name} is a stack of stars or spirals with {len(present)} of its "
        f"{np.ptp(present) + 1} partitions, and rawsnr does not unfold such scans. Scan without "
        "acceleration across the slab, or export the file whole.",
    )
    return present


def _numbered_within_frames(scan: Scan, series: SeriesLines) -> Scan:
    """The scan with the series' line counters running from 0, without gaps, in every frame."""
    lines = scan.lines.copy()
    counters = (lines[name][series.indices] for name in ("slice", "partition"))
    frame = ranks(combined(series.volume, *counters))
    readout = ranks(combined(frame, lines["line"][series.indices]))
    first_of_frame = np.full(frame.max() + 1, readout.max())
    np.minimum.at(first_of_frame, frame, readout)
    lines["line"][series.indices] = readout - first_of_frame[frame]
    return replace(scan, lines=lines)


def _window(scan: Scan, indices: np.ndarray) -> slice:
    """The samples that none of the lines `indices` discards."""
    first, at_end = (int(scan.lines[f"discard_{end}"][indices].max()) for end in ("pre", "post"))
    stop = int(scan.lines["samples"][indices[0]]) - at_end
    require(stop - first >= 2, f"{scan.name}: its lines have fewer than two usable samples.")
    return slice(first, stop)


def _coverage(scan: Scan, excitation: Excitation, window: slice) -> tuple[Coverage, Axis, Axis]:
    """What an excitation's trajectory is like, with the read and the phase axis of its images."""
    assert scan.trajectory is not None
    header, frames = scan.header, excitation.frames
    fov_read, fov_phase = header.fov_mm[:2]
    aspect = fov_read / fov_phase if fov_read and fov_phase else 1.0
    coverage = Coverage(scan.name, scan.trajectory, window, aspect)
    k = coverage.nominal(frames.lines_of(0, 0))
    reach = float(np.abs(k).max())
    require(
        1 <= reach <= MAX_MATRIX,
        f"{scan.name}: its trajectory reaches {reach:.3g} cycles per field of view, which gives no "
        "image. Check the trajectory and its unit.",
    )
    sizes = [size or 2 * round(reach) for size in header.matrix[:2]]
    require(
        sizes[0] * sizes[1] * scan.n_channels <= MAX_IMAGE_VALUES and max(sizes) <= 32 * reach,
        f"{scan.name}: a matrix of {sizes} with {scan.n_channels} channels, from a trajectory that "
        f"reaches {reach:.3g} cycles per field of view, is outside the limits. Check the "
        "trajectory's unit and the header's matrix.",
    )
    n_volumes = len(frames.spans)
    later = (coverage.nominal(frames.lines_of(v, 0)) for v in {1 % n_volumes, n_volumes - 1})
    coverage = replace(
        coverage,
        undersampling=edge_spacing(k) * max(aspect, 1 / aspect) ** 0.5,
        turns=any(other.shape != k.shape or np.abs(other - k).max() > _TURNED for other in later),
    )
    read_axis, phase_axis = (
        Axis(size, size, 0, fov_mm / size or 1.0)
        for size, fov_mm in zip(sizes, header.fov_mm, strict=False)
    )
    return coverage, read_axis, phase_axis


def _sweeps(coverage: Coverage, excitation: Excitation, axis: Axis, n_samples: int) -> Sweeps:
    """The samples' mean distance from the centre of k-space, as the one sweep of all lines."""
    radii = np.abs(coverage.nominal(excitation.frames.lines_of(0, 0))).mean(axis=0, dtype=float)
    k = radii[None] / axis.size
    width = np.full(k.shape, 1 / n_samples)
    return Sweeps(axis, n_samples, coverage.window.start, k, width, np.zeros_like(k), True)


def _check_undersampling(name: str, coverage: Coverage, warnings: WarningLog) -> None:
    """Warn of the streaks of an undersampled trajectory, and refuse one with too many."""
    factor = coverage.undersampling
    readouts = "spokes" if coverage.trajectory.kind == "radial" else "readouts"
    if factor > MOST_UNDERSAMPLING:
        raise RawSnrError(
            f"{name}: the edge of its k-space is undersampled {factor:.1f}-fold, and the limit is "
            f"{MOST_UNDERSAMPLING}. Gridding would give more streaks than object. Put at least "
            f"{np.ceil(factor / MOST_UNDERSAMPLING):.0f} times as many {readouts} in each volume, "
            "by scanning more or by giving several volumes one repetition counter."
        )
    if factor > _STREAKS_FROM:
        over_time = " They change from volume to volume, and so lower tSNR." * coverage.turns
        warnings.add(
            WarningKind.POSSIBLE_ALIASING,
            f"{name}: the edge of its k-space is undersampled {factor:.1f}-fold. The streaks that "
            f"this leaves count as signal in SNR₀, most of all in air.{over_time} More {readouts} "
            "in each volume would remove them.",
        )


def _off_resonance(name: str, readout_ms: float, warnings: WarningLog) -> Assumption:
    """The note that off-resonance is not corrected, with a warning if the readout is long."""
    if readout_ms > _LONG_READOUT_MS:
        warnings.add(
            WarningKind.METHOD_LIMIT,
            f"{name}: off-resonance is not corrected. Over a readout of {readout_ms:.0f} ms, "
            f"{500 / readout_ms:.0f} Hz already blur the image. The noise is not affected.",
        )
    return Assumption("off-resonance", "not corrected", "no field map is used")


def _with_stated_weights(
    name: str, coverage: Coverage, excitation: Excitation, warnings: WarningLog
) -> Coverage:
    """`coverage` set to use the file's density weights, if it has some that fit its trajectory."""
    lines = excitation.frames.lines_of(0, 0)
    if coverage.trajectory.weights(lines) is None:
        return coverage
    if coverage.stated_weights(lines, coverage.samples(lines).weights) is not None:
        return replace(coverage, has_stated_weights=True)
    warnings.add(
        WarningKind.CORRECTED,
        f"{name}: its density weights do not fit its trajectory. Weights that are computed from "
        "the trajectory take their place.",
    )
    return coverage
