"""The tables of `stability` and `trend`."""

from rawsnr.report.material import Summary, Table, number, table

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


def stability(summary: Summary) -> list[Table]:
    regions, normal = summary["regions"], summary["normative_sfnr"]
    sfnr, background, parts = [], [], []
    for name, each in regions.items():
        greve = each["greve"]["sw_sfnr"] if each.get("method") == "low-snr" else None
        sfnr.append([name, each["voxels"], each["sfnr"], each["sw_sfnr"], greve, each["bg_sfnr"]])
        if "thermal_variance" in each or "kappa" in each:
            background.append([name, each.get("background_over_thermal"), each.get("kappa")])
        if each.get("p_sfnr"):
            shares = each["variance_percent"].values()
            parts.append([name, each["p_sfnr"], *shares, each["extra_scan_time_percent"]])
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
            tuple(notes) if len(summary["runs"]) > 1 else (),
        ),
        table("Background variance", ["Region", "Over the thermal variance", "κ"], background),
        table(
            f"Parts of the variance in %, with an iSFNR of {number(summary['isfnr'])}",
            ["Region", "pSFNR", "Physiological", "Instability", "Background", "Extra scan time"],
            parts,
            (f"Greve's pSFNR was {usual}.",),
        ),
        table("fBIRN measures and artefacts", ["", "Value"], fbirn),
    ]


def trend(summary: Summary) -> list[Table]:
    scans = summary["scans"]
    keys = ["sfnr", "sw_sfnr", "fbirn.snr", "fbirn.percent_fluctuation", "fbirn.rdc"]
    rows = [
        [
            scan["name"],
            scan["date"],
            *(scan["values"][key] for key in keys),
            ", ".join(MEASURES[key] for key in scan["outliers"]) or None,
        ]
        for scan in scans
    ]
    columns = ["Scan", "Date", *(MEASURES[key] for key in keys), "Outliers"]
    return [table("Stability over time", columns, rows)]
