"""Sort a scan's lines into series, and make a `Plan` of each. Nothing here reads samples."""

from dataclasses import replace

from rawsnr.errors import require, require_choice
from rawsnr.sampling.counters import AVERAGES, REPEATS, assign, refuse
from rawsnr.sampling.multiband import split_multiband
from rawsnr.sampling.noncartesian.planning import plan_trajectories
from rawsnr.sampling.plan import Plan
from rawsnr.sampling.plan_series import plan_series, positions_by_value
from rawsnr.scan.header import MAX_MATRIX
from rawsnr.scan.lines import combined, ranks
from rawsnr.scan.model import Scan
from rawsnr.warning import WarningKind, WarningLog

_MOST_SERIES = 1024


def make_plans(
    scan: Scan, averages: str, repeats: str | None, warnings: WarningLog, example: int = 0
) -> list[Plan]:
    """A `Plan` for each series of a scan, or an error that says why it cannot be reconstructed.

    `averages` and `repeats` are the options of those names. `example` is the number of a volume
    with signal, from which reference lines are taken.
    """
    if (parts := split_multiband(scan)) is None:
        plans = _plan_all_series(scan, averages, repeats, warnings, example)
    else:
        if scan.trajectory is not None:
            raise refuse(scan, "multiband radial or spiral")
        singles = _plan_all_series(parts[0], "mean", repeats and "echoes", WarningLog(), 0)
        plans = [
            _with_bands(scan, collapsed, singles)
            for collapsed in _plan_all_series(parts[1], averages, repeats, warnings, example)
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
    """The plan `collapsed` of multiband volumes, joined to its single-band reference.

    `singles` are the plans of the reference scan. The result takes its grid from the matching one.
    """
    # One reference serves all the contrasts that take turns.
    matching = (
        candidate
        for candidate in singles
        if f"{collapsed.suffix}_".startswith(f"{candidate.suffix}_")
    )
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


def _plan_all_series(
    scan: Scan, averages: str, repeats: str | None, warnings: WarningLog, example: int = 0
) -> list[Plan]:
    """Group a scan's image lines by their counters (echo, set and so on), and plan each group."""
    require_choice("--averages", averages, AVERAGES)
    require_choice("--repeats", repeats, REPEATS)
    assignment = assign(scan, averages, repeats, warnings)
    by_slice = positions_by_value(scan.lines["slice"])
    counter_ranks = {name: ranks(values) for name, values in assignment.series.items()}
    positions_by_series = positions_by_value(ranks(combined(*counter_ranks.values())))
    require(
        len(positions_by_series) <= _MOST_SERIES and len(by_slice) <= MAX_MATRIX,
        f"{scan.name} claims more than {_MOST_SERIES} series or {MAX_MATRIX} slices. The file "
        "is probably damaged; export it again.",
    )
    plans = []
    for positions in positions_by_series.values():
        suffix = "".join(
            f"_{name}-{rank[positions[0]] + 1}"
            for name, rank in counter_ranks.items()
            if rank.any()
        )
        plan = plan_series if scan.trajectory is None else plan_trajectories
        plans += plan(scan, assignment, positions, by_slice, suffix, example, warnings)
    return plans
