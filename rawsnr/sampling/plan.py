"""Sort a scan's lines into series of whole volumes. Nothing here reads samples."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from rawsnr.errors import RawSnrError, require, require_choice
from rawsnr.grid import Grid
from rawsnr.sampling.axes import Axis, fourier_axis, located, stack_grid, stack_slices
from rawsnr.sampling.counters import AVERAGES, REPEATS, Assignment, assign, refuse
from rawsnr.sampling.frames import Frames, build_frames, find_navigators
from rawsnr.sampling.lattice import Sampling, sample_slice, whole_volumes
from rawsnr.sampling.multiband import split_multiband
from rawsnr.sampling.slab_lattice import Lattice, find_lattice, reference_block
from rawsnr.sampling.sweeps import Sweeps, plan_sweeps
from rawsnr.sampling.timing import are_uneven, series_timing, volume_onsets
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.header import MAX_IMAGE_VALUES, MAX_MATRIX
from rawsnr.scan.lines import combined, ranks
from rawsnr.scan.model import Scan
from rawsnr.warning import WarningKind, WarningLog

_MOST_SERIES = 1024
_MOST_ACCELERATION = 8


@dataclass(frozen=True, eq=False)
class Excitation:
    """One slice, or one slab of a 3D scan."""

    counter: int
    frames: Frames
    offset_mm: float  # of the field of view along the readout
    ticks: np.ndarray  # when each volume's first line was read
    reference: np.ndarray  # indices of its calibration lines, as (partition, row)
    neighbours: np.ndarray | None  # all its lines, kept only for calibration


@dataclass(frozen=True, eq=False)
class Plan:
    """One series: an echo, set, cardiac phase and slice group."""

    suffix: str
    grid: Grid
    excitations: list[Excitation]
    sweeps: Sweeps
    phase_axis: Axis
    partition_axis: Axis
    partitions: np.ndarray  # acquired steps from the centre
    lattice: Lattice
    dwell_us: float
    te_ms: float | None
    flip_angle: float | None
    example: int  # a volume with signal
    assumptions: tuple[Assumption, ...]
    echo_spacing_s: float | None
    tick_s: float | None  # the unit of the excitations' time stamps
    volume_ticks: int  # from the first volume's first line to its last
    single_band: "Plan | None" = None  # of a multiband scan, whose excitations are then its groups

    @property
    def acceleration(self) -> int:
        return self.lattice.factor

    @property
    def bands(self) -> int:
        return len((self.single_band or self).excitations) // len(self.excitations)

    @property
    def is_folded(self) -> bool:
        return self.acceleration * self.bands > 1

    @property
    def lattice_moves(self) -> bool:
        """Whether volumes take turns to cover k-space."""
        frames = self.excitations[0].frames
        return self.acceleration > 1 and bool(
            np.ptp(frames.entries["row"][frames.spans[:, 0, 0, 0]])
        )

    @property
    def n_volumes(self) -> int:
        return len(self.excitations[0].frames.spans)

    @property
    def n_averages(self) -> int:
        return int(self.excitations[0].frames.spans.shape[1])

    @property
    def is_3d(self) -> bool:
        return len(self.partitions) > 1

    @property
    def is_epi(self) -> bool:
        return self.excitations[0].frames.is_epi

    @property
    def has_echo_trains(self) -> bool:
        """Whether it is EPI of any kind. With flybacks it has no ghost, and `is_epi` is false."""
        return self.is_epi or self.echo_spacing_s is not None

    @property
    def phase_coverage(self) -> float:
        """The share of k-space along the phase axis that the lines span. The rest is zero."""
        frames = self.excitations[0].frames
        span, step = np.ptp(frames.entries["row"][frames.volume(0)]), self.lattice.rows
        reaches_both_edges = span + 2 * step > self.phase_axis.period
        return 1.0 if reaches_both_edges else float((span + step) / self.phase_axis.period)

    def uneven_onsets(self, volumes: np.ndarray) -> np.ndarray | None:
        """When these volumes began, in s after the first of them; None if one TR tells that."""
        ticks = np.array([each.ticks for each in self.excitations])
        onsets = volume_onsets(ticks, self.grid.tr_s, self.tick_s)
        if onsets is None or not len(volumes):
            return None
        if not are_uneven(onsets[volumes.min() : volumes.max() + 1], self.tick_s):
            return None
        return np.asarray(onsets[volumes] - onsets[volumes[0]])

    def summary(self) -> dict[str, Any]:
        first = self.excitations[0]
        return self.grid.summary() | {
            "series": self.suffix[1:] or None,
            "volumes": self.n_volumes,
            "averages": self.n_averages,
            "te_ms": self.te_ms,
            "flip_angle": self.flip_angle,
            "dwell_us": self.dwell_us,
            "epi": self.has_echo_trains,
            "ramp_sampled": not self.sweeps.is_even,
            "phase_coverage": self.phase_coverage,
            "navigators": self.is_epi and first.frames.has_navigators,
            "three_d": self.is_3d,
            "acceleration": self.acceleration,
            "lattice": asdict(self.lattice) if self.is_3d else None,
            "multiband": self.bands,
            "echo_spacing_s": self.echo_spacing_s,
            "volume_times_s": self.uneven_onsets(np.arange(self.n_volumes)),
            "reference_lines": (self.single_band or self).excitations[0].reference.size,
            "geometry": self.grid.located,
            "shots": first.frames.shots.per_volume if first.frames.shots else None,
            "lines_in_images": sum(each.frames.spans[-1, -1, -1, 1] for each in self.excitations),
        }


def make_plans(
    scan: Scan, averages: str, repeats: str | None, warnings: WarningLog, example: int = 0
) -> list[Plan]:
    """The series of a scan, or the reason why it cannot be reconstructed."""
    if (parts := split_multiband(scan)) is None:
        plans = _plans(scan, averages, repeats, warnings, example)
    else:
        singles = _plans(parts[0], "mean", repeats and "echoes", WarningLog(), 0)
        plans = [
            _with_bands(scan, each, singles)
            for each in _plans(parts[1], averages, repeats, warnings, example)
        ]
    if not plans[0].grid.located and scan.header.format != "arrays":
        warnings.add(
            WarningKind.GEOMETRY,
            f"{scan.name} has no geometry (its directions or slice positions are unset). The "
            "maps carry voxel sizes only, and slices are in the order of their counter.",
        )
    if not all(scan.header.fov_mm):
        warnings.add(
            WarningKind.GEOMETRY,
            f"{scan.name} does not state its whole field of view; 1 mm stands in.",
        )
    return plans


def _with_bands(scan: Scan, collapsed: Plan, singles: list[Plan]) -> Plan:
    # One reference serves all the contrasts that take turns.
    matching = (each for each in singles if f"{collapsed.suffix}_".startswith(f"{each.suffix}_"))
    single = next(matching, singles[0])
    require(
        "_group" not in single.suffix + collapsed.suffix
        and not collapsed.is_3d
        and single.acceleration == collapsed.acceleration
        and single.grid.shape[:2] == collapsed.grid.shape[:2],
        f"{scan.name} is multiband, but its single-band reference is not one even stack of 2D "
        "slices that are sampled like its volumes, so it cannot separate them. Export it whole.",
    )
    plan = replace(
        collapsed, grid=replace(single.grid, tr_s=collapsed.grid.tr_s), single_band=single
    )
    require(
        scan.n_channels >= plan.bands * plan.acceleration,
        f"{scan.name} is multiband with {plan.bands} bands at R = {plan.acceleration}, and "
        f"{scan.n_channels} channels cannot unfold that. Scan with more channels.",
    )
    return plan


def _slab_lattice(
    scan: Scan,
    indices: np.ndarray,
    volume: np.ndarray,
    by_slice: dict[int, np.ndarray],
    example: int,
) -> tuple[Lattice, np.ndarray, dict[int, np.ndarray]]:
    """The lattice, which lines are on it, and each slab's reference lines."""
    lines = scan.lines
    rows, partitions = (lines[name][indices].astype(int) for name in ("line", "partition"))
    slabs, opening = lines["slice"][indices], volume == min(example, volume.max())
    own = opening & (slabs == slabs[opening][0])
    found = (
        find_lattice(rows[own], partitions[own])
        if max(rows.max(), partitions.max()) < MAX_MATRIX
        else None
    )
    if found is None:
        raise refuse(scan, "irregularly undersampled (its lines lie on no lattice)")
    lattice = found[0]
    if lattice.factor == 1:
        return lattice, np.ones(len(indices), bool), {}
    residues = lattice.residue(rows, partitions)
    tally = np.zeros((volume.max() + 1, lattice.factor), int)
    np.add.at(tally, (volume, residues), 1)
    blocks = {
        int(slab): reference_block(lines, indices[opening & (slabs == slab)], by_slice[slab])
        for slab in np.unique(slabs[opening])
    }
    return lattice, residues == tally.argmax(axis=1)[volume], blocks


