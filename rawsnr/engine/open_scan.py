"""From a file to its series: the one way by which every command lays a raw scan out."""

from dataclasses import dataclass

import numpy as np

from rawsnr.engine.foreign_volumes import Membership, raw_levels, sort_volumes
from rawsnr.engine.options import Options
from rawsnr.engine.stated_facts import plans_as_stated
from rawsnr.errors import require
from rawsnr.sampling.evidence import checked_sampling
from rawsnr.sampling.plain_reading import read_plainly
from rawsnr.sampling.plan import Plan, make_plans
from rawsnr.scan.lines import image_lines
from rawsnr.scan.model import Scan
from rawsnr.scan.padding import without_padding


@dataclass(frozen=True, eq=False)
class OpenScan:
    scan: Scan
    plans: list[Plan]
    membership: Membership

    @property
    def no_rf_lines(self) -> np.ndarray:
        """Indices of the first series' lines in volumes without RF."""
        frames = [each.frames for each in self.plans[0].excitations]
        parts = [f.entries["offset"][f.volume(v)] for v in self.membership.no_rf for f in frames]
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


def open_series(scan: Scan, options: Options, warnings: list[str]) -> OpenScan:
    """The scan as its samples show it to be. `warnings` is filled even if it is refused."""
    warnings += scan.warnings
    known = len(scan.warnings)
    scan = checked_sampling(read_plainly(without_padding(scan)))
    warnings += scan.warnings[known:]
    plans = make_plans(scan, options.averages, options.repeats, warnings)
    membership = sort_volumes(scan.name, *raw_levels(scan, plans[0]), options.discard, warnings)
    if 0 in membership.no_rf or membership.n_discarded:
        counted = membership.counted(plans[0].n_volumes)
        first = plans[0].excitations[0].frames
        if len(counted) and (0 in membership.no_rf or not first.has_navigators):
            plans = make_plans(scan, options.averages, options.repeats, [], int(counted[0]))
    return OpenScan(scan, plans_as_stated(scan, plans, warnings), membership)
