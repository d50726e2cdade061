"""Each command's main figures, as a sentence or two."""

from collections.abc import Callable
from typing import Any

from rawsnr.digits import number, with_interval
from rawsnr.report import coil_text, task_text, trend_text, weights_text
from rawsnr.report.material import Summary
from rawsnr.report.quantities import split_name, title_of
from rawsnr.report.tables import estimate

_MOST_REGIONS = 4
_MOST_FIGURES = 6
Region = dict[str, Any]


def headline(summary: Summary) -> str:
    return _BY_COMMAND.get(summary["command"], lambda _: "")(summary)


def noise_origin(summary: Summary) -> str:
    """Where the noise is an estimate: that it is one, and how good. Otherwise empty."""
    noise = summary["noise"]
    if not noise or not noise.get("estimated"):
        return ""
    uncertainty = (
        max(run["noise_uncertainty"] for run in summary.get("runs", []))
        if "runs" in summary
        else noise["uncertainty"]
    )
    text = (
        "The noise was not measured apart, but estimated from the parts of the scan that hold no "
        f"signal. That leaves SNR₀ uncertain by {uncertainty:.1%} (one standard error)."
    )
    if measured := noise.get("measured"):
        ratio, dwell = measured["estimated_over_measured_sd"], measured["implied_dwell_us"]
        text += f" The estimated SD is {ratio:.3f} times that of the measured noise"
        if dwell:
            text += f", whose dwell time would have to be {dwell:.3g} µs for them to be equal; "
            text += f"{measured['dwell_us']:g} µs was taken"
        text += "."
    return text


def _figures(values: dict[str, Any]) -> str:
    known = [
        f"{name} is {number(value, 3)}" for name, value in values.items() if value is not None
    ][:_MOST_FIGURES]
    return " and ".join(filter(None, [", ".join(known[:-1]), *known[-1:]]))


def _by_region(describe: Callable[[Region], str]) -> Callable[[Summary], str]:
    def sentences(summary: Summary) -> str:
        regions = list(summary["regions"].items())[:_MOST_REGIONS]
        found = [(name, describe(region)) for name, region in regions]
        places = {"object": "the object", "table": "the table"}
        return " ".join(
            f"In {places.get(name, f'the region {name}')}, {text}." for name, text in found if text
        )

    return sentences


def _snr(region: Region) -> str:
    names = [name for name in region if split_name(name)[0] in ("snr0", "tsnr")]
    return _figures({f"the mean {title_of(n).replace(', ', ' of ')}": region[n] for n in names})


def _fits(region: Region) -> str:
    if len(region.get("echo_times", ())) > 1:
        return "each echo time has its own fit, in the tables below"
    kappa, pnc = (region.get("fits", {}).get(key, {}) for key in ("kappa", "pnc"))
    is_table = "rows" in region  # its SNR may be of either kind
    figures = _figures(
        {
            "the fitted κ" + " (if the SNR is SNR′₀)" * is_table: estimate(kappa, "kappa"),
            "κ from the noise covariance": region.get("kappa_true"),
            "the fitted α" + " (if it is SNR₀)" * is_table: estimate(pnc, "alpha"),
            "the direct α": region.get("alpha_direct"),
            "the fitted ceiling of tSNR, 1/λ,": estimate(kappa or pnc, "inverse_lambda"),
        }
    )
    return figures + "; ranges are 95% intervals" * (" to " in figures)


def _demo(summary: Summary) -> str:
    region = summary["regions"]["object"]
    return (
        f"The validation ratio is {region['validation_ratio']:.2f} ± "
        f"{region['validation_ratio_sd']:.2f} (mean ± SD over the object). It is 1 where the κ "
        "that is fitted to magnitude images equals the true κ of the raw data. "
    ) + _by_region(_fits)(summary)


def _stability(region: Region) -> str:
    names = {"sfnr": "SFNR", "sw_sfnr": "swSFNR", "bg_sfnr": "bgSFNR", "p_sfnr": "pSFNR"}
    show = with_interval if "sfnr_interval" in region else dict.get  # older summaries have none
    figures = _figures({name: show(region, key) for key, name in names.items()})
    return figures + "; ranges are 95% intervals" * (" to " in figures)


def _group(region: Region) -> str:
    names = {"kappa.kappa": "κ", "pnc.alpha": "α", "pnc.inverse_lambda": "1/λ of the PNC model"}
    known = {name: region["group"][key] for key, name in names.items() if key in region["group"]}
    return _figures(
        {
            name: f"{number(each['mean'], 3)} ± {number(each['sd'], 2)} (mean ± SD of {each['n']})"
            for name, each in known.items()
            if each["n"] > 1
        }
    )


def _noise(summary: Summary) -> str:
    noise = summary["noise"]
    figures = {
        "The number of channels": noise["channels"],
        "their mean noise correlation": noise["mean_correlation"],
        "the relative noise bandwidth": noise["bandwidth"],
    }
    return f"{_figures(figures)}."


def _recon(summary: Summary) -> str:
    run = summary["runs"][0]
    return (
        f"The images have {'×'.join(map(str, run['shape']))} voxels, and are in the data's units. "
        "`rawsnr snr` gives SNR units, and tells what limits a run."
    )


def _design(summary: Summary) -> str:
    design = summary["design"]
    angles = ", ".join(f"{angle}°" for angle in design["flip_angles"])
    return (
        f"Scan {design['volumes']} volumes at each of {angles}, and a no-RF run. The expected SD "
        f"of κ in one voxel is {number(design['kappa_sd'], 2)}."
    )


def _montecarlo(summary: Summary) -> str:
    phantom = summary["phantom"]
    return (
        f"In the simulated phantom study, κ has a bias of at most "
        f"{number(phantom['largest_bias_percent'], 2)}% and an SD of at most "
        f"{number(phantom['largest_sd'], 2)}."
    )


_BY_COMMAND: dict[str, Callable[[Summary], str]] = {
    "noise": _noise,
    "recon": _recon,
    "bids": _recon,
    "coil": coil_text.headline,
    "snr": _by_region(_snr),
    **dict.fromkeys(("kappa", "pnc", "fit"), _by_region(_fits)),
    "demo": _demo,
    "weights": _by_region(lambda region: weights_text.finding(region) + task_text.finding(region)),
    "stability": _by_region(_stability),
    "group": _by_region(_group),
    "trend": trend_text.headline,
    "design": _design,
    "montecarlo": _montecarlo,
    "simulate": lambda _: "These data are simulated. The maps are the truth, not measurements.",
}
