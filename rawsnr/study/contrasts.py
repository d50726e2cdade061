"""Contrasts that take turns from volume to volume, as in VASO: how many, and their series."""

import re
from dataclasses import replace

import numpy as np

from rawsnr.sampling.counters import places_in_run
from rawsnr.sampling.plan import Plan
from rawsnr.sampling.timing import VOLUME_TIME
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.facts import USER
from rawsnr.scan.lines import image_lines
from rawsnr.scan.model import Scan
from rawsnr.stats.alternation import count_contrasts, may_alternate
from rawsnr.study.thumbnails import thumbnails
from rawsnr.warning import WarningKind, WarningLog

_SCREENED = 4  # volumes; most runs need no more
_STRETCHES, _STRETCH = 3, 20  # the most that is looked at: so many stretches of so many volumes
# Folding lays a local change over more of the object.
_MOST_OF_OBJECT, _MOST_IF_FOLDED = 0.5, 0.7


def volume_places(scan: Scan, plan: Plan) -> np.ndarray:
    """Each volume's position in the run (volume,), with gaps where volumes are missing."""
    return places_in_run(scan.lines["repetition"][image_lines(scan.lines)], plan.n_volumes)


def with_contrasts(
    scan: Scan, plans: list[Plan], is_noise: np.ndarray, warnings: WarningLog
) -> Scan:
    """The scan with `contrasts_in_turn` as the user states it, or else as its samples show it.

    `plans` were made as if it had one contrast. `is_noise` (volume,) marks volumes without signal.
    A stated number that the samples contradict is refused.
    """
    n_stated, plan = scan.facts.contrasts, plans[0]
    if plan.n_volumes == 1:
        return scan
    if n_stated and n_stated > 1 and n_stated == len(set(map(set_index, plans))):
        return _with_assumption(
            scan, Assumption("contrasts", n_stated, USER, True)
        )  # its counters have them
    n_shown = _contrasts_in_samples(scan, plan, np.flatnonzero(~is_noise))
    evidence = f"the magnitude of most of the object alternates in a cycle of {n_shown} volumes"
    n_contrasts = n_stated or n_shown
    if n_contrasts > 1 and len(np.unique(volume_places(scan, plan) % n_contrasts)) < n_contrasts:
        reason = f"leaves a contrast without volumes, of which it has {plan.n_volumes}. Check it."
        raise scan.facts.refusal("contrasts", scan.name, reason)
    if n_contrasts % n_shown and n_shown % n_contrasts:
        reason = f"is contradicted by its samples: {evidence}. Give {n_shown}, or leave it out."
        raise scan.facts.refusal("contrasts", scan.name, reason)
    if n_contrasts < n_shown:
        warnings.add(
            WarningKind.ASSUMED,
            f"{scan.name}: {evidence}. With --assume contrasts={n_contrasts} that counts as "
            "noise in tSNR and λ, and the mean and SNR₀ mix the contrasts.",
        )
    elif n_contrasts > 1 and not n_stated:
        warnings.add(
            WarningKind.CORRECTED,
            f"{scan.name}: {evidence}, as when contrasts take turns in VASO. They are split into "
            f"the series set-1 {'and' if n_contrasts == 2 else 'to'} set-{n_contrasts}, each "
            "with its own volume numbers and TR. --assume contrasts=1 keeps one series.",
        )
    if n_contrasts == 1 and not n_stated:
        return scan
    confirmed = False if n_contrasts < n_shown else True if n_contrasts == n_shown > 1 else None
    note = Assumption(
        "contrasts", n_contrasts, USER if n_stated else "the volumes' magnitudes", confirmed
    )
    return _with_assumption(
        replace(scan, header=replace(scan.header, contrasts_in_turn=n_contrasts)), note
    )


def _with_assumption(scan: Scan, note: Assumption) -> Scan:
    """`scan` with one more assumption on record."""
    return replace(scan, assumptions=(*scan.assumptions, note))


def _contrasts_in_samples(scan: Scan, plan: Plan, volumes: np.ndarray) -> int:
    """How many contrasts take turns, judged on thumbnails; 1 if none do, or if they cannot tell.

    `volumes` are the numbers of those with signal. Four are screened first, and only if they
    alternate are up to 60 examined.
    """
    if len(volumes) < _SCREENED:
        return 1
    screened = thumbnails(scan, plan, _middle(volumes, _SCREENED))
    if screened is None or not may_alternate(screened):
        return 1
    volumes = np.concatenate(
        [_middle(part, _STRETCH) for part in np.array_split(volumes, _STRETCHES)]
    )
    if (images := thumbnails(scan, plan, volumes)) is None:
        return 1
    most_of_object = _MOST_IF_FOLDED if plan.is_folded else _MOST_OF_OBJECT
    return count_contrasts(images, volume_places(scan, plan)[volumes], most_of_object)


def _middle(volumes: np.ndarray, count: int) -> np.ndarray:
    """The central `count` of `volumes`, or all if there are fewer."""
    return volumes[max(len(volumes) - count, 0) // 2 :][:count]


def set_index(plan: Plan) -> int:
    """Which set a series belongs to, counted from 0."""
    match = re.search(r"_set-(\d+)", plan.suffix)
    return int(match[1]) - 1 if match else 0


def with_cycle_time(plan: Plan, unsplit: Plan, n_contrasts: int) -> Plan:
    """One contrast's `plan`, with its TR set to a whole cycle of `n_contrasts` volumes.

    `unsplit` is the plan before the contrasts were split. The plan is returned as it is if its TR
    is unknown, confirmed by time stamps, or already longer than the unsplit one beyond rounding.
    """
    tr_s = plan.grid.tr_s
    is_timed = any(note.what == VOLUME_TIME and note.confirmed for note in plan.assumptions)
    if is_timed or not tr_s or not unsplit.grid.tr_s or tr_s > 1.01 * unsplit.grid.tr_s:
        return plan
    tr_s = n_contrasts * unsplit.grid.tr_s
    notes = [note for note in plan.assumptions if note.what != VOLUME_TIME]
    notes.append(Assumption(VOLUME_TIME, tr_s, f"{n_contrasts} volumes of the run"))
    return replace(plan, grid=replace(plan.grid, tr_s=tr_s), assumptions=tuple(notes))
