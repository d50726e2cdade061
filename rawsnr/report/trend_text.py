"""The opening sentences and the table of `trend`."""

from typing import Any

from rawsnr.digits import interval_text, number
from rawsnr.report.material import Summary, Table, table
from rawsnr.report.stability_tables import MEASURES, RANGES

FIGURES = MEASURES | {
    "snr0": "SNR₀",
    "centre.snr0": "SNR₀, centre",
    "periphery.snr0": "SNR₀, periphery",
}
ELEMENT_FIGURES = {"snr0_change": "SNR₀", "noise_sd_change": "noise SD"}
ELEMENT_FIGURES |= {"largest_correlation_change": "correlation"}
_STABILITY_COLUMNS = ("sfnr", "sw_sfnr", "fbirn.snr", "fbirn.percent_fluctuation", "fbirn.rdc")
_MOST_ELEMENTS = 4


def headline(summary: Summary) -> str:
    """The main figure's range, the scans and elements that are marked, and the odd ones out."""
    scans, main = summary["scans"], "snr0" if summary.get("of") == "coil" else "sfnr"
    values = [scan["values"][main] for scan in scans if scan["values"][main] is not None]
    sentences = []
    if values:
        low, high = number(min(values), 3), number(max(values), 3)
        sentences.append(f"{FIGURES[main]} ranges from {low} to {high}.")
    marked = [scan["name"] for scan in scans if scan["outliers"] or scan.get("marked_elements")]
    sentences.append(
        f"Outliers are marked in {', '.join(marked)}." if marked else "No scan is marked."
    )
    with_elements = [scan for scan in scans if scan.get("marked_elements")]
    sentences += [f"In {scan['name']}, {_marked_elements(scan)}." for scan in with_elements[-3:]]
    if others := [scan["name"] for scan in scans if scan.get("differences")]:
        sentences.append(f"The coil or protocol differs from the rest in {', '.join(others)}.")
    return " ".join(sentences)


def element_name(channel: int, element: dict[str, Any]) -> str:
    """An element's number and, if it has one, its label."""
    return f"channel {channel}" + (f" ({element['label']})" if element["label"] else "")


def _marked_elements(scan: dict[str, Any]) -> str:
    clauses, marked = [], scan.get("marked_elements", [])
    for channel in marked[:_MOST_ELEMENTS]:
        element = scan["elements"][channel]
        figures = " and ".join(ELEMENT_FIGURES[key] for key in element["outliers"])
        states = [f"is {element['status']}"] * (element["status"] != "ok")
        states += [f"left its usual {figures}"] * bool(figures)
        clauses.append(f"{element_name(channel, element)} {' and '.join(states)}")
    if len(marked) > _MOST_ELEMENTS:
        clauses.append(f"{len(marked) - _MOST_ELEMENTS} more are marked")
    return "; ".join(clauses)


def tables(summary: Summary) -> list[Table]:
    """A row for each scan, with its figures and what is marked in it."""
    scans, is_coil = summary["scans"], summary.get("of") == "coil"
    keys = list(scans[0]["values"] if is_coil else _STABILITY_COLUMNS)
    rows = [
        [
            scan["name"],
            scan["date"],
            *(
                interval_text(scan["values"][key], scan.get("intervals", {}).get(key))
                for key in keys
            ),
            "; ".join(FIGURES[key] for key in scan["outliers"]) or None,
            _marked_elements(scan) or None,
            "; ".join(scan.get("differences", ())) or None,
        ]
        for scan in scans
    ]
    columns = ["Scan", "Date", *(FIGURES[key] for key in keys), "Outliers", "Elements", "Setup"]
    if is_coil:
        return [table("The coil over time", columns, rows)]
    return [table("Stability over time", columns, rows, (RANGES,))]
