"""The scanner, coil and protocol of a run, and how those of two results differ."""

from typing import Any

import numpy as np

from rawsnr.digits import number
from rawsnr.study.run import Run

# What changes SNR₀ or SFNR without any change in the coil: the summary's key, and its name.
_PROTOCOL = {
    "field_t": "field strength (T)",
    "voxel_mm": "voxel size (mm)",
    "shape": "matrix",
    "tr_s": "time per volume (s)",
    "tr_ms": "TR (ms)",
    "te_ms": "TE (ms)",
    "flip_angle": "flip angle (°)",
    "dwell_us": "dwell time (µs)",
    "averages": "number of averages",
    "acceleration": "acceleration",
    "multiband": "multiband factor",
    "phase_coverage": "share of k-space",
    "epi": "use of EPI",
    "three_d": "use of 3D encoding",
    "filter": "filter",
}
_SAME_WITHIN = 0.01


def describe_setup(run: Run) -> dict[str, Any]:
    """The summary's `scanner`, `coil`, `field_t` and `tr_ms`; None for what the file lacks."""
    scan = run.series.scan
    # A label is "coil:copy:element" or "coil:element".
    coils = sorted({label.partition(":")[0] for label in scan.channel_labels if ":" in label})
    return {
        "scanner": scan.header.system or None,
        "coil": " + ".join(coils) or None,
        "field_t": scan.header.field_t,
        "tr_ms": scan.header.tr_ms,
    }


def protocol_of(summary: dict[str, Any]) -> dict[str, Any]:
    """What a summary states of its first run's protocol, by the names that a reader sees."""
    stated = summary | _first_run(summary)
    stated["filter"] = (summary.get("settings") or {}).get("filter") or "none"
    if stated.get("tr_ms") and not stated.get("epi"):
        stated["tr_s"] = None  # it would only repeat the TR, and one volume has none
    return {name: stated[key] for key, name in _PROTOCOL.items() if stated.get(key) is not None}


def coil_of(summary: dict[str, Any]) -> dict[str, Any]:
    """What a summary states of its coil, in the form of `protocol_of`."""
    labels = (summary.get("noise") or {}).get("labels") or ()
    stated = {
        "coil": summary.get("coil"),
        "number of channels": _first_run(summary).get("channels"),
        "choice of elements": " ".join(sorted(str(x).rpartition(":")[2] for x in labels)),
    }
    return {name: value for name, value in stated.items() if value}


def differences(stated: dict[str, Any], reference: dict[str, Any]) -> list[str]:
    """A clause for each thing that both state, and state differently."""
    clauses = {
        name: f"the {name} is {_shown(value)}, not {_shown(reference[name])}"
        for name, value in stated.items()
        if name in reference and not is_same(value, reference[name])
    }
    if clauses.pop("choice of elements", None) and not clauses:
        return ["other elements were selected"]
    return list(clauses.values())


def is_same(first: Any, second: Any) -> bool:
    """Whether two stated values agree: texts exactly, and numbers to 1%."""
    try:
        return bool(np.allclose(first, second, rtol=_SAME_WITHIN, atol=0))
    except (TypeError, ValueError):
        return bool(first == second)


def _first_run(summary: dict[str, Any]) -> dict[str, Any]:
    runs = summary.get("runs")
    return runs[0] if isinstance(runs, list) and runs and isinstance(runs[0], dict) else {}


def _shown(value: Any) -> str:
    return "×".join(map(number, value)) if isinstance(value, list) else number(value)
