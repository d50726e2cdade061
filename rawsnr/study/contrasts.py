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
    """The place of each of a series' volumes in the run, counting those that are missing."""
    return places_in_run(scan.lines["repetition"][image_lines(scan.lines)], plan.n_volumes)


def with_contrasts(
    scan: Scan, plans: list[Plan], is_noise: np.ndarray, warnings: WarningLog
) -> Scan:
    """The scan with `contrasts_in_turn` as the user states it, or else as its samples show it.

    `plans` take it for one contrast, and `is_noise` marks their volumes without signal.
    """
    stated, plan = scan.facts.contrasts, plans[0]
    if plan.n_volumes == 1:
        return scan
    if stated and stated > 1 and stated == len(set(map(set_index, plans))):
        return _noted(scan, Assumption("contrasts", stated, USER, True))  # its counters have them
    shown = _contrasts_shown(scan, plan, np.flatnonzero(~is_noise))
    evidence = f"the magnitude of most of the object alternates in a cycle of {shown} volumes"
    count = stated or shown
    if count > 1 and len(np.unique(volume_places(scan, plan) % count)) < count:
        reason = f"leaves a contrast without volumes, of which it has {plan.n_volumes}. Check it."
        raise scan.facts.refusal("contrasts", scan.name, reason)
    if count % shown and shown % count:
        reason = f"is contradicted by its samples: {evidence}. Give {shown}, or leave it out."
        raise scan.facts.refusal("contrasts", scan.name, reason)
    if count < shown:
        warnings.add(
            WarningKind.ASSUMED,
            f"{scan.name}: {evidence}. With --assume contrasts={count} that counts as noise in "
            "tSNR and λ, and the mean and SNR₀ mix the contrasts.",
        )
    elif count > 1 and not stated:
        warnings.add(
            WarningKind.CORRECTED,
            f"{scan.name}: {evidence}, as when contrasts take turns in VASO. They are split into "
            f"the series set-1 {'and' if count == 2 else 'to'} set-{count}, each with its own "
            "volume numbers and TR. --assume contrasts=1 keeps one series.",
        )
    if count == 1 and not stated:
        return scan
    confirmed = False if count < shown else True if count == shown > 1 else None
    note = Assumption("contrasts", count, USER if stated else "the volumes' magnitudes", confirmed)
    return _noted(replace(scan, header=replace(scan.header, contrasts_in_turn=count)), note)


def _noted(scan: Scan, note: Assumption) -> Scan:
    return replace(scan, assumptions=(*scan.assumptions, note))


def _contrasts_shown(scan: Scan, plan: Plan, volumes: np.ndarray) -> int:
    """By those `volumes` that have signal. It is 1 also where they cannot tell."""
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
    most = _MOST_IF_FOLDED if plan.is_folded else _MOST_OF_OBJECT
    return count_contrasts(images, volume_places(scan, plan)[volumes], most)


def _middle(volumes: np.ndarray, count: int) -> np.ndarray:
    return volumes[max(len(volumes) - count, 0) // 2 :][:count]


def set_index(plan: Plan) -> int:
    """Which set a series belongs to, counted from 0."""
    match = re.search(r"_set-(\d+)", plan.suffix)
    return int(match[1]) - 1 if match else 0


def with_cycle_time(plan: Plan, unsplit: Plan, count: int) -> Plan:
    """One of `count` contrasts, with the time of a whole cycle where only the header gives a TR."""
    tr_s = plan.grid.tr_s
    is_timed = any(note.what == VOLUME_TIME and note.confirmed for note in plan.assumptions)
    if is_timed or not tr_s or not unsplit.grid.tr_s or tr_s > 1.01 * unsplit.grid.tr_s:
        return plan
    tr_s = count * unsplit.grid.tr_s
    notes = [note for note in plan.assumptions if note.what != VOLUME_TIME]
    notes.append(Assumption(VOLUME_TIME, tr_s, f"{count} volumes of the run"))
    return replace(plan, grid=replace(plan.grid, tr_s=tr_s), assumptions=tuple(notes))
