"""The opening sentences and the tables of `coil`."""

from rawsnr.digits import number
from rawsnr.report.material import Summary, Table, table

_ELEMENT_COLUMNS = {
    "label": "Label",
    "status": "Status",
    "snr0": "SNR₀",
    "noise_sd": "Noise SD",
    "largest_correlation": "Largest correlation",
    "snr0_change": "SNR₀ change",
    "noise_sd_change": "Noise change",
}


def headline(summary: Summary) -> str:
    """Pass or fail with the reason, then SNR₀ and its comparison with the baseline."""
    verdict, regions = summary["verdict"], summary["regions"]
    levels = [
        f"{number(regions[name]['snr0'], 3)} in the {name}"
        for name in ("centre", "periphery")
        if regions[name]["snr0"] is not None
    ]
    sentences = ["Pass." if verdict["passed"] else "Fail.", verdict["reason"]]
    sentences += [f"The mean SNR₀ is {' and '.join(levels)}."] * bool(levels)
    return " ".join(sentences + _comparison(summary))


def _comparison(summary: Summary) -> list[str]:
    comparison = summary.get("comparison")
    if not comparison:
        return []
    sentences = []
    if coil := comparison["coil_differences"]:
        sentences.append(f"The coil differs from the baseline's: {'; '.join(coil)}.")
    if protocol := comparison["protocol_differences"]:
        sentences.append(
            f"The protocol differs from the baseline's ({'; '.join(protocol)}), so snr0_ratio "
            "does not measure the coil."
        )
    elif (ratio := comparison["snr0_ratio_median"]) is not None:
        sentences.append(f"In the median voxel, SNR₀ is {ratio:.2f} times the baseline's.")
    return sentences


def tables(summary: Summary) -> list[Table]:
    """The scanner, coil and date, and a row for each element."""
    keys = ("scanner", "coil", "date")
    scans = [["This scan", *(summary[key] for key in keys)]]
    notes = ["SNR₀ is the mean over the object. An element far from the slices has little."]
    if comparison := summary.get("comparison"):
        scans.append(["Baseline", *(comparison["baseline"][key] for key in keys)])
        if comparison["elements_compared"]:
            notes.append("A change is the ratio to the baseline, over the other elements' median.")
    scans = scans if any(any(row[1:]) for row in scans) else []
    elements = [
        [index, *(element.get(key) for key in _ELEMENT_COLUMNS)]
        for index, element in enumerate(summary["elements"])
    ]
    return [
        table("Scanner and coil", ["", "Scanner", "Coil", "Date"], scans),
        table("Elements", ["Channel", *_ELEMENT_COLUMNS.values()], elements, tuple(notes)),
        _acceleration(summary),
    ]


def _acceleration(summary: Summary) -> Table:
    """A row for each predicted g map."""
    rows = [
        [
            f"{row['factor']} bands, shifted by 1/{row['fov_shift']}"
            if row["direction"] == "bands"
            else f"R = {row['factor']} along {row['direction']}",
            *(row[key] or "∞" for key in ("mean", "percentile_95", "maximum")),
        ]
        for row in summary.get("gfactors", [])
    ]
    note = "g is that of SENSE without regularisation, over the object."
    return table("g-factors", ["Acceleration", "Mean", "95th percentile", "Maximum"], rows, (note,))
