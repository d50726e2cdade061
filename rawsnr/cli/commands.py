"""The commands. Each is a workflow, which is imported only when it is called."""

from inspect import Parameter
from pathlib import Path
from typing import Any, NamedTuple


class Command(NamedTuple):
    function: str  # in the workflow module of the command's name
    summary: str
    output: Any = Parameter.empty  # the default of -o


PANELS = {
    "One scan": {
        "info": Command(
            "describe_scan", "Show what a raw file holds, and whether it is supported."
        ),
        "noise": Command("estimate_noise", "Measure the channels' noise covariance and spectrum."),
        "recon": Command("reconstruct", "Reconstruct the image series."),
        "bids": Command("export_bids", "Reconstruct a run into a BIDS dataset."),
        "snr": Command("measure_snr", "Map SNR₀ in true SNR units, with SNR′₀, κ and tSNR."),
        "coil": Command("check_coil", "Find a coil's faulty elements, and compare its SNR₀."),
    },
    "Time series": {
        "kappa": Command(
            "fit_kappa", "Fit κ and λ over flip angles, and check κ against the true one."
        ),
        "pnc": Command("analyze_pnc", "Measure α, the noise that the Krüger-Glover model misses."),
        "weights": Command("compare_weights", "Compare coil combinations by their held-out tSNR."),
        "stability": Command(
            "measure_stability",
            "Measure scanner stability: SFNR, its parts, and the fBIRN measures.",
        ),
    },
    "Tables and summaries": {
        "fit": Command("fit_models", "Fit the KG, κ and PNC models to a table.", None),
        "group": Command(
            "summarize_group", "Tabulate several subjects' fits, with mean ± SD.", None
        ),
        "trend": Command("summarize_trend", "Follow stability or a coil over time.", None),
    },
    "Planning and simulation": {
        "demo": Command(
            "run_demo", "Simulate Hutton's phantom study, and run kappa on it.", Path("demo")
        ),
        "design": Command("design_study", "Choose flip angles for a κ study.", None),
        "montecarlo": Command("run_montecarlo", "Repeat the simulations of Hutton's paper.", None),
        "simulate": Command("simulate", "Write a raw study with a known truth."),
    },
}
