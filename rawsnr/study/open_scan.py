"""From a file to its series: the one way by which every command lays a raw scan out."""

from dataclasses import dataclass, replace

import numpy as np

from rawsnr.errors import require
from rawsnr.sampling.evidence import checked_sampling
from rawsnr.sampling.plain_reading import read_plainly
from rawsnr.sampling.plan import Plan, make_plans
from rawsnr.scan.lines import image_lines
from rawsnr.scan.model import Scan
from rawsnr.scan.padding import without_padding
from rawsnr.study.contrasts import set_index, volume_places, with_contrasts, with_cycle_time
from rawsnr.study.foreign_volumes import Membership, raw_levels, sort_volumes
from rawsnr.study.options import Options
from rawsnr.study.stated_facts import plans_as_stated
from rawsnr.warning import WarningLog


@dataclass(frozen=True, eq=False)
class OpenScan:
    scan: Scan
    plans: list[Plan]
    memberships: list[Membership]  # one for each contrast that takes a turn

    def membership(self, plan: Plan) -> Membership:
        return self.memberships[set_index(plan) % len(self.memberships)]

    @property
    def no_rf_lines(self) -> np.ndarray:
        """Indices of the lines in volumes without RF, of each contrast's first series."""
        parts = []
        for turn, membership in enumerate(self.memberships):
            plan = next(plan for plan in self.plans if set_index(plan) == turn)
            frames = [excitation.frames for excitation in plan.excitations]
            parts += [f.entries["offset"][f.volume(v)] for v in membership.no_rf for f in frames]
        if not parts:
            return np.zeros(0, int)
        imaging = image_lines(self.scan.lines)
        return imaging[np.isin(self.scan.lines["offset"][imaging], np.concatenate(parts))]

    def is_chosen(self, series: str | None) -> list[bool]:
        suffixes = [each.suffix for each in self.plans]
        chosen = [series is None or f"_{series.strip('_')}_" in f"{each}_" for each in suffixes]
        names = ", ".join(each[1:] for each in suffixes) or "a single one, which needs no name"
        require(any(chosen), f"{self.scan.name} has no series {series}. It has: {names}.")
        return chosen


def open_series(
    scan: Scan, options: Options, warnings: WarningLog, *, split_contrasts: bool = True
) -> OpenScan:
    """The scan as its samples show it to be. `warnings` is filled even if it is refused."""
    warnings.extend(scan.warning_records)
    known = len(scan.warning_records)
    scan = checked_sampling(read_plainly(without_padding(scan)))
    warnings.extend(scan.warning_records[known:])
    plans = make_plans(scan, options.averages, options.repeats, warnings)
    unsplit = plans[0]
    levels, is_noise = raw_levels(scan, unsplit)
    if split_contrasts:
        scan = with_contrasts(scan, plans, is_noise, warnings)
    memberships = _memberships(scan, unsplit, levels, is_noise, options.discard, warnings)
    example = max(_example_volume(membership, unsplit) for membership in memberships)
    if example or len(memberships) > 1 or scan.facts.contrasts:
        plans = make_plans(scan, options.averages, options.repeats, WarningLog(), example)
    if len(memberships) > 1:
        plans = [with_cycle_time(plan, unsplit, len(memberships)) for plan in plans]
    return OpenScan(scan, plans_as_stated(scan, plans), memberships)


def _memberships(
    scan: Scan,
    unsplit: Plan,
    levels: np.ndarray,
    is_noise: np.ndarray,
    discard: int | None,
    warnings: WarningLog,
) -> list[Membership]:
    """Each contrast has its own level, so its volumes are judged among themselves."""
    if (count := scan.header.contrasts_in_turn) == 1:
        return [sort_volumes(scan.name, levels, is_noise, discard, warnings)]
    turns, memberships = volume_places(scan, unsplit) % count, []
    for turn in range(count):
        name, chosen = f"{scan.name}, set-{turn + 1}", turns == turn
        membership = sort_volumes(name, levels[chosen], is_noise[chosen], discard, warnings)
        memberships.append(replace(membership, among_all=chosen))
    return memberships


def _example_volume(membership: Membership, plan: Plan) -> int:
    """The volume that gives reference lines and the ghost: the first, unless it cannot serve."""
    has_navigators = plan.excitations[0].frames.has_navigators
    if 0 in membership.no_rf or (membership.n_discarded and not has_navigators):
        return int(next(iter(membership.counted(plan.n_volumes)), 0))
    return 0
