"""What each line of a sequence is: a navigator, or which echo, contrast and repetition."""

import numpy as np

from rawsnr.io.pulseq.playback import Playback
from rawsnr.scan.lines import combined, most_common, occurrences, ranks

_TRAIN = 4  # an excitation with so many rows is an echo train


def _groups(excitation: np.ndarray) -> list[np.ndarray]:
    """Places of lines as (excitation, line), for each number of lines that excitations have."""
    starts = np.flatnonzero(np.diff(excitation, prepend=-2))
    counts = np.diff(starts, append=len(excitation))
    return [starts[counts == count, None] + np.arange(count) for count in np.unique(counts)]


def after_missing_pulses(excitation: np.ndarray) -> np.ndarray:
    """Lines of whole trains that follow another without a pulse of their own."""
    groups, surplus = _groups(excitation), np.zeros(len(excitation), bool)
    usual = max(groups, key=len)
    for group in groups:
        if len(group) < len(usual) / 4 and group.shape[1] > usual.shape[1]:
            surplus[group[:, usual.shape[1] :]] = not group.shape[1] % usual.shape[1]
    return surplus


def unencoded(excitation: np.ndarray, rows: np.ndarray, is_central: np.ndarray) -> np.ndarray:
    """Navigators: lines that stay at the centre while others of their excitation are encoded."""
    found, groups = np.zeros(len(rows), bool), _groups(excitation)
    n_rows = [1 + np.count_nonzero(np.diff(np.sort(rows[group])), axis=1) for group in groups]
    has_trains = max(each.max() for each in n_rows) >= _TRAIN
    for group, counts in zip(groups, n_rows, strict=True):
        if has_trains:
            idle = is_central[group].all(axis=1)
            found[group[idle]], group = True, group[~idle]
        if not len(group) or (always := is_central[group].all(axis=0)).all():
            continue
        if counts.max() >= _TRAIN:  # one of them is the train's own central line
            steps = np.abs(np.diff(rows[group], axis=1))
            follows = np.median(steps, axis=0) == most_common(steps[steps > 0])
            always &= ~(np.r_[follows, False] | np.r_[False, follows])
        found[group[:, always]] = True
    return found


def count_images(
    lines: np.ndarray, playback: Playback, adc: np.ndarray, echo_s: np.ndarray
) -> tuple[float, ...]:
    """Fill in the counters that no label sets, and return each echo's time in ms.

    `lines` are the image lines, with rows, partitions and slices. `echo_s` is the time from each
    one's excitation to its middle of k-space.
    """
    excitation = playback.excitation[adc]
    place = [lines[name] for name in ("slice", "partition", "line")]
    if not lines["echo"].any():
        lines["echo"] = occurrences(combined(excitation, *place))
    labelled = [lines[name] for name in ("echo", "set", "phase", "repetition", "average")]
    again = occurrences(combined(*labelled, *place))
    distance = np.sum(
        [abs(lines[n] - lines[f"centre_{n}"].astype(int)) for n in ("line", "partition")], axis=0
    )
    if again.any():
        # Passes over k-space are repetitions if they are played alike, and contrasts if not.
        passes = ranks(combined(*labelled, again))
        central = _least(passes, distance * 2**16 + lines["slice"])
        times, others = _signatures(playback, adc, echo_s, central)
        timing, contrast = ranks(combined(lines["echo"][central], times)), _in_order(others)
        if timing.max() > lines["echo"].max():
            lines["echo"] = ranks(combined(times, timing))[passes]
            contrast = _in_order(others[:, :4])
        if not lines["set"].any():
            lines["set"] = _within(lines["echo"][central], contrast)[passes]
        again = occurrences(key := combined(*labelled, *place))
        order = np.argsort(key, kind="stable")
        between = np.diff(excitation[order])[again[order][1:] > 0]
        # A row that comes again before the next row does is being averaged.
        n_slices = len(np.unique(lines["slice"]))
        rows_per_excitation = len(lines) / len(np.unique(combined(excitation, lines["echo"])))
        at_once = (
            len(between) and rows_per_excitation < _TRAIN and np.median(between) <= 2 * n_slices
        )
        counter = "average" if at_once and not lines["average"].any() else "repetition"
        lines[counter] = ranks(combined(lines[counter], again))
    lines["echo"] = ranks(lines["echo"])
    return tuple((1000 * echo_s[_least(lines["echo"], distance)]).round(3).tolist())


def _least(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The place of each group's least value."""
    order = np.lexsort((values, groups))
    return order[np.flatnonzero(np.diff(groups[order].astype(int), prepend=-1))]


def _in_order(rows: np.ndarray) -> np.ndarray:
    """Distinct rows, numbered as they first appear."""
    _, first, inverse = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse.ravel()]


def _within(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    numbers = np.zeros(len(values), int)
    for group in np.unique(groups):
        numbers[groups == group] = ranks(values[groups == group])
    return numbers


def _signatures(
    playback: Playback, adc: np.ndarray, echo_s: np.ndarray, central: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each pass its echo time, and its flip angle, preparation and diffusion weighting."""
    pulses, excitation = playback.pulses, playback.excitation[adc]
    flips, own = pulses["flip"].round(1), excitation[central]
    preparing = np.flatnonzero(~np.isin(flips, flips[excitation]))
    latest = np.append(preparing, -1)[np.searchsorted(preparing, own) - 1]
    # A preparation counts if no other pass reached the centre since.
    centres = np.unique(own)
    previous = np.append(centres, -1)[np.searchsorted(centres, own) - 1]
    prepared = latest > previous
    delay = (pulses["time"][own] - pulses["time"][latest]).round(4)
    # A volume without RF belongs to the series that it interrupts.
    flip = np.where(flips[own] > 0, flips[own], flips[own].max())
    effort = playback.effort[adc[central]].round(-1)
    others = np.c_[flip, prepared, prepared * flips[latest], prepared * delay, effort]
    return ranks(np.round(echo_s[central] * 1e5).astype(int).clip(0)), others