def _plans(
    scan: Scan, averages: str, repeats: str | None, warnings: WarningLog, example: int = 0
) -> list[Plan]:
    require_choice("--averages", averages, AVERAGES)
    require_choice("--repeats", repeats, REPEATS)
    assignment = assign(scan, averages, repeats, warnings)
    by_slice = _split(scan.lines["slice"])
    numbers = {name: ranks(values) for name, values in assignment.series.items()}
    members = _split(ranks(combined(*numbers.values())))
    require(
        len(members) <= _MOST_SERIES and len(by_slice) <= MAX_MATRIX,
        f"{scan.name} claims more than {_MOST_SERIES} series or {MAX_MATRIX} slices. The file "
        "is probably damaged; export it again.",
    )
    plans = []
    for chosen in members.values():
        suffix = "".join(
            f"_{name}-{number[chosen[0]] + 1}" for name, number in numbers.items() if number.any()
        )
        plans += _plan_series(scan, assignment, chosen, by_slice, suffix, example, warnings)
    return plans


def _split(values: np.ndarray) -> dict[int, np.ndarray]:
    """The positions of each distinct value."""
    order, counts = np.argsort(values, kind="stable").astype(np.int32), np.bincount(values)
    present = np.flatnonzero(counts)
    return dict(
        zip(present.tolist(), np.split(order, np.cumsum(counts[present])[:-1]), strict=True)
    )


