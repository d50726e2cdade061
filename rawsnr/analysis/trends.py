"""The usual range of a figure over repeated scans, and the scans and elements that leave it."""

import warnings
from typing import Any

import numpy as np

from rawsnr.analysis.coil_baseline import match_elements
from rawsnr.io.results.summaries import number_at
from rawsnr.study.setup import coil_of, differences, is_same, protocol_of

LEAST_SCANS = 5
_OUTLIER_Z = 3.5  # robust SDs; wide, so that chance seldom marks one of many figures and scans
_LEAST_CHANGE = 0.05
# A phantom that is put back by hand changes the elements next to it by about a tenth.
_LEAST_ELEMENT_CHANGE = 0.15
ELEMENT_FIGURES = ("snr0", "noise_sd", "largest_correlation")

Band = tuple[float, float]


def usual_band(values: np.ndarray, least_width: float | None = None) -> Band | None:
    """The median ± 3.5 robust SDs of `values` (scan, ...), in which NaN is unknown.

    It reaches at least `least_width` either way, by default 5%. None if there are too few scans.
    """
    n_scans = np.isfinite(values).reshape(len(values), -1).any(axis=1).sum()
    if n_scans < LEAST_SCANS:
        return None
    median = np.nanmedian(values)
    # The deviation of a few values is itself uncertain, which the last factor allows for.
    spread = 1.4826 * np.nanmedian(np.abs(values - median)) * (1 + 4 / n_scans)
    width = max(_OUTLIER_Z * spread, least_width or _LEAST_CHANGE * abs(median))
    return float(median - width), float(median + width)


def is_outside(value: float | None, band: Band | None) -> bool:
    """Whether a value is known to have left a band."""
    return band is not None and value is not None and (value < band[0] or value > band[1])


def setup_differences(summaries: list[dict[str, Any]]) -> list[list[str]]:
    """For each summary, how its coil and protocol differ from those that most of them have."""
    stated = [(coil_of(summary), protocol_of(summary)) for summary in summaries]
    usual_coil, usual_protocol = (_most_common(list(part)) for part in zip(*stated, strict=True))
    return [
        differences(coil, usual_coil) + differences(protocol, usual_protocol)
        for coil, protocol in stated
    ]


def _most_common(stated: list[dict[str, Any]]) -> dict[str, Any]:
    """Under each name, the value that most state; the earliest in a tie."""
    usual = {}
    for name in dict.fromkeys(name for entry in stated for name in entry):
        values = [entry[name] for entry in stated if name in entry]
        distinct = list({repr(value): value for value in values}.values())
        votes = [sum(is_same(value, candidate) for value in values) for candidate in distinct]
        usual[name] = distinct[int(np.argmax(votes))]
    return usual


def follow_elements(
    elements_by_scan: list[list[dict[str, Any]]], reference: int, is_usual: np.ndarray
) -> tuple[list[list[dict[str, Any]]], dict[str, Band | None]]:
    """Each scan's elements with their changes and `outliers`, and each change's usual band.

    Elements are matched to those of the scan `reference`. The scans that are `is_usual` set each
    element's usual value. SNR₀ and noise become ratios to it, over the median ratio in that scan,
    so that gain drops out; the correlation becomes a difference.
    """
    labels = [[element.get("label") for element in elements] for elements in elements_by_scan]
    matches = [match_elements(of_scan, labels[reference]) for of_scan in labels]
    followed: list[list[dict[str, Any]]] = [
        [
            {"label": element.get("label"), "status": element.get("status", "ok"), "outliers": []}
            | {"reference_channel": of_scan.get(channel)}
            for channel, element in enumerate(elements)
        ]
        for elements, of_scan in zip(elements_by_scan, matches, strict=True)
    ]
    bands = {}
    for figure in ELEMENT_FIGURES:
        values = np.full((len(labels), len(labels[reference])), np.nan)
        for scan, of_scan in enumerate(matches):
            for channel, place in of_scan.items():
                values[scan, place] = number_at(elements_by_scan[scan][channel], figure)
        changes, key = _changes(values, is_usual, figure), f"{figure}_change"
        bands[key] = usual_band(changes[is_usual], _LEAST_ELEMENT_CHANGE)
        for scan, elements in enumerate(followed):
            for element in elements:
                column = element["reference_channel"]
                element[key] = None if column is None else changes[scan, column]
                element["outliers"] += [key] * bool(is_outside(element[key], bands[key]))
    return followed, bands


def _changes(values: np.ndarray, is_usual: np.ndarray, figure: str) -> np.ndarray:
    """`values` (scan, element) against each element's usual one."""
    with warnings.catch_warnings(action="ignore"):  # of scans and elements without any value
        if figure == "largest_correlation":
            return np.asarray(values - np.nanmedian(values[is_usual], axis=0))
        shares = values / np.nanmedian(values, axis=1, keepdims=True)
        ratios = shares / np.nanmedian(shares[is_usual], axis=0)
        ratios[np.isinf(ratios)] = np.nan
        return np.asarray(ratios / np.nanmedian(ratios, axis=1, keepdims=True))
