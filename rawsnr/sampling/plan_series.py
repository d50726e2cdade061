"""From the lines of one series to its `Plan`: sampling, axes, frames, timing and grid."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.grid import Grid
from rawsnr.sampling.axes import Axis, fourier_axis, located, stack_grid, stack_slices
from rawsnr.sampling.counters import Assignment, refuse
from rawsnr.sampling.frames import Frames, build_frames, find_navigators
from rawsnr.sampling.lattice import Sampling, sample_slice, whole_volumes
from rawsnr.sampling.noncartesian.coverage import Coverage
from rawsnr.sampling.plan import Excitation, Plan
from rawsnr.sampling.slab_lattice import Lattice, find_lattice, reference_block
from rawsnr.sampling.sweeps import Sweeps, plan_sweeps
from rawsnr.sampling.timing import Timing, series_timing
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.header import MAX_IMAGE_VALUES, MAX_MATRIX
from rawsnr.scan.model import Scan
from rawsnr.warning import WarningKind, WarningLog

_MOST_ACCELERATION = 8


@dataclass(frozen=True, eq=False)
class SeriesLines:
    """The image lines of one series, and where they lie in k-space."""

    indices: np.ndarray  # (line,) into the scan's lines
    volume: np.ndarray  # (line,)
    echo: int
    partitions: np.ndarray  # the acquired partition counters; one for 2D
    is_3d: bool
    lattice: Lattice  # for 2D, its row step is found later, from the slices
    slab_references: dict[int, np.ndarray]  # by slab: reference lines (partition, row)


def plan_series(
    scan: Scan,
    assignment: Assignment,
    positions: np.ndarray,
    by_slice: dict[int, np.ndarray],
    suffix: str,
    example_volume: int,
    warnings: WarningLog,
) -> list[Plan]:
    """Plan the series whose lines are at `positions` in `assignment`: a `Plan` per slice stack.

    `by_slice` holds the indices of all the scan's lines by slice counter, `suffix` names the
    series, and `example_volume` is a volume with signal.
    """
    first_line = scan.lines[assignment.indices[positions[0]]]
    if scan.header.by_series:
        scan = replace(scan, header=scan.header.of_series(first_line))
    require_one_readout(scan, assignment.indices[positions])
    series = _select_lines(scan, assignment, positions, by_slice, example_volume)

    # Which rows of k-space does each slice have, and how many volumes are whole?
    samplings = sample_slices(scan, series, by_slice, example_volume)
    first_sampling = next(iter(samplings.values()))
    row_step = max(sampling.acceleration for sampling in samplings.values())
    lattice = replace(series.lattice, rows=row_step)
    if lattice.factor > _MOST_ACCELERATION * (2 if series.is_3d else 1):
        raise refuse(scan, f"{lattice.factor}-fold accelerated")
    _check_acceleration(scan, lattice.factor, first_sampling, warnings)
    last_partition = int(series.partitions[-1]) + lattice.partitions - 1
    n_volumes, first_row, last_row = whole_volumes(
        scan, samplings, row_step, last_partition, warnings
    )

    # The three axes of the image.
    phase_axis = fourier_axis(scan.header, 1, first_row, last_row, int(first_line["centre_line"]))
    partition_axis = axis_across_slab(scan, series, int(first_line["centre_partition"]))
    navigators = _navigators_by_slice(scan, series, samplings, by_slice)
    swept = np.concatenate([series.indices, *navigators.values()])
    sweeps, sweep_of = plan_sweeps(scan, swept, scan.header.ramp)
    axes = sweeps.axis, phase_axis, partition_axis
    n_partitions = lattice.partitions * len(series.partitions)
    _require_plausible_matrix(scan, *axes, last_row - first_row + 1, n_partitions)

    # Each slice's lines in the order of reconstruction.
    excitations = {}
    for counter, sampling in samplings.items():
        counts, slice_lines = sampling.counts[:n_volumes], by_slice[counter]
        kept, weights = sampling.indices[: counts.sum()], sampling.weights[: counts.sum()]
        frames = build_frames(
            scan,
            kept,
            counts,
            phase_axis.centre,
            sweep_of,
            weights,
            slice_lines,
            navigators[counter],
        )
        placement = scan.placements.get(counter)
        first_of_volume = np.minimum.reduceat(kept, frames.spans[:, 0, 0, 0])
        excitations[counter] = Excitation(
            counter,
            frames,
            offset_mm=placement.readout_offset_mm if placement else 0.0,
            ticks=scan.lines["ticks"][first_of_volume],
            reference=series.slab_references.get(counter, sampling.reference[None]),
            neighbours=slice_lines if lattice.factor > 1 else None,
        )

    first_frames = next(iter(excitations.values())).frames
    timing = series_timing(scan, first_sampling, first_frames, warnings)
    return plans_by_stack(
        scan,
        replace(series, lattice=lattice),
        excitations,
        (sweeps, phase_axis, partition_axis),
        timing,
        suffix=suffix,
        dwell_us=float(str(first_line["dwell_us"])),  # float32's shortest decimal
        example=min(example_volume, n_volumes - 1),
        notes=_timing_notes(timing, first_frames),
        echo_spacing_s=timing.echo_spacing_s,
    )


def plans_by_stack(
    scan: Scan,
    series: SeriesLines,
    excitations: dict[int, Excitation],
    encoding: tuple[Sweeps, Axis, Axis],
    timing: Timing,
    *,
    suffix: str,
    dwell_us: float,
    example: int,
    notes: Iterable[Assumption],
    echo_spacing_s: float | None = None,
    coverage: Coverage | None = None,
) -> list[Plan]:
    """One `Plan` for each even stack among a series' `excitations`, which are by slice counter.

    `encoding` holds the sweeps along the readout, the phase axis and the partition axis. `notes`
    follow the scan's own assumptions. The other keywords are fields of `Plan`.
    """
    sweeps, phase_axis, partition_axis = encoding
    axes = sweeps.axis, phase_axis, partition_axis
    stacks = even_stacks(scan, list(excitations), series.is_3d, axes, timing.tr_s)
    te_ms = scan.header.te_ms[series.echo] if series.echo < len(scan.header.te_ms) else 0
    assumptions = (*scan.assumptions, *notes)
    return [
        Plan(
            suffix=suffix + (f"_group-{number}" if len(stacks) > 1 else ""),
            grid=grid,
            excitations=[excitations[counter] for counter in counters],
            sweeps=sweeps,
            phase_axis=phase_axis,
            partition_axis=partition_axis,
            partitions=series.partitions - partition_axis.centre,
            lattice=series.lattice,
            dwell_us=dwell_us,
            te_ms=te_ms if te_ms > 0 else None,
            flip_angle=scan.header.flip_angle,
            example=example,
            assumptions=assumptions,
            echo_spacing_s=echo_spacing_s,
            tick_s=timing.tick_s,
            volume_ticks=int(np.ptp(scan.lines["ticks"][series.indices[series.volume == 0]])),
            coverage=coverage,
        )
        for number, (counters, grid) in enumerate(stacks, 1)
    ]


def positions_by_value(values: np.ndarray) -> dict[int, np.ndarray]:
    """For each distinct non-negative integer in `values`, the indices at which it occurs."""
    order, counts = np.argsort(values, kind="stable").astype(np.int32), np.bincount(values)
    present = np.flatnonzero(counts)
    return dict(
        zip(present.tolist(), np.split(order, np.cumsum(counts[present])[:-1]), strict=True)
    )


def require_one_readout(scan: Scan, indices: np.ndarray) -> None:
    """Refuse the lines `indices` unless they all have one length and one dwell time."""
    for name in ("samples", "dwell_us"):
        values = np.nan_to_num(scan.lines[name][indices])
        require(
            np.all(values == values[0]),
            f"{scan.name}: image lines of one series differ in length or dwell time, so they have "
            "no common noise level. If the scan is an ordinary one, the file is damaged; export "
            "it again.",
        )


def _select_lines(
    scan: Scan,
    assignment: Assignment,
    positions: np.ndarray,
    by_slice: dict[int, np.ndarray],
    example_volume: int,
) -> SeriesLines:
    """The lines at `positions` in `assignment`. In 3D, those off the lattice are left out."""
    indices = assignment.indices[positions]
    is_3d = bool(np.ptp(scan.lines["partition"][indices]))
    lattice = Lattice()
    slab_references: dict[int, np.ndarray] = {}
    if is_3d:
        lattice, on_lattice, slab_references = _slab_lattice(
            scan, indices, assignment.volume[positions], by_slice, example_volume
        )
        positions, indices = positions[on_lattice], indices[on_lattice]
    counters = scan.lines["partition"][indices]
    partitions = np.arange(counters.min(), int(counters.max()) + 1, lattice.partitions, dtype=int)
    volume, echo = assignment.volume[positions], int(assignment.series["echo"][positions[0]])
    return SeriesLines(indices, volume, echo, partitions, is_3d, lattice, slab_references)


def _slab_lattice(
    scan: Scan,
    indices: np.ndarray,
    volume: np.ndarray,
    by_slice: dict[int, np.ndarray],
    example: int,
) -> tuple[Lattice, np.ndarray, dict[int, np.ndarray]]:
    """Find how a 3D series is undersampled, from its `example` volume.

    `indices` (line,) are its lines in the scan, `volume` (line,) their volumes, and `by_slice` all
    lines of each slab. Returns the lattice, a mask (line,) of the lines on it, and each slab's
    reference lines (partition, row).
    """
    lines = scan.lines
    rows, partitions = (lines[name][indices].astype(int) for name in ("line", "partition"))
    slabs, in_example = lines["slice"][indices], volume == min(example, volume.max())
    in_first_slab = in_example & (slabs == slabs[in_example][0])
    fit = (
        find_lattice(rows[in_first_slab], partitions[in_first_slab])
        if max(rows.max(), partitions.max()) < MAX_MATRIX
        else None
    )
    if fit is None:
        raise refuse(scan, "irregularly undersampled (its lines lie on no lattice)")
    lattice = fit[0]
    if lattice.factor == 1:
        return lattice, np.ones(len(indices), bool), {}
    residues = lattice.residue(rows, partitions)
    tally = np.zeros((volume.max() + 1, lattice.factor), int)
    np.add.at(tally, (volume, residues), 1)
    blocks = {
        int(slab): reference_block(lines, indices[in_example & (slabs == slab)], by_slice[slab])
        for slab in np.unique(slabs[in_example])
    }
    return lattice, residues == tally.argmax(axis=1)[volume], blocks


def sample_slices(
    scan: Scan, series: SeriesLines, by_slice: dict[int, np.ndarray], example_volume: int
) -> dict[int, Sampling]:
    """By slice counter, the series' lines sorted by volume, average, partition and row."""
    shape = int(series.volume.max()) + 1, len(series.partitions)
    positions_by_slice = positions_by_value(scan.lines["slice"][series.indices])
    if np.prod(shape, dtype=float) * len(positions_by_slice) > 4 * len(series.indices):
        raise RawSnrError(
            f"{scan.name}: most lines that its counters imply are missing. The file is damaged or "
            "its sampling is not Cartesian; export it again."
        )
    row_step = series.lattice.rows if series.is_3d else None
    samplings = {}
    for counter, positions in positions_by_slice.items():
        indices = series.indices[positions]
        from_first = scan.lines["partition"][indices] - series.partitions[0]
        partition = from_first // series.lattice.partitions
        cells = np.ravel_multi_index((series.volume[positions], partition), shape)
        samplings[counter] = sample_slice(
            scan.lines, indices, cells, shape, by_slice[counter], example_volume, row_step
        )
    return samplings


