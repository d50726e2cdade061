"""Give each EPI run the correction of the ghost that its straight line leaves."""

from dataclasses import replace

from rawsnr.recon.epi.remaining_ghost import Phases, contradicts, remaining_ghosts
from rawsnr.recon.series import Series
from rawsnr.scan.assumption import Assumption
from rawsnr.study.options import Options
from rawsnr.study.run import Run


def with_remaining_ghosts(runs: list[Run], options: Options) -> list[Run]:
    """Alike runs take the brightest's correction, so that their noise is changed alike.

    A run whose own image contradicts that correction is fitted by itself.
    """
    needy = [run for run in runs if run.series.fits_ghost]
    if len(needy) > 1:
        needy.sort(key=lambda run: -run.brightness)
    fitted: dict[Series, Phases] = {}
    corrected = {}
    for run in needy:
        series = run.series
        donors = (
            each
            for each, phases in fitted.items()
            if each.can_calibrate(series) and not contradicts(series, phases, options.workers)
        )
        donor = next(donors, series)
        if donor is series:
            fitted[donor] = remaining_ghosts(series, options.workers)
        if any(phases := fitted[donor]):
            origin = "the image itself" if donor is series else "a brighter run's image"
            notes = *series.assumptions, Assumption("remaining ghost", _terms(phases), origin, True)
            series = replace(series, remaining_ghosts=phases, assumptions=notes)
            corrected[id(run)] = replace(run, source=series)
    return [corrected.get(id(run), run) for run in runs]


def _terms(phases: Phases) -> str:
    kept = [phase for phase in phases if phase]
    terms = ["cubic in x"]
    terms += ["linear in y"] * any(phase.slope.any() for phase in kept)
    terms += ["by channel"] * any(phase.by_channel.any() for phase in kept)
    return f"{', '.join(terms)}; in {len(kept)} of {len(phases)} slices"
