"""Lay a task's events over a run: the regressors of each slice, at the times when it was read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rawsnr.errors import require
from rawsnr.io.tables.events import EventTable, condition_name
from rawsnr.models.task import Events, TaskDesign, is_estimable, orthonormal, unrelated_events
from rawsnr.study.run import Run
from rawsnr.warning import WarningKind, WarningLog

_LEAST_DOF = 10


@dataclass(frozen=True, eq=False)
class Task:
    """The events of one run, with those that are tested."""

    table: EventTable
    condition: str | None  # None: all events together

    def __post_init__(self) -> None:
        known = ", ".join(sorted(set(self.table.conditions) - {""}))
        require(
            self._is_tested.any(),
            f"{self.table.name} has no condition {self.condition!r}. "
            + (f"Choose one of {known}." if known else "It has no trial_type: leave that out."),
        )

    @property
    def _is_tested(self) -> np.ndarray:
        if self.condition is None:
            return np.ones(len(self.table.onsets), bool)
        return np.asarray(self.table.conditions == condition_name(str(self.condition)))

    def _events(self, is_chosen: np.ndarray | slice) -> Events:
        return Events(self.table.onsets[is_chosen], self.table.durations[is_chosen])

    def course(self, run: Run) -> np.ndarray:
        """(volume,): the tested response, half way through the reading of each counted volume."""
        times = _volume_times(run) + np.median(_slice_times(run))
        return self._events(self._is_tested).response(times)

    def designs(self, run: Run, warnings: WarningLog) -> list[TaskDesign]:
        """The model of each slice. It refuses events that the run cannot tell anything about."""
        times, name = _volume_times(run), self.table.name
        self._check_clock(run, times, warnings)
        tested = self._events(self._is_tested)
        others = [
            self._events(self.table.conditions == condition)
            for condition in np.unique(self.table.conditions[~self._is_tested])
        ]
        unrelated = unrelated_events(tested, self._events(slice(None)), times)
        designs = []
        for offset in _slice_times(run):
            task, *responses = (events.response(times + offset) for events in (tested, *others))
            nuisance = np.column_stack([run.design.basis, *responses])
            require(
                len(times) - orthonormal(nuisance).shape[1] > _LEAST_DOF,
                f"{name} has too many conditions for the {len(times)} volumes of {run.name}. "
                "Merge some, or leave out --condition.",
            )
            require(
                is_estimable(task, nuisance),
                f"{name}: the response to these events is constant in {run.name}, or its trend, "
                "confounds and other conditions explain it. If rest is listed as an event, choose "
                "the task with --condition. Keep the task out of --confounds.",
            )
            nulls = np.column_stack([events.response(times + offset) for events in unrelated])
            designs.append(TaskDesign(task, nuisance, nulls))
        return designs

    def summary(self, run: Run) -> dict[str, Any]:
        """The entry "task" of summary.json."""
        return {
            "run": run.number,
            "condition": self.condition,
            "events": int(self._is_tested.sum()),
            "other_conditions": np.unique(self.table.conditions[~self._is_tested]).tolist(),
            "first_volume_s": _volume_times(run)[0],
            "slice_times_s": _slice_times(run),
        }

    def _check_clock(self, run: Run, times: np.ndarray, warnings: WarningLog) -> None:
        """Say where the events may be on another clock than the counted volumes' `times`."""
        name, onsets = self.table.name, self.table.onsets
        end = times[-1] + np.median(np.diff(times))
        require(
            onsets[self._is_tested].min() < times[-1],
            f"{name}: the first event is at {onsets[self._is_tested].min():g} s, but {run.name} "
            f"ends at {end:.1f} s. Give onsets in seconds from the run's first volume.",
        )
        if n_late := int(np.sum(onsets > end)):
            warnings.add(
                WarningKind.LEFT_OUT,
                f"{name}: {n_late} of {len(onsets)} events begin after {run.name} ends, at "
                f"{end:.1f} s. Check that they are this run's, and in seconds.",
            )
        if discarded_s := _clock(run)[run.kept[0]]:
            warnings.add(
                WarningKind.ASSUMED,
                f"{name}: onsets count from the first volume in {run.name}, also with --discard. "
                f"If they count from the first one kept, add {discarded_s:g} s to each.",
            )
        series = run.series
        if series.slice_times is None and not series.plan.is_3d and run.grid.shape[2] > 1:
            warnings.add(
                WarningKind.ASSUMED,
                f"{run.name} does not tell when each slice was read. The task's response is "
                "taken at the middle of each volume.",
            )
        covered = Events(onsets, self.table.durations).response(times)
        if self.condition is None and np.mean(covered > 0.5) > 0.9:
            warnings.add(
                WarningKind.METHOD_LIMIT,
                f"{name}: the events fill nearly all of {run.name}, which leaves little rest to "
                "compare them with. If rest is listed as an event, choose the task with "
                "--condition.",
            )


def _clock(run: Run) -> np.ndarray:
    """When each volume of the file began, in s after the first."""
    volumes = np.arange(run.series.n_volumes)
    onsets = run.series.plan.uneven_onsets(volumes)
    if onsets is not None:
        return onsets
    require(
        run.grid.tr_s,
        f"{run.name} has no TR, so the events cannot be placed in it. State it with --assume "
        "tr=SECONDS.",
    )
    return volumes * float(run.grid.tr_s or 0)


def _volume_times(run: Run) -> np.ndarray:
    """When each counted volume began, in s after the file's first."""
    return _clock(run)[run.design.volumes]


def _slice_times(run: Run) -> np.ndarray:
    """(slice,): the time within a volume at which each slice's contrast is set, in s.

    For a slab, and for slices whose times are unknown, that is the middle of the volume.
    """
    series, n_slices = run.series, run.grid.shape[2]
    if series.slice_times is not None:
        return series.slice_times
    plan, duration_s = series.plan, float(np.diff(_clock(run)).min())
    if plan.tick_s and plan.volume_ticks:
        # The stamps end where the last partition or slice begins.
        read_s = plan.volume_ticks * plan.tick_s * n_slices / max(n_slices - 1, 1)
        duration_s = min(duration_s, read_s)
    is_one_shot = n_slices == 1 and plan.is_epi
    return np.full(n_slices, 0.0 if is_one_shot else duration_s / 2)
