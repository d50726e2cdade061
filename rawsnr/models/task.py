"""From the events of a task to regressors, and designs that have nothing to do with the task."""

from dataclasses import dataclass

import numpy as np

IMPULSE_S = 1.0  # an event without a duration counts as so many seconds of stimulus
NULL_DESIGNS = 8

# The canonical response of SPM: a gamma density less a later one, both with a scale of 1 s.
_PEAK_SHAPE, _UNDERSHOOT_SHAPE, _UNDERSHOOT_SIZE = 6, 16, 1 / 6
_RESPONSE_LASTS_S = 32.0
_NULL_CANDIDATES = 64
_LEAST_OWN_SHARE = 1e-6  # of a regressor's variation, for it to be told from the others
_LATENCY_S = 1.0


@dataclass(frozen=True, eq=False)
class Events:
    """The (event,) onsets and durations of one condition, in s."""

    onsets: np.ndarray
    durations: np.ndarray

    def response(self, times: np.ndarray) -> np.ndarray:
        """The canonical response at (volume,) times in s. A sustained stimulus settles at 1."""
        from scipy.special import gammainc

        def area_until(lags: np.ndarray | float) -> np.ndarray:
            lags = np.clip(lags, 0, _RESPONSE_LASTS_S)
            undershoot = _UNDERSHOOT_SIZE * gammainc(_UNDERSHOOT_SHAPE, lags)
            return gammainc(_PEAK_SHAPE, lags) - undershoot

        lags = times[:, None] - self.onsets
        volume, event = np.nonzero((lags > 0) & (lags < self.durations + _RESPONSE_LASTS_S))
        lags, durations = lags[volume, event], self.durations[event]
        widths = np.maximum(durations, 1e-3)
        heights = np.where(durations > 0, durations, IMPULSE_S) / widths
        parts = heights * (area_until(lags) - area_until(lags - widths))
        return np.bincount(volume, parts, len(times)) / area_until(_RESPONSE_LASTS_S)


@dataclass(frozen=True, eq=False)
class TaskDesign:
    """The regressors of one slice. Each has a row for every volume that counts."""

    task: np.ndarray  # (volume,): the response that is tested
    nuisance: np.ndarray  # (volume, regressor): the trend, confounds and other conditions
    unrelated: np.ndarray  # (volume, design): responses to tasks that never took place

    @property
    def regressors(self) -> np.ndarray:
        """The whole model, with the task last."""
        return np.c_[self.nuisance, self.task]


def orthonormal(regressors: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span these (volume, regressor) columns."""
    vectors, values, _ = np.linalg.svd(regressors, full_matrices=False)
    return vectors[:, values > 1e-7 * values[0]]


def own_share(regressor: np.ndarray, others: np.ndarray) -> float:
    """The share of a (volume,) regressor's variation that `others` (volume, regressor) leave."""
    basis, centred = orthonormal(others), regressor - regressor.mean()
    if np.ptp(regressor) < 1e-6:
        return 0.0
    return float(np.sum((centred - basis @ (basis.T @ centred)) ** 2) / np.sum(centred**2))


def is_estimable(regressor: np.ndarray, others: np.ndarray) -> bool:
    return own_share(regressor, others) > _LEAST_OWN_SHARE


def unrelated_events(tested: Events, everything: Events, times: np.ndarray) -> list[Events]:
    """Random designs, paced like `tested`, for a run with these (volume,) times.

    Of many, those are kept that are least like the real events. That includes the events shifted
    a little, because a real response that comes early or late must not count as a false positive.
    The same events always give the same designs.
    """
    real = [
        events.response(times + shift)
        for events in (tested, everything)
        for shift in (-_LATENCY_S, 0, _LATENCY_S)
    ]
    related = np.column_stack([np.ones(len(times)), *real])
    span, step = np.ptp(times), np.median(np.diff(times))
    # At least two blocks, and room for rest between them.
    duration = min(float(np.median(tested.durations)), span / 4)
    n_in_run = np.sum((tested.onsets < times[-1]) & (tested.onsets + tested.durations >= times[0]))
    period = max(span / max(n_in_run, 2), 2 * duration, step)
    count = 4 * int(span / period + 2)
    generator, candidates = np.random.default_rng(0), []
    for _ in range(_NULL_CANDIDATES):
        durations = duration * generator.uniform(0.5, 1.5, count)
        rests = (period - duration) * generator.uniform(0.25, 1.75, count)
        start = times[0] - period * generator.uniform(1, 2)
        candidates.append(Events(start + np.cumsum(durations + rests) - durations, durations))
    candidates.sort(key=lambda events: -own_share(events.response(times), related))
    return candidates[:NULL_DESIGNS]
