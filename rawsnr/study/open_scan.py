"""From a file to its series: the one way by which every command lays a raw scan out."""

from dataclasses import dataclass, replace

import numpy as np

from rawsnr.errors import require
from rawsnr.sampling.checked import checked_lines
from rawsnr.sampling.noncartesian.delay import with_spoke_delay
from rawsnr.sampling.plan import Plan
from rawsnr.sampling.planning import make_plans
from rawsnr.scan.lines import image_lines
from rawsnr.scan.model import Scan
from rawsnr.study.contrasts import set_index, volume_places, with_contrasts, with_cycle_time
from rawsnr.study.foreign_volumes import Membership, raw_levels, sort_volumes
from rawsnr.study.options import Options
from rawsnr.study.stated_facts import plans_as_stated
from rawsnr.warning import WarningLog


@dataclass(frozen=True, eq=False)
class OpenScan:
    """A raw scan with the plan of each series, and which of their volumes count."""

    scan: Scan
    plans: list[Plan]
    memberships: list[Membership]  # one for each contrast that takes a turn

    def membership(self, plan: Plan) -> Membership:
        """Which volumes of the series `plan` count."""
        return self.memberships[set_index(plan) % len(self.memberships)]

    @property
    def no_rf_lines(self) -> np.ndarray:
        """Indices of the lines in volumes without RF, of each contrast's first series."""
        offsets = []
        for turn, membership in enumerate(self.memberships):
            plan = next(plan for plan in self.plans if set_index(plan) == turn)
            for volume in membership.no_rf:
                for excitation in plan.excitations:
                    frames = excitation.frames
                    offsets.append(frames.entries["offset"][frames.volume(volume)])
        if not offsets:
            return np.zeros(0, int)
        imaging = image_lines(self.scan.lines)
        return imaging[np.isin(self.scan.lines["offset"][imaging], np.concatenate(offsets))]

    def is_chosen(self, series: str | None) -> list[bool]:
        """For each plan, whether the name `series` (such as echo-2) selects it. None takes all."""
        suffixes = [suffix.suffix for suffix in self.plans]
        chosen = [series is None or f"_{series.strip('_')}_" in f"{suffix}_" for suffix in suffixes]
        names = ", ".join(suffix[1:] for suffix in suffixes) or "a single one, which needs no name"
        require(any(chosen), f"{self.scan.name} has no series {series}. It has: {names}.")
        return chosen


def open_series(
    scan: Scan, options: Options, warnings: WarningLog, *, split_contrasts: bool = True
) -> OpenScan:
    """Check a scan's sampling against its samples, plan its series, and sort their volumes.

    Contrasts that take turns become separate series if `split_contrasts`, and the facts that the
    user stated are applied. Warnings from the steps before a refusal stay in `warnings`.
    """
    warnings.extend(scan.warning_records)
    n_reported = len(scan.warning_records)
    scan = checked_lines(scan)
    warnings.extend(scan.warning_records[n_reported:])
    plans = make_plans(scan, options.averages, options.repeats, warnings)
    unsplit = plans[0]  # echoes and slice groups share their volumes, so one speaks for all
    levels, is_noise = raw_levels(scan, unsplit)
    if split_contrasts:
        scan = with_contrasts(scan, plans, is_noise, warnings)
    memberships = _memberships(scan, unsplit, levels, is_noise, options.discard, warnings)
    # Calibration looks at one volume with signal, which is the first unless that is foreign.
    example = max(_example_volume(membership, unsplit) for membership in memberships)
    if example > 0 or len(memberships) > 1 or scan.facts.contrasts:
        already_reported = WarningLog()
        plans = make_plans(scan, options.averages, options.repeats, already_reported, example)
    if len(memberships) > 1:
        plans = [with_cycle_time(plan, unsplit, len(memberships)) for plan in plans]
    plans = [with_spoke_delay(scan, plan) for plan in plans]
    return OpenScan(scan, plans_as_stated(scan, plans), memberships)


def _memberships(
    scan: Scan,
    unsplit: Plan,
    levels: np.ndarray,
    is_noise: np.ndarray,
    discard: int | None,
    warnings: WarningLog,
) -> list[Membership]:
    """Which volumes count, for each contrast. `levels` and `is_noise` are (volume,) of `unsplit`.

    Each contrast has its own level, so its volumes are judged among themselves.
    """
    if (n_contrasts := scan.header.contrasts_in_turn) == 1:
        return [sort_volumes(scan.name, levels, is_noise, discard, warnings)]
    turns, memberships = volume_places(scan, unsplit) % n_contrasts, []
    for turn in range(n_contrasts):
        name, in_turn = f"{scan.name}, set-{turn + 1}", turns == turn
        membership = sort_volumes(name, levels[in_turn], is_noise[in_turn], discard, warnings)
        memberships.append(replace(membership, among_all=in_turn))
    return memberships


def _example_volume(membership: Membership, plan: Plan) -> int:
    """The volume that gives reference lines and the ghost: the first, unless it cannot serve."""
    has_navigators = plan.excitations[0].frames.has_navigators
    if 0 in membership.no_rf or (membership.n_discarded and not has_navigators):
        return int(next(iter(membership.counted(plan.n_volumes)), 0))
    return 0
