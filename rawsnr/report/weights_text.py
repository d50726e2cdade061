"""The comparison of coil combinations, in words and as a table."""

from typing import Any

from rawsnr.analysis.method_ranks import BETTER, LEAST_DIFFERENCE, REFERENCE, WORSE
from rawsnr.digits import number
from rawsnr.report.material import Table, table
from rawsnr.report.quantities import QUANTITIES


def finding(region: dict[str, Any]) -> str:
    """What follows "In the object, " in the answer. It is empty if no tSNR is defined."""
    from rawsnr.combine.response import NOTABLE_KEPT  # it loads numba, which `info` must not

    methods = {name: row for name, row in region["methods"].items() if row["tsnr_held_out"]}
    if len(methods) < 2 or "winner" not in region:  # older summaries have no intervals
        tsnr = [f"{number(row['tsnr_held_out'], 3)} with {name}" for name, row in methods.items()]
        return f"the held-out tSNR is {_listed(tsnr)}" if tsnr else ""
    if winner := region["winner"]:
        row = methods[winner]
        text = f"{winner} is best, with a held-out tSNR of {number(row['tsnr_held_out'], 3)}"
        if row["tsnr_ratio"]:
            text += f", which is {_ratio(row)} times that of {REFERENCE} (95% interval)"
    else:
        tied = [f"{n} ({number(methods[n]['tsnr_held_out'], 3)})" for n in region["tied"]]
        text = "this run cannot tell which method is best"
        if len(tied) > 1:
            text += f": it does not separate {_listed(tied)}, with held-out tSNRs in brackets"
    sentences = [text]
    for verdict in (BETTER, WORSE):
        names = [name for name, row in methods.items() if row["verdict"] == verdict]
        if names and names != [winner] and winner != REFERENCE:
            sentences.append(f"{verdict.capitalize()} than {REFERENCE}: {_listed(names)}")
    losses = [
        f"{name} keeps only {row['response_kept']:.0%}"
        for name, row in methods.items()
        if row["response_kept"] is not None and row["response_kept"] < NOTABLE_KEPT
    ]
    if losses:
        sentences.append(f"Of a response in this run, {_listed(losses)}")
    return ". ".join(sentences)


def comparison(name: str, region: dict[str, Any]) -> Table:
    """One region's table, with a row for each method."""
    main, further = ("tsnr_held_out", "response_kept"), ("tsnr_fitted", "signal_kept")
    columns = [QUANTITIES[key].symbol for key in (*main, "tsnr_ratio", *further)]
    columns.insert(3, f"Against {REFERENCE}")
    rows = [
        [method, *map(row.get, main), _ratio(row), row.get("verdict"), *map(row.get, further)]
        for method, row in region["methods"].items()
    ]
    notes = (
        "Ranges are paired 95% intervals. The verdict judges held-out tSNR times the response "
        f"kept, and needs a difference that is beyond chance and over {LEAST_DIFFERENCE:.0%}.",
        "Fitted tSNR flatters weights that are fitted to the series. Signal kept is for weights "
        "that are held fixed, as in another run, so it does not show what the fit takes.",
    )
    return table(f"Coil combinations in {name}", ["Method", *columns], rows, notes)


def _ratio(row: dict[str, Any]) -> str | None:
    if not row.get("tsnr_ratio"):
        return None
    low, high = row["tsnr_ratio_interval"]
    return f"{row['tsnr_ratio']:.3f} ({low:.3f} to {high:.3f})"


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
