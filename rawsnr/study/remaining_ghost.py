"""Give each EPI run the correction of the ghost that its straight line leaves."""

from dataclasses import replace

from rawsnr.recon.epi.remaining_ghost import Phases, contradicts, remaining_ghosts
from rawsnr.recon.series import Series
from rawsnr.scan.assumption import Assumption
from rawsnr.study.options import Options
from rawsnr.study.run import Run


def with_remaining_ghosts(runs: list[Run], options: Options) -> list[Run]:
    """The runs, with a correction for the ghost that a linear phase leaves, where one is found.

    Alike runs take the brightest's correction, so that their noise is changed alike. A run whose
    own image contradicts that correction is fitted by itself.
    """
    to_fit = [run for run in runs if run.series.fits_ghost]
    if len(to_fit) > 1:
        to_fit.sort(key=lambda run: -run.brightness)
    phases_by_donor: dict[Series, Phases] = {}
    corrected = {}
    for run in to_fit:
        series = run.series
        donors = (
            candidate
            for candidate, phases in phases_by_donor.items()
            if candidate.can_calibrate(series) and not contradicts(series, phases, options.workers)
        )
        donor = next(donors, series)
        if donor is series:
            phases_by_donor[donor] = remaining_ghosts(series, options.workers)
        if any(phases := phases_by_donor[donor]):
            origin = "the image itself" if donor is series else "a brighter run's image"
            notes = (
                *series.assumptions,
                Assumption("remaining ghost", _describe_terms(phases), origin, True),
            )
            series = replace(series, remaining_ghosts=phases, assumptions=notes)
            corrected[id(run)] = replace(run, source=series)
    return [corrected.get(id(run), run) for run in runs]


def _describe_terms(phases: Phases) -> str:
    """The slices' corrections in words, such as "cubic in x, by channel; in 3 of 8 slices"."""
    corrections = [phase for phase in phases if phase]
    terms = ["cubic in x"]
    if any(phase.slope.any() for phase in corrections):
        terms.append("linear in y")
    if any(phase.by_channel.any() for phase in corrections):
        terms.append("by channel")
    return f"{', '.join(terms)}; in {len(corrections)} of {len(phases)} slices"
