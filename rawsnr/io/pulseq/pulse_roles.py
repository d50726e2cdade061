"""Whether each pulse excites, refocuses or prepares, and which slice the signal then comes from."""

from collections import Counter, defaultdict

import numpy as np

from rawsnr.io.pulseq.pulses import EXCITES, NO_DEPHASING, PREPARES, REFOCUSES, UNSTATED

_LONGEST_ECHO_S = 1.0  # from one pulse to the next; no transverse signal outlasts it
_MOST_UNREAD_ECHOES = 32
# Above this angle, a pulse's echo, sin²(α/2), is stronger than its own signal, sin α.
_MOSTLY_REFOCUSES = float(np.degrees(2 * np.arctan(2)))
_CARRIED = -1  # the signal comes from an excitation before the last ADC


def infer_uses(pulses: np.ndarray, read_at: np.ndarray) -> np.ndarray:
    """Each pulse's use: as stated, or else that which centres the following ADCs in k-space.

    `read_at` is (pulse, 3): the mean gradient area since the sequence's start over the samples
    that follow a pulse, or NaN if the next pulse comes first.
    """
    stated = pulses["use"].copy()
    if not np.isin(stated, (EXCITES, UNSTATED)).any():
        stated[:] = UNSTATED  # something must excite
    if not np.any(stated == UNSTATED):
        return stated
    active = np.flatnonzero(stated != PREPARES)
    candidates = pulses[active]
    candidates["use"] = stated[active]
    inferred = _uses_before_adcs(candidates, read_at[active])
    # The rest are dummies of those pulses, or else they prepare the magnetisation.
    for use in (EXCITES, REFOCUSES):
        alike = np.isin(candidates["waveform"], candidates["waveform"][inferred == use])
        inferred[(inferred == UNSTATED) & alike] = use
    stated[active] = np.where(inferred == UNSTATED, PREPARES, inferred)
    return stated


def _uses_before_adcs(pulses: np.ndarray, read_at: np.ndarray) -> np.ndarray:
    """The uses of the pulses whose signal is read. The others stay as they are."""
    ends = (np.flatnonzero(~np.isnan(read_at[:, 0])) + 1).tolist()
    waveforms, areas = pulses["waveform"].tolist(), pulses["area"]
    runs, votes = [], defaultdict[tuple[int, ...], Counter[int]](Counter)
    origin, was_refocused = None, False
    for start, end in zip([0, *ends], ends, strict=False):
        if end - start > _MOST_UNREAD_ECHOES:
            start, origin = end - _MOST_UNREAD_ECHOES, None
        # A train of equal pulses cannot live on the signal of its first.
        repeats = not was_refocused and waveforms[start] == waveforms[start - 1]
        if repeats or pulses["time"][start] - pulses["time"][start - 1] > _LONGEST_ECHO_S:
            origin = None
        if origin is None and end - start == 1:
            source, origin = 0, areas[start]
        else:
            source, origin = _source(pulses[start:end], read_at[end - 1], origin)
        was_refocused = source < end - start - 1
        pattern = (end - start, *waveforms[max(start - 1, 0) : end])
        votes[pattern][source] += 1
        runs.append((start, end, pattern))
    # Phase encoding can mislead at the edge of k-space, so equal runs of pulses decide together.
    uses = pulses["use"].copy()
    for start, end, pattern in runs:
        source = votes[pattern].most_common(1)[0][0]
        uses[start + source + 1 : end] = REFOCUSES
        if source != _CARRIED:
            uses[start + source] = EXCITES
    return np.where(pulses["use"] == UNSTATED, uses, pulses["use"])


def _source(
    run: np.ndarray, read_at: np.ndarray, carried: np.ndarray | None
) -> tuple[int, np.ndarray]:
    """Which pulse of a run without ADCs excites, if all later ones refocus, and the area at which
    k is then zero. `carried` is that area before the run, if its signal may still be there.
    """
    options = []  # of the source, its origin, and how many flip angles would be unusual
    mirrored, sign, unusual = np.zeros(3), 1, 0
    for place in reversed(range(len(run))):
        use, area, is_large = (
            run["use"][place],
            run["area"][place],
            run["flip"][place] > _MOSTLY_REFOCUSES,
        )
        if use != REFOCUSES:
            options.append((place, mirrored + sign * area, unusual + int(is_large)))
        pause = run["time"][place] - run["time"][max(place - 1, 0)]
        if use == EXCITES or pause > _LONGEST_ECHO_S:
            break
        mirrored, sign = mirrored + 2 * sign * area, -sign
        unusual += int(use == UNSTATED and not is_large)
    else:
        if carried is not None:
            options.append((_CARRIED, mirrored + sign * carried, unusual))
    if not options:
        return len(run) - 1, run["area"][-1]
    nearest = min((origin for _, origin, _ in options), key=lambda at: np.linalg.norm(read_at - at))
    # Where the gradients cannot tell two roles apart, the flip angles do.
    tied = [option for option in options if np.linalg.norm(option[1] - nearest) < NO_DEPHASING]
    return min(tied, key=lambda option: option[2])[:2]


def follow_signal(pulses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Before the first pulse and after each: the area at which k is zero (pulse + 1, 3), and the
    excitation that the signal comes from, or -1.
    """
    origins, excited = np.zeros((len(pulses) + 1, 3)), np.full(len(pulses) + 1, -1)
    for index, (use, area) in enumerate(zip(pulses["use"].tolist(), pulses["area"], strict=True)):
        before = origins[index]
        origins[index + 1] = (
            area if use == EXCITES else before if use == PREPARES else 2 * area - before
        )
        excited[index + 1] = index if use == EXCITES else excited[index]
    return origins, excited


def add_refocused_places(pulses: np.ndarray, excited: np.ndarray) -> None:
    """A spin echo comes from where its pulses cross, so move each excitation's place there.

    `excited` is each pulse's excitation.
    """
    refocusing = np.flatnonzero((pulses["use"] == REFOCUSES) & (excited >= 0))
    excitations, first = np.unique(excited[refocusing], return_index=True)
    crossing = pulses[refocusing[first]]
    is_across = np.abs(np.sum(crossing["normal"] * pulses["normal"][excitations], axis=1)) < 0.01
    pulses["place_m"][excitations[is_across]] += crossing["place_m"][is_across]
