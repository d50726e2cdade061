"""What limits a run, in words."""

from typing import Any

from rawsnr.digits import with_interval
from rawsnr.report.material import Summary

Limit = dict[str, Any]

_REASONS = {
    "few volumes": "there are too few volumes to measure the noise over time",
    "no noise": "there is no noise scan",
    "images": "images from one run do not give the thermal noise within the object",
    "noise contradicted": "the noise scan does not agree with the run",
    "fitted weights": "weights that are fitted to the run hide part of its noise",
    "low SNR": "most voxels are too close to the noise floor",
    "no variance": "its variance over time could not be measured or split",
    "runs differ": "the two runs differ in more than their signal level",
    "noise floor": "the noise floor of the low flip angle passes for instability",
}
_VERDICTS = {
    "thermal": "Thermal noise limits {}.",
    "non-thermal": "Noise other than thermal limits {}: physiology, motion or the scanner.",
    "background": "Background noise, which does not grow with the signal, limits {}.",
    "signal-weighted": "Noise that grows with the signal limits {}.",
    "physiology": "Physiology limits {}.",
    "scanner": "The scanner limits {}.",
    "mixed": "No one kind of noise clearly limits {}.",
}
_BY_PATTERN = {
    "physiology": "Physiology limits {}, if it is of a person and the scanner is as stable as "
    "usual.",
    "scanner": "The scanner limits {}, to judge by the pattern of the noise.",
}


def verdict(summary: Summary, limit: Limit, name_region: bool) -> str:
    runs = summary["runs"]
    subject = f"run {limit['run']}" if runs[-1]["run"] > 1 else "this run"
    subject += f" ({limit['series'].replace('_', ' ')})" if limit["series"] else ""
    subject += f" in the region {limit['region']}" if name_region else ""
    subject += " with rss" * (summary["command"] == "weights")
    if limit["limit"] is None:
        return f"What limits {subject} cannot be told: {_REASONS[limit['reason']]}."
    opening = (_VERDICTS | _BY_PATTERN if limit.get("basis") == "pattern" else _VERDICTS)[
        limit["limit"]
    ]
    figures = _two_runs(summary, limit) if "background_share" in limit else _one_run(limit)
    return f"{opening.format(subject)} {figures}"


def _percent(share: float) -> str:
    return f"{min(max(share, 0), 1):.0%}"


def _within(share: float, margin: float) -> str:
    return f"{_percent(share)} ({_percent(share - margin)} to {_percent(share + margin)})"


def _gains(limit: Limit, tsnr: str) -> str:
    twice, most = limit["gain_at_twice_the_signal"], limit["gain_at_most"]
    ceiling = f", and no amount of signal by more than about {most - 1:.0%}" if most else ""
    return f"twice the signal would raise {tsnr} by about {twice - 1:.0%}{ceiling}."


def _one_run(limit: Limit) -> str:
    share = _within(limit["thermal_share"], limit["margin"])
    return (
        f"In the average voxel, thermal noise makes {share} of the variance over time. If all "
        f"other noise grows with the signal, {_gains(limit, 'its tSNR')}"
    )


def _two_runs(summary: Summary, limit: Limit) -> str:
    share, region = limit["background_share"], summary["regions"][limit["region"]]
    thermal = limit.get("thermal_share")
    known = "" if thermal is None else f", and thermal noise alone {_percent(thermal)}"
    text = (
        f"Noise that grows with the signal makes {_within(1 - share, limit['margin'])} of the "
        f"region's variance; the background makes {_percent(share)}{known}. "
    )
    if "scanner_part" in limit:
        sw, own = with_interval(region, "sw_sfnr"), with_interval(summary, "isfnr")
        part = limit["scanner_part"]
        text += f"With an swSFNR of {sw} against the phantom's {own}, "
        if part > 1 and limit["limit"] != "scanner":
            text += "the phantom is the less stable, and so cannot stand for this session. "
        else:
            text += f"the scanner explains about {_percent(part)} of the first part"
            is_open = limit["limit"] == "signal-weighted"
            text += ", which is too near half to name the larger source. " if is_open else ". "
    elif "shared_part" in limit:
        text += (
            f"A gain that the whole object shares explains about {_percent(limit['shared_part'])} "
            "of the first part. "
        )
    return f"{text}For the region, {_gains(limit, 'SFNR')}"


def next_step(limit: Limit) -> str:
    """The further scan that would settle what is left open."""
    if limit["limit"] is None:
        return {
            "no noise": "A no-RF run, given with --noise, would measure the thermal noise, and "
            "--estimate-noise would take it from the run itself.",
            "images": "A second run at a low flip angle would split the noise.",
            "noise floor": "A no-RF run, given with --noise, would correct for the floor.",
        }.get(limit["reason"], "")
    if "background_share" not in limit:
        if 1 - limit["thermal_share"] < limit["margin"]:
            return ""
        return (
            "To split the noise that is not thermal, give `rawsnr stability` this run and one at a "
            "low flip angle, such as 10°. For a person, also scan a phantom at both angles and "
            "give its result as --isfnr: that tells physiology from the scanner."
        )
    if limit["limit"] in ("thermal", "background") or limit.get("basis") == "isfnr":
        return ""
    return (
        "In a phantom, all noise that grows with the signal counts as the scanner's. For a person, "
        "scan a phantom at both angles and give its result as --isfnr to measure that part."
    )