def _check_acceleration(scan: Scan, factor: int, sampling: Sampling, warnings: WarningLog) -> None:
    """Refuse an acceleration `factor` above the channel count; warn where aliasing may remain."""
    require(
        scan.n_channels >= factor,
        f"{scan.name} is accelerated (R = {factor}), and {scan.n_channels} channels cannot unfold "
        "that. Scan with more channels, or with less acceleration.",
    )
    if scan.n_channels < 2 * factor > 2:
        warnings.add(
            WarningKind.POSSIBLE_ALIASING,
            f"{scan.name}: {scan.n_channels} channels are few for R = {factor}. Check the image "
            "for aliasing, which counts as signal.",
        )
    first_rows = sampling.first[sampling.counts[:, 0, 0] > 0, 0]  # none if a partition is missing
    if len(np.unique(first_rows % sampling.acceleration)) > 1:
        warnings.add(
            WarningKind.POSSIBLE_ALIASING,
            f"{scan.name} acquires other lines from one volume to the next. What aliasing remains "
            "then changes over time and counts as noise in tSNR and λ, but not in SNR₀.",
        )


def axis_across_slab(scan: Scan, series: SeriesLines, centre: int) -> Axis:
    """The axis across a slab, whose k-space centre is at counter `centre`; one voxel in 2D."""
    first, last = int(series.partitions[0]), int(series.partitions[-1])
    if series.is_3d:
        return fourier_axis(scan.header, 2, first, last, centre)
    return Axis(1, 1.0, first, scan.header.fov_mm[2] or 1.0)