def _plan_series(
    scan: Scan,
    assignment: Assignment,
    chosen: np.ndarray,
    by_slice: dict[int, np.ndarray],
    suffix: str,
    example_volume: int,
    warnings: WarningLog,
) -> list[Plan]:
    lines, indices = scan.lines, assignment.indices[chosen]
    example = lines[indices[0]]
    if scan.header.by_series:
        scan = replace(scan, header=scan.header.of_series(example))
    header = scan.header
    for name in ("samples", "dwell_us"):
        require(
            np.all(np.nan_to_num(lines[name][indices]) == np.nan_to_num(example[name])),
            f"{scan.name}: image lines of one series differ in length or dwell time, so they have "
            "no common noise level. If the scan is an ordinary one, the file is damaged; export "
            "it again.",
        )
    lattice, blocks, is_3d = (
        Lattice(),
        dict[int, np.ndarray](),
        bool(np.ptp(lines["partition"][indices])),
    )
    if is_3d:
        lattice, kept, blocks = _slab_lattice(
            scan, indices, assignment.volume[chosen], by_slice, example_volume
        )
        chosen, indices = chosen[kept], indices[kept]
    stride, volume = lattice.partitions, assignment.volume[chosen]
    partitions = np.arange(
        lines["partition"][indices].min(),
        int(lines["partition"][indices].max()) + 1,
        stride,
        dtype=int,
    )
    shape = int(volume.max()) + 1, len(partitions)
    slices = _split(lines["slice"][indices])
    if np.prod(shape, dtype=float) * len(slices) > 4 * len(indices):
        raise RawSnrError(
            f"{scan.name}: most lines that its counters imply are missing. The file is damaged or "
            "its sampling is not Cartesian; export it again."
        )
    samplings: dict[int, Sampling] = {}
    for counter, part in slices.items():
        partition = (lines["partition"][indices[part]] - partitions[0]) // stride
        cells = np.ravel_multi_index((volume[part], partition), shape)
        samplings[counter] = sample_slice(
            lines,
            indices[part],
            cells,
            shape,
            by_slice[counter],
            example_volume,
            lattice.rows if is_3d else None,
        )
    factor = max(sampling.acceleration for sampling in samplings.values())
    lattice = replace(lattice, rows=factor)
    if lattice.factor > _MOST_ACCELERATION * (1 + is_3d):
        raise refuse(scan, f"{lattice.factor}-fold accelerated")
    _check_acceleration(scan, lattice.factor, next(iter(samplings.values())), warnings)
    n_volumes, first, last = whole_volumes(
        scan, samplings, factor, int(partitions[-1]) + stride - 1, warnings
    )

    phase_axis = fourier_axis(header, 1, first, last, int(example["centre_line"]))
    partition_axis = Axis(1, 1.0, int(partitions[0]), header.fov_mm[2] or 1.0)
    if is_3d:
        centre = int(example["centre_partition"])
        partition_axis = fourier_axis(header, 2, int(partitions[0]), int(partitions[-1]), centre)
    opening = next(iter(samplings.values()))
    is_epi = bool(np.ptp(lines["reversed"][opening.indices[: opening.counts[0].sum()]].astype(int)))
    navigators = {
        counter: find_navigators(lines, by_slice[counter], indices[0]) if is_epi else indices[:0]
        for counter in samplings
    }
    swept = np.concatenate([indices, *navigators.values()])
    sweeps, sweep_of = plan_sweeps(scan, swept, header.ramp)
    _require_sane(
        scan, sweeps.axis, phase_axis, partition_axis, last - first + 1, stride * len(partitions)
    )
    excitations = {}
    for counter, sampling in samplings.items():
        counts, neighbours = sampling.counts[:n_volumes], by_slice[counter]
        kept, weights = sampling.indices[: counts.sum()], sampling.weights[: counts.sum()]
        frames = build_frames(
            scan,
            kept,
            counts,
            phase_axis.centre,
            sweep_of,
            weights,
            neighbours,
            navigators[counter],
        )
        place = scan.placements.get(counter)
        began = np.minimum.reduceat(kept, frames.spans[:, 0, 0, 0])
        excitations[counter] = Excitation(
            counter,
            frames,
            place.readout_offset_mm if place else 0.0,
            lines["ticks"][began],
            blocks.get(counter, sampling.reference[None]),
            neighbours if lattice.factor > 1 else None,
        )
    frames = next(iter(excitations.values())).frames
    timing = series_timing(scan, opening, frames, warnings)
    notes = [timing.note] if timing.note else []
    if (shots := frames.shots) is not None and shots.per_volume > 1:
        how = f"{shots.per_volume} a volume, aligned in phase and frequency"
        notes.append(Assumption("shots", how, "their navigators"))
    places = {counter: scan.placements[counter] for counter in slices if counter in scan.placements}
    is_located = len(places) == len(slices) and located(places)
    stacks = stack_slices(places) if is_located else [sorted(slices)]
    stacks = [[counter] for stack in stacks for counter in stack] if is_3d else stacks
    echo = int(assignment.series["echo"][chosen[0]])
    te_ms = header.te_ms[echo] if echo < len(header.te_ms) else 0
    return [
        Plan(
            suffix=suffix + (f"_group-{number}" if len(stacks) > 1 else ""),
            grid=stack_grid(
                (sweeps.axis, phase_axis, partition_axis),
                len(stack),
                [places[counter] for counter in stack] if is_located else [],
                timing.tr_s,
            ),
            excitations=[excitations[counter] for counter in stack],
            sweeps=sweeps,
            phase_axis=phase_axis,
            partition_axis=partition_axis,
            partitions=partitions - partition_axis.centre,
            lattice=lattice,
            dwell_us=float(str(example["dwell_us"])),
            te_ms=te_ms if te_ms > 0 else None,
            flip_angle=header.flip_angle,
            example=min(example_volume, n_volumes - 1),
            assumptions=(*scan.assumptions, *notes),
            echo_spacing_s=timing.echo_spacing_s,
            tick_s=timing.tick_s,
            volume_ticks=int(np.ptp(lines["ticks"][indices[volume == 0]])),
        )
        for number, stack in enumerate(stacks, 1)
    ]


def _check_acceleration(scan: Scan, factor: int, sampling: Sampling, warnings: WarningLog) -> None:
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
    if np.ptp(sampling.first[sampling.counts[:, 0, 0] > 0, 0] % sampling.acceleration):
        warnings.add(
            WarningKind.POSSIBLE_ALIASING,
            f"{scan.name} acquires other lines from one volume to the next. What aliasing remains "
            "then changes over time and counts as noise in tSNR and λ, but not in SNR₀.",
        )


def _require_sane(
    scan: Scan, read: Axis, phase: Axis, partition: Axis, n_lines: int, n_partitions: int
) -> None:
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
