"""What a task's events show of each coil combination: in words, as a table, and for Methods."""

from collections.abc import Iterator
from typing import Any

from rawsnr.models.glm import SIGNIFICANCE
from rawsnr.models.task import NULL_DESIGNS
from rawsnr.report.material import Summary, Table, table

_NOTABLE_RATE = 2 * SIGNIFICANCE


def finding(region: dict[str, Any]) -> str:
    """Sentences on a region's activation, each after a full stop. Empty without events."""
    rows = {name: row for name, row in region["methods"].items() if row.get("t") is not None}
    if not rows:
        return ""
    text = ". The task's mean t is " + _range(rows, "t", ".2f")
    rows = {name: row for name, row in rows.items() if row["false_positive_rate"] is not None}
    if rows:
        text += f". Where {SIGNIFICANCE:.0%} is expected, the false-positive rate is " + _range(
            rows, "false_positive_rate", ".1%"
        )
    if inflated := [name for name in rows if rows[name]["false_positive_rate"] > _NOTABLE_RATE]:
        text += f", so t may be too high with {', '.join(inflated)}"
    return text + ". Unlike t, tSNR and the thermal share count the task's response as noise"


def _range(rows: dict[str, dict[str, Any]], key: str, form: str) -> str:
    """A figure's lowest and highest value among the methods, with their names."""
    names = sorted(rows, key=lambda name: rows[name][key])
    ends = [f"{rows[name][key]:{form}} with {name}" for name in (names[0], names[-1])]
    return ends[0] if len(names) == 1 else f"between {ends[0]} and {ends[1]}"


def tables(summary: Summary) -> list[Table]:
    """A table for each region, if events were given."""
    if "task" not in summary:
        return []
    columns = ["Method", "Effect (%)", "Mean t", "False positives"]
    notes = (
        f"False positives are the share of voxels at two-sided p < {SIGNIFICANCE} for designs that "
        "are unrelated to the task.",
        "Means are over the whole region. Give the area that should respond as a --mask, chosen "
        "without these t maps.",
    )
    keys = "effect", "t", "false_positive_rate"
    return [
        table(
            f"Activation in {name}",
            columns,
            [[method, *map(row.get, keys)] for method, row in region["methods"].items()],
            notes,
        )
        for name, region in summary["regions"].items()
    ]


def methods(summary: Summary) -> Iterator[str]:
    """The sentences for Methods."""
    if task := summary.get("task"):
        tested = "all events" if task["condition"] is None else f"the {task['condition']} events"
        others = ", the other conditions" * bool(task["other_conditions"])
        yield (
            f"The response to {tested} was estimated on the held-out series by a general linear "
            "model with the canonical double-gamma haemodynamic response at each slice's time of "
            f"acquisition{others}, the trend and any confounds. Serial correlation was modelled as "
            "ARMA(1,1) by restricted likelihood. The false-positive rate is the share of voxels at "
            f"two-sided p < {SIGNIFICANCE} for {NULL_DESIGNS} random designs, each added to that "
            "model."
        )
