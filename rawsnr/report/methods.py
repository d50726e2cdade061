"""The Methods paragraph. It names no file, and only steps that the summary records."""

from collections.abc import Callable, Iterator
from typing import Any

from rawsnr.digits import number, with_interval
from rawsnr.report import task_text
from rawsnr.report.material import Summary
from rawsnr.report.recon_methods import reconstruction
from rawsnr.scan.facts import USER

_HUTTON, _TRIANTAFYLLOU = "Hutton et al. 2012", "Triantafyllou et al. 2016"
_IMAGES_ONLY = ("recon", "bids")
_FACTS = {
    "tr": "The time per volume ({:g} s)",
    "te": "The echo time ({:g} ms)",
    "flip_angle": "The flip angle ({:g}°)",
    "phase_encoding": "The phase-encoding direction ({})",
    "fov_shift": "The shift between bands (1/{} of the field of view)",
    "pulseq_signs": "The sense of the sequence's axes on the scanner's ({})",
}


def methods(summary: Summary) -> str:
    command, runs = summary["command"], summary.get("runs", [])
    simulated = command in ("demo", "simulate", "montecarlo", "design")
    opening = "Simulations were run" if simulated else "Data were processed"
    sentences = [f"{opening} with rawsnr {summary['rawsnr']}."]
    if runs:
        sentences += _for_each_run(runs, lambda run: reconstruction(summary, run))
        sentences += _for_each_run(runs, _stated)
    if command not in _IMAGES_ONLY or (summary["noise"] or {}).get("estimated"):
        sentences += _noise(summary)
    if runs:
        sentences += _for_each_run(runs, lambda run: _time(summary, run))
    return " ".join([*sentences, *_ANALYSES.get(command, lambda _: ())(summary)])


def _for_each_run(
    runs: list[dict[str, Any]], describe: Callable[[dict[str, Any]], Iterator[str]]
) -> Iterator[str]:
    """A sentence that holds for only some of the runs names them."""
    several = runs[-1]["run"] > 1
    holders: dict[str, list[str]] = {}
    places: dict[str, int] = {}
    for run in runs:
        label = f"{'run ' + str(run['run']) if several else ''} {run.get('series') or ''}".strip()
        for place, sentence in enumerate(describe(run)):
            places.setdefault(sentence, place)
            holders.setdefault(sentence, []).append(label)
    for sentence, labels in sorted(holders.items(), key=lambda item: places[item[0]]):
        yield f"{sentence}." if len(labels) == len(runs) else f"{sentence} ({', '.join(labels)})."


def _stated(run: dict[str, Any]) -> Iterator[str]:
    for note in run.get("assumptions", ()):
        if note["origin"] == USER and note["what"] in _FACTS:
            checked = ", and agreed with the data" * bool(note["confirmed"])
            yield f"{_FACTS[note['what']].format(note['value'])} was stated by the user{checked}"


def _noise(summary: Summary) -> Iterator[str]:
    if not (noise := summary["noise"]):
        return
    if noise["bandwidth"] is None:
        yield "The noise floor was measured on images acquired without RF excitation."
        return
    sources = {run.get("noise_source") for run in summary.get("runs", [])}
    how = f"estimated from {noise['samples']} noise samples per channel"
    how = "estimated for each run" if len(sources) > 1 else how if noise["samples"] else "given"
    if noise.get("estimated"):
        how = (
            "estimated from the image lines themselves, in the parts of position and k-space that "
            f"held no signal (standard error of SNR₀ {noise['uncertainty']:.1%})"
        )
    bandwidth = f"The receiver's relative noise bandwidth was {number(noise['bandwidth'], 3)}"
    yield f"The channels' noise covariance was {how}."
    yield f"{bandwidth}{' in the first run' * (len(sources) > 1)}."


def _time(summary: Summary, run: dict[str, Any]) -> Iterator[str]:
    settings, used = summary["settings"], run["volumes_used"]
    if "largest_shift_mm" in run:
        yield "Volumes were realigned rigidly, by Fourier shifts that keep the noise level"
    if summary["command"] in _IMAGES_ONLY:
        if settings.get("discard"):
            yield f"The first {settings['discard']} volumes were discarded"
        return
    if used < run["volumes"]:
        causes = {
            "discarded at the start": settings.get("discard"),
            "before the steady state": len(run.get("unsteady_volumes", ())),
            "without signal": len(run.get("no_rf_volumes", ())),
        }
        left_out = ", ".join(f"{count} {cause}" for cause, count in causes.items() if count)
        yield f"Of {run['volumes']} volumes, these were left out: {left_out}"
    if run["degrees_of_freedom"] >= 3:
        # The demo records its simulation in place of the settings, and runs with the default.
        removed = [f"a polynomial of degree {settings.get('detrend', 2)}"]
        removed += ["the given confounds"] * bool(settings.get("confounds"))
        removed += ["the motion parameters"] * ("largest_shift_mm" in run)
        yield (
            f"The SD over time was taken from {used} volumes after regressing out "
            f"{' and '.join(removed)}, with {run['degrees_of_freedom']} degrees of freedom"
        )


def _has(summary: Summary, stem: str) -> bool:
    return any(key.startswith(stem) for region in summary["regions"].values() for key in region)


def _snr(summary: Summary) -> Iterator[str]:
    if _has(summary, "snr0") and "b" in summary["runs"][0]:
        yield (
            "SNR₀ is the signal, corrected for magnitude bias, over the SD of the real part of the "
            "thermal noise (Kellman and McVeigh 2005), which was propagated through the "
            "reconstruction."
        )
    if _has(summary, "tsnr"):
        yield "tSNR is the temporal mean over the SD over time."
    if _has(summary, "snr0_apparent"):
        yield f"The apparent SNR′₀ and the factor κ are defined as by {_HUTTON}."
    if _has(summary, "gfactor") and not summary.get("gfactors"):
        source = " (Breuer et al. 2009)" * (summary["settings"].get("unfold") != "sense")
        yield f"The g-factor was computed from the unfolding weights{source}."
    if count := summary["settings"].get("replicas"):
        yield f"SNR₀ was also mapped with {count} pseudo-replicas (Robson et al. 2008)."


