"""Which lines of a sequence are navigators, and which hold only noise."""

import numpy as np

from rawsnr.scan.lines import most_common

TRAIN = 4  # an excitation with so many rows is an echo train


def _groups(excitation: np.ndarray) -> list[np.ndarray]:
    """Places of lines as (excitation, line), for each number of lines that excitations have."""
    starts = np.flatnonzero(np.diff(excitation, prepend=-2))
    counts = np.diff(starts, append=len(excitation))
    return [starts[counts == count, None] + np.arange(count) for count in np.unique(counts)]


def after_missing_pulses(excitation: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Lines of whole shots that follow another without a pulse of their own.

    Such a shot keeps the pace of the others, whereas the echoes of one pulse come faster.
    """
    groups, surplus = _groups(excitation), np.zeros(len(excitation), bool)
    usual = max(groups, key=len)
    count = usual.shape[1]
    for group in groups:
        if len(usual) > 1 and group.shape[1] > count and not group.shape[1] % count:
            pace = np.diff(times[usual[:, 0]]).min()
            keeps_pace = np.diff(times[group[:, ::count]]).min(axis=1) > 0.99 * pace
            surplus[group[keeps_pace, count:]] = len(group) < len(usual) / 4
    return surplus


def unencoded(excitation: np.ndarray, rows: np.ndarray, is_central: np.ndarray) -> np.ndarray:
    """Navigators: lines that stay at the centre while others of their excitation are encoded."""
    found, groups = np.zeros(len(rows), bool), _groups(excitation)
    n_rows = [1 + np.count_nonzero(np.diff(np.sort(rows[group])), axis=1) for group in groups]
    has_trains = max(each.max() for each in n_rows) >= TRAIN
    for group, counts in zip(groups, n_rows, strict=True):
        idle = is_central[group].all(axis=1)
        # Among gradient echoes of one row each, the shot at the centre is a row like the others.
        if has_trains and (idle.all() or counts.max() >= TRAIN):
            found[group[idle]], group = True, group[~idle]
        if not len(group) or (always := is_central[group].all(axis=0)).all():
            continue
        if counts.max() >= TRAIN:  # one of them is the train's own central line
            steps = np.abs(np.diff(rows[group], axis=1))
            follows = np.median(steps, axis=0) == most_common(steps[steps > 0])
            always &= ~(np.r_[follows, False] | np.r_[False, follows])
        found[group[:, always]] = True
    return found
