"""A summary as tables of plain rows, with its own keys as columns and its numbers unrounded."""

from typing import Any

from rawsnr.report.material import Summary

Rows = list[dict[str, Any]]

# The table that a command's result gives unless another is asked for. Otherwise it is "regions".
MAIN_TABLE = {
    "noise": "channels",
    "coil": "elements",
    "weights": "methods",
    **dict.fromkeys(("kappa", "demo", "pnc", "fit"), "fits"),
    "group": "subjects",
    "trend": "scans",
    "design": "design",
    "montecarlo": "design_search",
}
# A region's entries that hold one record for each name, and the column for that name.
_NAMED_RECORDS = {"methods": "method", "fits": "model", "subjects": "subject", "group": "quantity"}


def tables_of(summary: Summary) -> dict[str, Rows]:
    """Every table that a summary holds, by name. A row is a dictionary of numbers and texts."""
    tables: dict[str, Rows] = {}
    for name, region in summary["regions"].items():
        place = {"region": name}
        figures = {key: value for key, value in region.items() if key not in _NAMED_RECORDS}
        tables.setdefault("regions", []).append(place | _cells(figures))
        for part in region.get("echo_times") or [region]:
            echo = {"te_ms": part["te_ms"]} if "te_ms" in part else {}
            for key, column in _NAMED_RECORDS.items():
                for label, record in (part.get(key) or {}).items():
                    row = place | echo | {column: label} | _cells(record)
                    tables.setdefault(key, []).append(row)
        for key, value in region.items():
            if _is_records(value):
                tables.setdefault(key, []).extend(place | _cells(record) for record in value)
        if points := _transposed(region.get("points") or {}):
            tables.setdefault("points", []).extend(place | row for row in points)
    for key, value in summary.items():
        if _is_records(value):
            tables[key] = [_cells(item) for item in value]
    if summary["command"] == "noise":
        labels, sds = summary["noise"]["labels"], summary["noise"]["channel_sd"]
        tables["channels"] = [
            {"channel": index, "label": labels[index] if labels else None, "noise_sd": sd}
            for index, sd in enumerate(sds)
        ]
    if summary["command"] == "design":
        tables["design"] = [_cells(summary["design"]) | r for r in _transposed(summary["design"])]
    return tables


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, dict) for v in value)


def _cells(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """A record as one flat row. An interval gives `_low` and `_high`; other series are left out."""
    cells: dict[str, Any] = {}
    for key, value in record.items():
        column = prefix + key
        if isinstance(value, dict):
            cells |= _cells(value, f"{column}_")
        elif key.endswith("interval"):
            stem = column.removesuffix("interval")
            cells[f"{stem}low"], cells[f"{stem}high"] = value or (None, None)
        elif not isinstance(value, list):
            cells[column] = value
        elif value and all(isinstance(item, str) for item in value):
            cells[column] = "; ".join(value)
    return cells


def _transposed(record: dict[str, Any]) -> Rows:
    """A row for each place in the record's lists, which are of one length."""
    columns = {key: value for key, value in record.items() if isinstance(value, list)}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=False)]