def _coil(summary: Summary) -> Iterator[str]:
    yield from _snr(summary)
    yield (
        "In each slice, the centre and the periphery were the voxels whose distance from the "
        "object's edge was over two thirds, and under one third, of the largest."
    )
    if len(summary["elements"]) > 1:
        yield (
            "Each element's SNR₀ was mapped against its own noise. Its signal, noise level and "
            "noise correlations were checked against those of the other elements."
        )
    if comparison := summary.get("comparison"):
        yield "SNR₀ was divided by that of a baseline scan, interpolated linearly to these voxels."
        if comparison["elements_compared"]:
            yield "Each element's change since then was taken relative to the others' median."
    if rows := summary.get("gfactors"):
        yield (
            "The g-factor of unregularised SENSE (Pruessmann et al. 1999) was predicted from "
            "ESPIRiT sensitivities (Uecker et al. 2014), with only the object's voxels aliasing."
        )
        if shift := next((row["fov_shift"] for row in rows if row["fov_shift"]), None):
            moved = f"shifted by 1/{shift} of the field of view" if shift > 1 else "not shifted"
            yield f"For multiband, the bands were spread evenly over the slices, and {moved}."


def _kappa(summary: Summary) -> Iterator[str]:
    yield from _snr(summary)
    settings = summary["settings"]
    how = "by least squares on relative residuals, with λ² free in sign"
    if settings.get("paper_fit"):
        how = "by unweighted least squares with λ² ≥ 0"
    elif settings.get("low_snr"):
        how = "to the variance of the squared magnitude, which allows for the noise floor"
    elif settings.get("pool_lambda"):
        how = "by weighted least squares on the variance"
    pooled = ", with one λ for each region" * bool(settings.get("pool_lambda"))
    yield (
        f"The model tSNR = SNR′₀ / √(κ² + λ²SNR′₀²) was fitted across {len(summary['runs'])} runs "
        f"in each voxel, {how}{pooled}. Regions were fitted by least squares on tSNR, with λ² ≥ 0."
    )


def _pnc(summary: Summary) -> Iterator[str]:
    yield from _snr(summary)
    settings = summary["settings"]
    if any(region.get("fits") for region in summary["regions"].values()):
        yield "The model tSNR = SNR₀ / √(1 + α + λ²SNR₀²) was fitted to each region."
    form = "" if settings.get("circular") else " and pseudo-covariance"
    origin = "fitted" if settings.get("lambda") is None else "given"
    yield (
        f"Following {_TRIANTAFYLLOU}, α was computed from each voxel's channel covariance{form} "
        f"over time, with the {origin} λ."
    )


def _weights(summary: Summary) -> Iterator[str]:
    has_test_run = summary["settings"].get("test")
    yield "Coil combinations were compared by their tSNR on " + (
        "a second run, with the weights and any unfolding of the first."
        if has_test_run
        else "volumes left out of the fit of their weights, in "
        f"{summary['folds']} contiguous blocks."
    )
    if percent := summary["settings"].get("response"):
        when = "of the second run" if has_test_run else "before the weights were fitted"
        yield (
            f"The response kept was measured by adding a {percent:g}% probe to the channel images "
            f"{when}. Ratios of tSNR have paired 95% intervals, from a "
            "jackknife over stretches of time."
        )
    yield from task_text.methods(summary)


def _stability(summary: Summary) -> Iterator[str]:
    yield "A region's SFNR is its mean signal over the root of its mean variance over time."
    if len(summary["runs"]) > 1:
        corrected = any(each.get("method") == "low-snr" for each in summary["regions"].values())
        yield (
            "The variance was split into a signal-weighted and a background part with two flip "
            f"angles (Greve et al. 2011){', after correcting for the noise floor' * corrected}."
        )
    if isfnr := with_interval(summary, "isfnr"):
        yield f"The scanner's instability was taken from an iSFNR of {isfnr}."
    yield "The 95% intervals of SFNRs hold the sampling error of the variances over time."
    width = summary["fbirn"]["region_width"]
    yield (
        f"The fBIRN measures (Friedman and Glover 2006) are of {width}×{width} voxels in the "
        "middle slice."
    )


def _says(text: str) -> Callable[[Summary], Iterator[str]]:
    return lambda summary: iter([text.format_map(summary["settings"])])


_ANALYSES: dict[str, Callable[[Summary], Any]] = {
    "snr": _snr,
    "coil": _coil,
    "kappa": _kappa,
    "demo": _kappa,
    "pnc": _pnc,
    "weights": _weights,
    "stability": _stability,
    "fit": _says(
        f"The Krüger–Glover model and its extensions by κ ({_HUTTON}) and by α ({_TRIANTAFYLLOU}) "
        "were fitted to tSNR against SNR by least squares, with λ² ≥ 0."
    ),
    "group": _says("Each subject's estimates were summarised by their unweighted mean and SD."),
    "trend": _says("The figures of repeated scans were compared with their median."),
    "montecarlo": _says(
        f"The Monte Carlo study of {_HUTTON} was repeated with {{designs}} random designs in each "
        "case and {fits} noisy fits of each design."
    ),
    "design": _says(f"Flip angles were chosen for a fit of the κ model of {_HUTTON}."),
    "simulate": _says("Raw k-space of {channels} channels was generated with a known truth."),
}
