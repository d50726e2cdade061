"""The main figures of each command, as the terminal and the report show them."""

from collections.abc import Callable
from typing import Any

from rawsnr.digits import number
from rawsnr.report import (
    coil_text,
    comparison_tables,
    stability_tables,
    task_text,
    trend_text,
    weights_text,
)
from rawsnr.report.material import Summary, Table, table
from rawsnr.report.quantities import QUANTITIES, split_name, title_of

_MODELS = {"kg": "KG", "kg_snr0": "KG", "kappa": "κ", "pnc": "PNC"}
_AXES = {"snr0_apparent": "SNR′₀", "snr0": "SNR₀", "snr": "SNR"}
_MOST_COLUMNS = 4


def main_tables(summary: Summary) -> list[Table]:
    tables = [each for make in _BY_COMMAND[summary["command"]] for each in make(summary)]
    return [each for each in tables if each.rows and each.columns]


def model_name(key: str, fit: dict[str, Any]) -> str:
    axis = _AXES.get(fit.get("snr", ""))
    return f"{_MODELS[key]} on {axis}" if axis and axis != "SNR" else _MODELS[key]


def _means(summary: Summary) -> list[Table]:
    regions = summary["regions"]
    # A mean over the voxels where λ² is positive would overstate λ; the fits give it.
    names = [
        name
        for name in next(iter(regions.values()))
        if split_name(name)[0] not in (None, "lambda")
        and (name in QUANTITIES or "-" in split_name(name)[1])
    ]
    rows = [["Voxels", *(region["voxels"] for region in regions.values())]]
    rows += [[title_of(n), *(region.get(n) for region in regions.values())] for n in names]
    return [_oriented("Means by region", list(regions), rows)]


def _oriented(title: str, regions: list[str], rows: list[list[Any]]) -> Table:
    """Quantities down and regions across, unless there are many regions."""
    if len(regions) <= _MOST_COLUMNS:
        return table(title, ["", *regions], rows)
    across = [[name, *(row[index] for row in rows)] for index, name in enumerate(regions, 1)]
    return table(title, ["Region", *(row[0] for row in rows)], across)


def estimate(fit: dict[str, Any], key: str) -> str | None:
    if key not in fit:
        return None
    if fit[key] is None:
        return "not identified"
    low, high = fit[f"{key}_interval"] or (None, None)
    if low is None:
        return number(fit[key])
    return f"{number(fit[key])} ({number(low, 3)} to {'∞' if high is None else number(high, 3)})"


def _fits(summary: Summary) -> list[Table]:
    tables = []
    for name, region in summary["regions"].items():
        for each in region.get("echo_times") or [region]:
            fits = each.get("fits", {})
            rows = [
                [
                    model_name(key, fit),
                    *(estimate(fit, p) for p in ("inverse_lambda", "kappa", "alpha")),
                    fit["sse"],
                    fit["aic"],
                ]
                for key, fit in fits.items()
            ]
            notes = dict.fromkeys(note for fit in fits.values() for note in fit["notes"])
            echo = f" at TE {number(each['te_ms'])} ms" if "te_ms" in each else ""
            title = f"Model fits of {name}{echo}, with 95% intervals"
            tables.append(
                table(title, ["Model", "1/λ", "κ", "α", "SSE", "AIC"], rows, tuple(notes))
            )
    return tables


def _validation(summary: Summary) -> list[Table]:
    rows = [
        [
            name,
            f"{number(region['validation_ratio'])} ± {number(region['validation_ratio_sd'], 2)}",
            region.get("validation_ratio_median"),
            region.get("kappa_thermal"),
            region.get("kappa_physiological"),
        ]
        for name, region in summary["regions"].items()
        if "validation_ratio" in region
    ]
    columns = ["Region", "Validation ratio ± SD", "Median", "Thermal κ", "Physiological √(1 + α)"]
    tables = [table("The fitted κ against the true one", columns, rows)]
    if truth := summary.get("truth"):
        rows = [
            ["RMS error of the true κ, %", 100 * truth["kappa_true_rms_error"]],
            ["Median SNR₀ over the simulated one", truth["snr0_median_ratio"]],
        ]
        tables.append(table("Against the simulator", ["", "Value"], rows))
    return tables


