"""Which coil combinations differ by more than chance, and whether one of them wins."""

from collections.abc import Collection
from typing import Any

import numpy as np

from rawsnr.stats.paired import leave_one_out, paired_ratio

REFERENCE = "optimal"
BETTER, WORSE, CANNOT_TELL = "better", "worse", "cannot tell"
LEAST_DIFFERENCE = 0.01  # pairing resolves far smaller ones, which no experiment would notice


def rank_methods(
    region: dict[str, Any], squares: dict[str, np.ndarray], cross_fitted: Collection[str]
) -> None:
    """Add `winner` and `tied` to a region's summary, and each method's verdict against `optimal`.

    `squares` has each method's held-out (stretch, voxel) squares in the region; see
    `leave_one_out`. The weights of the methods in `cross_fitted` may follow the run's fluctuations.
    """
    methods = region["methods"]
    for figures in methods.values():
        figures |= dict.fromkeys(("tsnr_ratio", "tsnr_ratio_interval", "verdict"))
    defined = {name: np.all(values > 0, axis=0) for name, values in squares.items()}
    names = [name for name in squares if defined[name].any()]

    def compare(name: str, other: str) -> dict[str, Any]:
        shared = defined[name] & defined[other]
        if not shared.any():
            return {"verdict": CANNOT_TELL}
        first, second = (leave_one_out(squares[method][:, shared]) for method in (name, other))
        ratio, low, high = paired_ratio(
            first, second, name in cross_fitted or other in cross_fitted
        )
        kept = methods[name]["response_kept"], methods[other]["response_kept"]
        verdict = _verdict(ratio, low, high, *kept)
        return {"tsnr_ratio": ratio, "tsnr_ratio_interval": [low, high], "verdict": verdict}

    pairs = {(name, other): compare(name, other) for name in names for other in names}
    for name in names:
        if name != REFERENCE and REFERENCE in names:
            methods[name] |= pairs[name, REFERENCE]
    rivals = {
        name: [
            other for other in names if other != name and pairs[name, other]["verdict"] != BETTER
        ]
        for name in names
    }
    region["winner"] = next((name for name in names if not rivals[name] and len(names) > 1), None)
    region["tied"] = [
        name
        for name in names
        if not region["winner"] and all(pairs[name, other]["verdict"] != WORSE for other in names)
    ]


def _verdict(
    ratio: float, low: float, high: float, kept: float | None, other_kept: float | None
) -> str:
    """One method against another, from their tSNR ratio, its interval, and the response of each.

    What detects a response is tSNR times the response kept, so that product is judged.
    """
    if kept is None or other_kept is None:
        return CANNOT_TELL
    # More than the whole response is another voxel's signal, or chance, and earns nothing.
    kept, other_kept = np.clip([kept, other_kept], 1e-6, 1)
    ratio, low, high = np.array([ratio, low, high]) * kept / other_kept
    if low > 1 and ratio > 1 + LEAST_DIFFERENCE:
        return BETTER
    return WORSE if high < 1 and 1 / ratio > 1 + LEAST_DIFFERENCE else CANNOT_TELL
