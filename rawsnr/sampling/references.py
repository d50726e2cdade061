"""The lines that calibrate an accelerated scan."""

from typing import NamedTuple

import numpy as np

from rawsnr.errors import require
from rawsnr.sampling.frames import Frames, build_frames, find_navigators
from rawsnr.sampling.plan import Excitation, Plan
from rawsnr.sampling.sweeps import Sweeps, plan_sweeps
from rawsnr.scan.lines import Kind
from rawsnr.scan.model import Scan


class ReferencePlan(NamedTuple):
    frames: Frames
    sweeps: Sweeps
    trains: np.ndarray | None  # of segmented EPI: each row's train, and its place in it


def _needed(plan: Plan) -> tuple[int, int]:
    """Partitions and rows for the smallest kernel, at a few positions."""
    lattice = plan.lattice
    return 2 * lattice.partitions + 2 if plan.is_3d else 1, lattice.rows + 4


def is_interleaved(plan: Plan) -> bool:
    """Whether there are no reference lines, but the volumes take turns to cover k-space."""
    first = plan.excitations[0]
    if (
        plan.lattice.rows == 1
        or plan.lattice.partitions > 1
        or first.reference.shape[1] >= _needed(plan)[1]
    ):
        return False
    starts = first.frames.entries["row"][first.frames.spans[:, 0, 0, 0]]
    return len(np.unique(starts % plan.lattice.rows)) == plan.lattice.rows


def check_reference(scan: Scan, plan: Plan) -> None:
    """Refuse an accelerated series that cannot calibrate its unfolding."""
    plan, needed = plan.single_band or plan, _needed(plan)
    for excitation in (
        plan.excitations if plan.acceleration > 1 and not is_interleaved(plan) else ()
    ):
        found, wanted = (
            "×".join(map(str, each[:: -1 if plan.is_3d else 1][not plan.is_3d :]))
            for each in (excitation.reference.shape, needed)
        )
        few = min(excitation.reference.shape[not plan.is_3d :]) < 2
        require(
            np.all(np.greater_equal(excitation.reference.shape, needed)),
            f"{scan.name} is accelerated (R = {plan.acceleration}) but has "
            f"{'no' if few else f'only {found} consecutive'} reference lines; unfolding needs at "
            f"least {wanted} in each slice or slab. Export the scan with its reference lines, or "
            "give a run that has them with --calibration.",
        )
        require(
            np.all(scan.lines["channels"][excitation.reference] == scan.n_channels),
            f"{scan.name}: its reference lines have another channel count than its images.",
        )


def plan_reference(scan: Scan, plan: Plan, excitation: Excitation) -> ReferencePlan:
    """An excitation's calibration lines as one volume."""
    lines, indices, neighbours = scan.lines, excitation.reference.ravel(), excitation.neighbours
    assert neighbours is not None
    # A FLASH reference of an EPI scan has no reversed lines, and is sampled on the flat top.
    is_bipolar = bool(np.ptp(lines["reversed"][indices].astype(int)))
    ramp = scan.header.ramp if is_bipolar or not plan.is_epi else None
    navigators = find_navigators(lines, neighbours, indices[0], Kind.REFERENCE_NAVIGATOR)
    navigators = navigators if is_bipolar else navigators[:0]
    sweeps, sweep_of = plan_sweeps(scan, np.r_[indices, navigators], ramp, plan.sweeps.axis)
    counts = np.full((1, 1, len(excitation.reference)), excitation.reference.shape[1])
    frames = build_frames(
        scan, indices, counts, plan.phase_axis.centre, sweep_of, 1.0, neighbours, navigators
    )
    return ReferencePlan(
        frames, sweeps, _trains(indices) if is_bipolar and not plan.is_3d else None
    )


def _trains(indices: np.ndarray) -> np.ndarray | None:
    """Rows are in order, so a train ends where the order of acquisition turns back."""
    played = np.argsort(indices)
    steps = np.diff(played)
    starts = np.r_[True, steps * np.median(steps) < 0]
    if not 1 < starts.sum() <= len(indices) // 3:
        return None
    places = np.arange(len(played))
    trains = np.empty((len(played), 2), int)
    trains[played] = np.c_[np.cumsum(starts) - 1, places - np.maximum.accumulate(places * starts)]
    return trains