def _navigators_by_slice(
    scan: Scan,
    series: SeriesLines,
    samplings: dict[int, Sampling],
    by_slice: dict[int, np.ndarray],
) -> dict[int, np.ndarray]:
    """The indices of each slice's navigator lines; empty unless lines run both ways, as in EPI."""
    sampling = next(iter(samplings.values()))
    first_volume = sampling.indices[: sampling.counts[0].sum()]
    if not np.ptp(scan.lines["reversed"][first_volume].astype(int)):
        return dict.fromkeys(samplings, series.indices[:0])
    return {
        counter: find_navigators(scan.lines, by_slice[counter], series.indices[0])
        for counter in samplings
    }


def _require_plausible_matrix(
    scan: Scan, read: Axis, phase: Axis, partition: Axis, n_lines: int, n_partitions: int
) -> None:
    """Refuse an image matrix that is too large in itself, or for the lines that were acquired."""
    sizes = read.size, phase.size, partition.size
    require(
        max(sizes) <= MAX_MATRIX
        and read.size * phase.size * scan.n_channels <= MAX_IMAGE_VALUES
        and phase.size <= 16 * n_lines
        and partition.size <= 16 * n_partitions,
        f"{scan.name}: a matrix of {sizes} with {scan.n_channels} channels, from {n_lines} lines, "
        f"is outside the limits ({MAX_MATRIX} per axis, 16 per acquired line, {MAX_IMAGE_VALUES} "
        "values a slice). The header is probably damaged; export the file again.",
    )


