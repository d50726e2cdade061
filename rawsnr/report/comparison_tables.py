"""The Monte Carlo figures beside those of Hutton 2012 (doi:10.1371/journal.pone.0052075)."""

from typing import Any

from rawsnr.report.material import Summary, Table, table


def montecarlo(summary: Summary) -> list[Table]:
    cases, phantom = summary["design_search"], summary["phantom"]
    coupling, two = summary["coupling"], summary["two_channels"]

    def known(key: str, highest: int | None = None) -> list[float]:
        values = [case[key] for case in cases if highest in (None, case["highest_snr"])]
        return [value for value in values if value is not None] or [float("nan")]

    def by_range(pick: Any, key: str) -> list[float]:
        return [pick(known(key, highest)) for highest in (600, 300)]

    lowest_kappa = known("lowest_sd_kappa")
    rows: list[list[Any]] = [
        ["Bias of the best 5% of designs, %", max(known("best_bias_percent")), "< 1.2"],
        ["Lowest SD of 1/λ", by_range(min, "lowest_sd_inverse_lambda"), "2.7, 4.5"],
        ["Lowest SD of κ, least and most", [min(lowest_kappa), max(lowest_kappa)], "0.12, 0.15"],
        [
            "Largest SD of 1/λ among the best",
            by_range(max, "best_largest_sd_inverse_lambda"),
            "7.0, 11.3",
        ],
        ["Largest SD of κ among the best", by_range(max, "best_largest_sd_kappa"), "0.45, 0.27"],
        ["Phantom: largest bias of κ, %", phantom["largest_bias_percent"], "< 2.3"],
        ["Phantom: largest SD of κ", phantom["largest_sd"], "< 0.085"],
        [
            "Slope of κ on true and fitted 1/λ",
            [coupling[f"kappa_on_{k}_inverse_lambda"] for k in ("true", "fitted")],
            "0.0025",
        ],
        [
            "Slope of 1/λ on true and fitted κ",
            [coupling[f"inverse_lambda_on_{k}_kappa"] for k in ("true", "fitted")],
            "4.7",
        ],
        ["Two channels: κ²", two["kappa_squared"], "1.33"],
        ["Two channels: 1/λ", two["inverse_lambda"], "100"],
    ]
    note = "Where the design search gives two values, they are for SNR′₀ up to 600 and up to 300."
    return [table("Monte Carlo", ["Figure", "Measured", "Hutton"], rows, (note,))]