def _direct_alpha(summary: Summary) -> list[Table]:
    rows, direct = [], []
    for name, region in summary["regions"].items():
        points, by_te = region["points"], region.get("echo_time_fit", {})
        direct.append([name, region["alpha_direct"], by_te.get("c1_delta_r2star"), by_te.get("c2")])
        for index, run in enumerate(summary["runs"]):
            label = f"run-{run['run']}" + (f"_{run['series']}" if run["series"] else "")
            measured = [region[f"{key}_{label}"] for key in ("snr0", "tsnr", "tsnr_predicted")]
            rows.append(
                [name, label, *measured, points["lambda"][index], points["alpha_direct"][index]]
            )
    return [
        table("α from the covariances", ["Region", "Direct α", "c₁ΔR₂* (1/s)", "c₂"], direct),
        table(
            "Means by run",
            ["Region", "Run", "SNR₀", "tSNR", "Predicted", "λ used", "Direct α"],
            rows,
        ),
    ]


def _noise(summary: Summary) -> list[Table]:
    noise = summary["noise"]
    sd = noise["channel_sd"]
    rows = [
        ["Channels", noise["channels"]],
        ["Samples per channel", noise["samples"]],
        ["Dwell time (µs)", noise["dwell_us"]],
        ["Bandwidth B", noise["bandwidth"]],
        ["Lowest and highest channel SD", [min(sd), max(sd)]],
        ["Mean and largest correlation", [noise["mean_correlation"], noise["max_correlation"]]],
        ["Dead channels", noise["dead_channels"]],
        ["Lines with spikes", noise["spiking_lines"]],
        ["Interference (kHz)", noise["interference_khz"][:8]],
    ]
    if noise["b"]:
        rows.append(["b derived and measured", [noise["b"], noise["b_measured"]]])
    return [table("Thermal noise", ["", "Value"], rows)]


def _methods(summary: Summary) -> list[Table]:
    regions = summary["regions"].items()
    return [*(weights_text.comparison(*region) for region in regions), *task_text.tables(summary)]


def _group(summary: Summary) -> list[Table]:
    symbols = {"inverse_lambda": "1/λ", "kappa": "κ", "alpha": "α", "sse": "SSE"}
    symbols |= {"kappa_true": "κ true", "validation_ratio": "Ratio", "alpha_direct": "Direct α"}
    models = _MODELS | {"kg_snr0": "KG on SNR₀"}
    tables = []
    for name, region in summary["regions"].items():
        group = region.get("group", {})
        for model in dict.fromkeys(key.rpartition(".")[0] for key in group):
            keys = [key for key in group if key.rpartition(".")[0] == model]
            rows = [[who, *(own[key] for key in keys)] for who, own in region["subjects"].items()]
            spread = [f"{number(group[k]['mean'])} ± {number(group[k]['sd'], 2)}" for k in keys]
            title = f"Subjects in {name}: " + (
                f"model {models[model]}" if model else "from raw data"
            )
            columns = ["Subject", *(symbols[key.rpartition(".")[2]] for key in keys)]
            tables.append(table(title, columns, [*rows, ["Mean ± SD", *spread]]))
    return tables


def _design(summary: Summary) -> list[Table]:
    design = summary["design"]
    runs = zip(design["flip_angles"], design["snr0_apparent"], design["tsnr"], strict=True)
    rows = [
        ["Volumes per run", design["volumes"]],
        ["Minutes in all", design["minutes"]],
        ["SD of κ", design["kappa_sd"]],
        ["SD of 1/λ", design["inverse_lambda_sd"]],
    ]
    note = "Add a no-RF run. A region's mean is more precise than one voxel."
    return [
        table("Runs to scan", ["Flip angle (°)", "SNR′₀", "tSNR"], [list(run) for run in runs]),
        table("Expected in one voxel", ["", "Value"], rows, (note,)),
    ]


def _raw_files(summary: Summary) -> list[Table]:
    rows = [list(item) for item in summary["raw_files"].items()]
    return [table("Raw files", ["File", "Flip angle (°)"], rows)]


_BY_COMMAND: dict[str, list[Callable[[Summary], list[Table]]]] = {
    "noise": [_noise],
    "bids": [_means],
    "recon": [_means],
    "snr": [_means],
    "coil": [_means, coil_text.tables],
    "kappa": [_validation, _fits, _means],
    "demo": [_validation, _fits, _means],
    "pnc": [_fits, _direct_alpha],
    "weights": [_methods],
    "stability": [stability_tables.stability],
    "trend": [trend_text.tables],
    "fit": [_fits, _group],
    "group": [_group],
    "montecarlo": [comparison_tables.montecarlo],
    "design": [_design],
    "simulate": [_raw_files, _means],
}
