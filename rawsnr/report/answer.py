"""The few sentences that open a report, and the summary's `answer`."""

from collections.abc import Iterable
from typing import Any

from rawsnr.report import findings, limit_sentences
from rawsnr.report.material import Summary
from rawsnr.warning import WarningRecord

_MOST_LIMITS = 4


def answer(
    summary: Summary, limits: list[dict[str, Any]], warnings: Iterable[WarningRecord]
) -> dict[str, Any]:
    """`limits` has the shares of the variance, for each region and series that has them."""
    shown = limits[:_MOST_LIMITS]
    text = [findings.headline(summary), findings.noise_origin(summary)]
    text += [limit_sentences.verdict(summary, each, len(summary["regions"]) > 1) for each in shown]
    if len(limits) > len(shown):
        text.append(f"summary.json has the figures of {len(limits) - len(shown)} more.")
    text.append(" ".join(dict.fromkeys(filter(None, map(limit_sentences.next_step, shown)))))
    grave = [warning for warning in warnings if warning.is_grave]
    text.append(_warnings(len(summary["warnings"]), grave))
    return {
        "text": list(dict.fromkeys(filter(None, text))),
        "limits": limits,
        "warnings": [warning.text for warning in grave],
    }


def _warnings(count: int, grave: list[WarningRecord]) -> str:
    if not count:
        return "There are no warnings."
    total = "is 1 warning" if count == 1 else f"are {count} warnings"
    if not grave:
        return f"There {total}, below."
    meanings = dict.fromkeys(str(warning.kind.doubt) for warning in grave)
    return f"There {total}, below. Before you use the figures, note that {'; '.join(meanings)}."
