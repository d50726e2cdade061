"""Give each run the facts that the user stated, unless its time stamps contradict them."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rawsnr.io.images.series import ImageSeries
from rawsnr.sampling.plan import Plan
from rawsnr.sampling.timing import USUAL_TICKS_S, VOLUME_TIME
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.facts import USER, Facts
from rawsnr.scan.lines import image_lines
from rawsnr.scan.model import Scan
from rawsnr.warning import WarningKind, WarningLog

_TR_ROUNDING = 0.005  # stamps confirm a TR that was rounded to three digits
_TR_TOLERANCE = 0.01  # beyond this they contradict it
_TE_TOLERANCE = 0.05
_VARY_THE_FLIP_ANGLE = ("kappa", "stability")


def facts_of_runs(
    facts: Facts, command: str, runs: Sequence[Scan | ImageSeries], repeats: str | None
) -> list[Facts]:
    """Share out the facts of --assume: one `Facts` for each of `runs`.

    With several runs, a list of flip angles gives one to each, and so does a list of echo times if
    every run has one echo. A single value serves all, unless the headers or `command` imply that it
    varies.
    """
    if len(runs) == 1 or not facts.stated:
        return [facts] * len(runs)
    names, n_runs = ", ".join(run.name for run in runs), len(runs)
    scans = [run for run in runs if isinstance(run, Scan)]
    advice = f"Give one value for each of the {n_runs} runs, in their order."
    angles_differ = len({scan.header.flip_angle for scan in scans} - {None, 0}) > 1
    may_share = not angles_differ and command not in _VARY_THE_FLIP_ANGLE
    if not _fits_runs(len(facts.flip_angle), n_runs, may_share):
        raise facts.refusal("flip_angle", names, f"does not fit these runs. {advice}")
    per_run_names = ["flip_angle"]
    if repeats != "echoes" and all(len(_echo_stamps(scan)) < 2 for scan in scans):
        times_differ = len({scan.header.te_ms[:1] for scan in scans} - {()}) > 1
        if not _fits_runs(len(facts.te), n_runs, not times_differ):
            raise facts.refusal("te", names, f"does not fit these runs of one echo. {advice}")
        per_run_names.append("te")
    values_by_run = {
        name: facts.stated[name] for name in per_run_names if len(getattr(facts, name)) > 1
    }
    return [
        replace(facts, **{name: values[run : run + 1] for name, values in values_by_run.items()})
        for run in range(n_runs)
    ]


def _fits_runs(n_values: int, n_runs: int, may_share: bool) -> bool:
    """Whether there is no value, one for each run, or one that they may all share."""
    return n_values in (0, n_runs) or (may_share and n_values == 1)


def plans_as_stated(scan: Scan, plans: list[Plan]) -> list[Plan]:
    """`plans` with the TR, TE and flip angle of --assume in place of the header's.

    Each fact is recorded as an assumption. One that does not fit the scan is refused.
    """
    facts = scan.facts
    if not facts.stated:
        return plans
    echoes = [_echo_index(plan) for plan in plans]
    _require_applicable(scan, plans, max(echoes) + 1)
    _require_echo_gaps(scan, plans[0].tick_s)
    # The echoes of one excitation share its flip angle.
    contrasts = _contrast_suffixes(plans)
    angles = dict(zip(contrasts, facts.flip_angle * len(contrasts), strict=False))
    stated_plans = []
    for plan, echo in zip(plans, echoes, strict=True):
        plan = replace(
            _with_tr(scan, plan) if facts.tr else plan,
            te_ms=facts.te[echo] if facts.te else plan.te_ms,
            flip_angle=angles.get(_contrast_suffixes([plan])[0], plan.flip_angle),
        )
        if plan.n_volumes > 1:
            _require_echo_within_volume(facts, scan.name, plan.te_ms, plan.grid.tr_s)
        notes = facts.notes(
            te=plan.te_ms,
            flip_angle=plan.flip_angle,
            phase_encoding=facts.phase_encoding,
            fov_shift=facts.fov_shift,
        )
        stated_plans.append(replace(plan, assumptions=(*plan.assumptions, *notes)))
    return stated_plans


def image_as_stated(image: ImageSeries, facts: Facts, warnings: WarningLog) -> ImageSeries:
    """An image run with the facts of --assume applied and recorded.

    Facts that only raw data can have are refused. Images hold no time stamps to check the rest.
    """
    for name in {"fov_shift", "pulseq_signs"} & set(facts.stated):
        raise facts.refusal(name, image.name, "applies to raw runs, not images. Leave it out.")
    for name in ("te", "flip_angle"):
        if len(getattr(facts, name)) > 1:
            raise facts.refusal(name, image.name, "does not fit one image run. Give one value.")
    if (facts.contrasts or 1) > 1:
        warnings.add(
            WarningKind.METHOD_LIMIT,
            f"{image.name}: --assume contrasts does not split its volumes into series.",
        )
    te_ms, flip_angle = (next(iter(values), None) for values in (facts.te, facts.flip_angle))
    _require_echo_within_volume(facts, image.name, te_ms, facts.tr)
    overruled = {"tr_s": facts.tr, "phase_axis": facts.phase_encoding}
    notes = [note for note in image.assumptions if not overruled.get(note.what)]
    notes += facts.notes(
        tr=facts.tr, te=te_ms, flip_angle=flip_angle, phase_encoding=facts.phase_encoding
    )
    return replace(
        image,
        grid=replace(image.grid, tr_s=facts.tr or image.grid.tr_s),
        phase_axis=1 if facts.phase_encoding else image.phase_axis,
        assumptions=tuple(notes),
        facts=facts,
    )


def _echo_index(plan: Plan) -> int:
    """Which echo a series is, counted from 0."""
    match = re.search(r"_echo-(\d+)", plan.suffix)
    return int(match[1]) - 1 if match else 0


def _contrast_suffixes(plans: list[Plan]) -> list[str]:
    """The distinct suffixes, once echoes and slice groups are taken together."""
    return list(dict.fromkeys(re.sub(r"_(echo|group)-\d+", "", plan.suffix) for plan in plans))


def _require_applicable(scan: Scan, plans: list[Plan], n_echoes: int) -> None:
    """Refuse stated facts that have the wrong number of values, or are for another kind of scan."""
    facts, n_contrasts = scan.facts, len(_contrast_suffixes(plans))
    misfits = {
        "te": len(facts.te) != n_echoes
        and f"does not give one time for each echo, of which it has {n_echoes}.",
        "flip_angle": len(facts.flip_angle) not in (1, n_contrasts)
        and "does not fit its series. Give one angle"
        + (f", or {n_contrasts} in the order of `rawsnr info`." if n_contrasts > 1 else "."),
        "phase_encoding": not any(plan.has_echo_trains for plan in plans)
        and "applies to EPI, and this scan is none. Leave it out.",
        "fov_shift": all(plan.bands == 1 for plan in plans)
        and "applies to multiband scans, and this is none. Leave it out.",
    }
    for name, reason in misfits.items():
        if reason and name in facts.stated:
            raise facts.refusal(name, scan.name, reason)


def _with_tr(scan: Scan, plan: Plan) -> Plan:
    """`plan` with the TR that the user stated, and a record of whether time stamps confirm it."""
    tr_s = scan.facts.tr
    note = Assumption("tr", tr_s, USER, _stamps_confirm_tr(scan, plan))
    others = [other for other in plan.assumptions if other.what != VOLUME_TIME]
    single = plan.single_band
    return replace(
        plan,
        grid=replace(plan.grid, tr_s=tr_s),
        single_band=single and replace(single, grid=replace(single.grid, tr_s=tr_s)),
        assumptions=(*others, note),
    )


def _stamps_confirm_tr(scan: Scan, plan: Plan) -> bool | None:
    """True if the time stamps match the stated TR, None if they cannot tell; else it is refused."""
    volume_ticks = np.diff(plan.excitations[0].ticks.astype(float))
    volume_ticks, tr_s, tick_s = volume_ticks[volume_ticks > 0], scan.facts.tr or 0, plan.tick_s
    is_timed = any(note.what == VOLUME_TIME and note.confirmed for note in plan.assumptions)
    if not len(volume_ticks) or (tick_s and not is_timed):
        return None
    # Where the header gives the stamps no unit, any that converters use may be theirs.
    units_s = np.array([tick_s]) if tick_s else USUAL_TICKS_S
    short, usual, long = (
        np.percentile(volume_ticks, [10, 50, 90], method="nearest")[:, None] * units_s
    )
    slack = _TR_TOLERANCE * tr_s + units_s
    if np.any(np.abs(usual - tr_s) <= _TR_ROUNDING * tr_s + units_s):
        return True
    # A triggered run has no one TR, and any within its spread may stand for it.
    if not is_timed or np.any((short - slack <= tr_s) & (tr_s <= long + slack)):
        return None
    raise scan.facts.refusal(
        "tr",
        scan.name,
        f"is contradicted by its time stamps, which put its volumes {plan.grid.tr_s:.4g} s apart. "
        "Give the time from one volume to the next, or leave it out.",
    )


def _require_echo_within_volume(
    facts: Facts, name: str, te_ms: float | None, tr_s: float | None
) -> None:
    """Refuse a stated echo time that is no shorter than the time of a volume."""
    if facts.te and te_ms and tr_s and te_ms >= 1000 * tr_s:
        reason = f"is longer than a whole volume, which takes {1000 * tr_s:.4g} ms. Check both."
        raise facts.refusal("te", name, reason)


def _echo_stamps(scan: Scan) -> list[np.ndarray]:
    """For each echo counter, the stamps of its image lines."""
    imaging = image_lines(scan.lines)
    echoes, ticks = scan.lines["echo"][imaging], scan.lines["ticks"][imaging]
    return [ticks[echoes == echo].astype(float) for echo in np.unique(echoes)]


def _require_echo_gaps(scan: Scan, tick_s: float | None) -> None:
    """Refuse stated echo times whose differences contradict the time stamps.

    Stamps do not show the excitation, but they show how far apart its echoes are. `tick_s` is their
    unit. Nothing is checked where they cannot tell.
    """
    facts, header = scan.facts, scan.header
    if len(facts.te) < 2 or not tick_s or not header.ticks_are_measured or not header.tr_ms:
        return
    stamps = _echo_stamps(scan)
    if len(stamps) != len(facts.te) or len({len(ticks) for ticks in stamps}) > 1:
        return
    tick_ms = 1000 * tick_s
    delays_ms = np.array([np.median(ticks - stamps[0]) for ticks in stamps]) * tick_ms
    # Echoes that have an excitation each lie a TR apart, or its share of one slice.
    excitation_ms = header.tr_ms / len(np.unique(scan.lines["slice"]))
    if not 0 < delays_ms[-1] < excitation_ms or np.any(np.diff(delays_ms) < 0):
        return
    stated_ms = np.array(facts.te) - facts.te[0]
    if np.any(np.abs(stated_ms - delays_ms) > tick_ms + _TE_TOLERANCE * delays_ms):
        raise facts.refusal(
            "te",
            scan.name,
            "is contradicted by its time stamps, which put the later echoes about "
            f"{', '.join(f'{delay:.3g}' for delay in delays_ms[1:])} ms after the first. Check "
            "the times and their order.",
        )
