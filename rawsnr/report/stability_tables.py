"""The tables of `stability`."""

from rawsnr.digits import interval_text, rounded, with_interval
from rawsnr.report.material import Summary, Table, table

MEASURES = {
    "sfnr": "SFNR",
    "sw_sfnr": "swSFNR",
    "bg_sfnr": "bgSFNR",
    "fbirn.signal": "Signal",
    "fbirn.snr": "fBIRN SNR",
    "fbirn.sfnr": "fBIRN SFNR",
    "fbirn.percent_fluctuation": "Fluctuation (%)",
    "fbirn.drift": "Drift (%)",
    "fbirn.drift_fit": "Fitted drift (%)",
    "fbirn.rdc": "RDC (voxels)",
    "fbirn.fwhm_mm": "FWHM by axis (mm)",
    "fbirn.ghost_ratio": "Ghost ratio",
    "fbirn.ghost_ratio_above_floor": "Ghost ratio above the noise floor",
    "fbirn.spiking_volumes": "Spiking volumes",
}
RANGES = "Ranges are 95% intervals. More volumes narrow them."
_EXACT_ISFNR = "The iSFNR has no interval, so these ranges take it as exact."


def stability(summary: Summary) -> list[Table]:
    regions, normal = summary["regions"], summary["normative_sfnr"]
    sfnr, background, parts = [], [], []
    for name, each in regions.items():
        greve = each["greve"]["sw_sfnr"] if each.get("method") == "low-snr" else None
        total, weighted, rest = (with_interval(each, k) for k in ("sfnr", "sw_sfnr", "bg_sfnr"))
        sfnr.append([name, each["voxels"], total, weighted, greve and rounded(greve, 2), rest])
        if "thermal_variance" in each or "kappa" in each:
            background.append([name, each.get("background_over_thermal"), each.get("kappa")])
        if each.get("p_sfnr"):
            limits = each.get("variance_percent_interval", {})
            shares = [interval_text(v, limits.get(k)) for k, v in each["variance_percent"].items()]
            extra_time = with_interval(each, "extra_scan_time_percent")
            parts.append([name, with_interval(each, "p_sfnr"), *shares, extra_time])
    notes = [f"A phantom's swSFNR is the scanner's iSFNR; Greve's was {normal['instability']:.0f}."]
    if any(each.get("method") == "low-snr" for each in regions.values()):
        notes.append("The noise floor is known, so swSFNR and bgSFNR are corrected for it.")
    usual = ", and ".join(
        f"{normal[key]:.0f} in {key.replace('_', ' ')} "
        f"({100 * (normal[key] / normal['instability']) ** 2:.1f}% more time)"
        for key in ("white_matter", "cortex")
    )
    fbirn = [[label, summary["fbirn"][key[6:]]] for key, label in MEASURES.items() if "." in key]
    return [
        table(
            "Signal to fluctuation noise",
            ["Region", "Voxels", "SFNR", "swSFNR", "swSFNR, uncorrected", "bgSFNR"],
            sfnr,
            (RANGES, *(notes if len(summary["runs"]) > 1 else ())),
        ),
        table("Background variance", ["Region", "Over the thermal variance", "κ"], background),
        table(
            f"Parts of the variance in %, with an iSFNR of {with_interval(summary, 'isfnr')}",
            ["Region", "pSFNR", "Physiological", "Instability", "Background", "Extra scan time"],
            parts,
            (f"Greve's pSFNR was {usual}.", *[_EXACT_ISFNR] * (not summary.get("isfnr_interval"))),
        ),
        table("fBIRN measures and artefacts", ["", "Value"], fbirn),
    ]