def even_stacks(
    scan: Scan, counters: list[int], is_3d: bool, axes: tuple[Axis, Axis, Axis], tr_s: float | None
) -> list[tuple[list[int], Grid]]:
    """Group the slices `counters` into even stacks: (counters in spatial order, grid) for each.

    Without geometry they form one stack, in the order of the counter. A slab is a stack by itself.
    """
    placements = {key: scan.placements[key] for key in counters if key in scan.placements}
    is_located = len(placements) == len(counters) and located(placements)
    stacks = stack_slices(placements) if is_located else [sorted(counters)]
    if is_3d:
        stacks = [[counter] for stack in stacks for counter in stack]
    with_grids = []
    for stack in stacks:
        in_stack = [placements[counter] for counter in stack] if is_located else []
        with_grids.append((stack, stack_grid(axes, len(stack), in_stack, tr_s)))
    return with_grids


def _timing_notes(timing: Timing, frames: Frames) -> list[Assumption]:
    """What is assumed about the time of a volume, and about its shots if it has several."""
    notes = [timing.note] if timing.note else []
    if frames.shots is not None and frames.shots.per_volume > 1:
        treatment = f"{frames.shots.per_volume} a volume, aligned in phase and frequency"
        notes.append(Assumption("shots", treatment, "their navigators"))
    return notes
