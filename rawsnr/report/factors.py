"""How the numbers came about: each factor with its origin, the runs and the settings."""

from typing import Any

from rawsnr.report.material import Summary, Table, table


def provenance(summary: Summary) -> list[Table]:
    settings = [
        [
            name,
            ", ".join(f"{k} = {v}" for k, v in value.items()) if isinstance(value, dict) else value,
        ]
        for name, value in summary["settings"].items()
        if value not in (None, [], {}) and name != "motion"
    ]
    tables = [
        _factors(summary),
        _runs(summary),
        _assumptions(summary),
        table("Settings", ["", "Value"], settings),
    ]
    return [each for each in tables if each.rows]


def _factors(summary: Summary) -> Table:
    noise: dict[str, Any] = summary["noise"] or {}
    uncertainty = noise["uncertainty"] if noise.get("estimated") else None
    corrected = "corrected" if uncertainty else "not corrected"
    dwell, imaging = noise.get("dwell_us"), noise.get("imaging_dwell_us")
    rows = [
        ["Channels", noise.get("channels"), noise.get("source")],
        ["Noise samples N", noise.get("samples"), "per channel, or voxels of no-RF images"],
        ["Uncertainty of a channel's SD", noise.get("sd_uncertainty"), "from N; a fraction"],
        ["Whitening bias", noise.get("whitening_bias"), f"N / (N − channels); {corrected}"],
        ["Uncertainty of SNR₀", uncertainty, "of the estimate, one standard error; a fraction"],
        ["Noise dwell time (µs)", dwell, noise.get("dwell_origin")],
        ["Imaging dwell time (µs)", imaging, "the scan's header"],
        ["Dwell scaling of Ψ", dwell / imaging if dwell and imaging else None, "their ratio"],
        ["Bandwidth B", noise.get("bandwidth"), noise.get("bandwidth_origin")],
        ["b", noise.get("b"), "from the operator: holds B, ramps, zero filling and averages"],
        ["b, measured", noise.get("b_measured"), "from the images of the no-RF run"],
        ["σ′₀", noise.get("apparent_sd"), "√(mean(M²) / 2n) of the no-RF images"],
    ]
    return table(
        "Noise factors", ["Factor", "Value", "Origin"], [r for r in rows if r[1] is not None]
    )


def _runs(summary: Summary) -> Table:
    columns = {
        "file": "File",
        "series": "Series",
        "shape": "Matrix",
        "voxel_mm": "Voxel (mm)",
        "volumes_used": "Volumes",
        "degrees_of_freedom": "Degrees of freedom",
        "tr_s": "TR (s)",
        "te_ms": "TE (ms)",
        "flip_angle": "Flip (°)",
        "acceleration": "R",
        "multiband": "Bands",
        "b": "b",
        "kernel_from": "Calibration",
    }
    rows = [[run.get(key) for key in columns] for run in summary.get("runs", [])]
    return table("Runs", list(columns.values()), rows)


def _assumptions(summary: Summary) -> Table:
    runs = summary.get("runs", [])
    verdicts = {True: "confirmed", False: "contradicted", None: "cannot tell"}
    rows = [
        [
            f"{run['run']} {run.get('series') or ''}" if len(runs) > 1 else None,
            *(note[key] for key in ("what", "value", "origin")),
            verdicts[note["confirmed"]],
        ]
        for run in runs
        for note in run.get("assumptions", [])
    ]
    return table("Assumptions", ["Run", "What", "Value", "From", "The data"], rows)
