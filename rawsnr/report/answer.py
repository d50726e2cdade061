"""The few sentences that open a report, and the summary's `answer`."""

from typing import Any

from rawsnr.report import findings, limit_sentences
from rawsnr.report.material import Summary

_MOST_LIMITS = 4
# Warnings that call the figures themselves into doubt: a phrase of each, and what it means.
_GRAVE = {
    "SNR₀ is off": "SNR₀ may be wrongly scaled",
    "SNR₀ may be off": "SNR₀ may be wrongly scaled",
    "SNR₀ is too": "SNR₀ may be wrongly scaled",
    "from the same coil and gain": "SNR₀ may be wrongly scaled",
    "SNR₀ is uncertain": "SNR₀ rests on few noise samples",
    "narrow-band interference": "the noise holds interference",
    "looks dead": "a channel looks dead",
    "is very noisy": "a channel is very noisy",
    "shows motion": "motion counts as noise",
    "reference does not fit the run": "the images hold aliasing",
    "fold-over leaves aliasing": "the images hold aliasing",
    "its leakage is high": "slices leak into each other",
    "is clipped": "clipping inflates tSNR",
    "demeaned with": "the signal levels are lost",
    "Rounding biases": "rounding biases the variances",
    "background spikes": "some volumes have spikes",
    "is unstable": "a channel is unstable",
    "is optimistic": "fitted weights flatter tSNR",
    "too high on average": "the run is short for tSNR",
    "Hutton's fit then underestimates": "κ may be too low",
    "close to its noise floor": "the fitted α is understated",
    "too low for Greve's": "swSFNR is understated",
    "the image is mirrored": "the images may be mirrored",
    "little overlap": "a mask misses the object",
    "for aliasing": "aliasing may remain",
    "aliasing remains": "aliasing may remain",
    "times the thermal one": "the background is not the thermal noise",
    "uncertain in single voxels": "κ is uncertain in single voxels",
    "in simulation only": "multiband was checked in simulation only",
}


def answer(summary: Summary, limits: list[dict[str, Any]]) -> dict[str, Any]:
    """`limits` has the shares of the variance, for each region and series that has them."""
    shown = limits[:_MOST_LIMITS]
    text = [findings.headline(summary), findings.noise_origin(summary)]
    text += [limit_sentences.verdict(summary, each, len(summary["regions"]) > 1) for each in shown]
    if len(limits) > len(shown):
        text.append(f"summary.json has the figures of {len(limits) - len(shown)} more.")
    text.append(" ".join(dict.fromkeys(filter(None, map(limit_sentences.next_step, shown)))))
    grave = [each for each in summary["warnings"] if any(key in each for key in _GRAVE)]
    text.append(_warnings(len(summary["warnings"]), grave))
    return {"text": list(dict.fromkeys(filter(None, text))), "limits": limits, "warnings": grave}


def _warnings(count: int, grave: list[str]) -> str:
    if not count:
        return "There are no warnings."
    total = "is 1 warning" if count == 1 else f"are {count} warnings"
    if not grave:
        return f"There {total}, below."
    meanings = dict.fromkeys(what for each in grave for key, what in _GRAVE.items() if key in each)
    return f"There {total}, below. Before you use the figures, note that {'; '.join(meanings)}."
