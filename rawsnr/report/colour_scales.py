"""The colours of each map, and the values at their two ends."""

import numpy as np

Limits = tuple[float, float]

_KAPPAS = ("kappa", "kappa_fit", "kappa_true", "truth_kappa")
# Maps of one family share a colour scale, to be compared by eye.
_FAMILIES = (
    (
        "snr0",
        "tsnr",
        "snr0_apparent",
        "snr0_from_kappa",
        "snr0_replica",
        "tsnr_held_out",
        "tsnr_fitted",
        "tsnr_predicted",
        "truth_snr0",
        "truth_snr0_optimal",
    ),
    _KAPPAS,
    ("sfnr", "bg_sfnr"),
)
_AROUND_ONE = ("validation_ratio", "snr0_ratio", "tsnr_ratio", "response_kept", "signal_kept")
_AROUND_ZERO = ("t", "effect")
_COLOURS = {
    **dict.fromkeys(("mean", "image", "channel_images", "sbref"), "grey"),
    **dict.fromkeys((*_AROUND_ONE, *_AROUND_ZERO), "diverging"),
    "phase": "cyclic",
}
# g has no bound, and one hopeless acceleration would leave the useful ones dark.
_HIGHEST_SHARED_G = 4.0


def colours_of(stem: str) -> str:
    return _COLOURS.get(stem, "sequential")


def shared_limits(own: dict[str, Limits], stems: dict[str, str]) -> dict[str, Limits]:
    """For each map, the range that spans the `own` limits of all maps of its family.

    `stems` has the quantity of every map, and `own` leaves out those that are undefined throughout.
    """
    shared = {}
    for name, stem in stems.items():
        family = next((members for members in _FAMILIES if stem in members), (stem,))
        ranges = [own[other] for other in own if stems[other] in family]
        lows, highs = zip(*ranges or [(0, 1)], strict=True)
        ceiling = max(_HIGHEST_SHARED_G, min(highs)) if stem == "gfactor" else np.inf
        shared[name] = min(lows), min(max(highs), ceiling)
    return shared


def own_limits(stem: str, values: np.ndarray) -> Limits:
    """The range that suits one map of the quantity `stem`, from finite values in its object."""
    if stem == "phase":
        return -np.pi, np.pi
    if stem == "distance":
        return 0, 1
    if stem in _AROUND_ZERO:  # activation may fill only a few voxels
        reach = float(np.percentile(np.abs(values), 99.9)) or 1.0
        return -reach, reach
    low, high = np.percentile(values, [1, 99] if stem != "sw_sfnr" else [0, 90]).tolist()
    if stem in _AROUND_ONE:
        reach = max(0.2, high - 1, 1 - low)
        return (1 - reach, 1 + reach) if reach < 1 else (0, 2)
    if stem not in (*_KAPPAS, "alpha"):
        low = min(low, 1 if stem == "gfactor" else 0)
    return low, high if high > low + 0.01 * abs(low) else low + (0.1 * abs(low) or 1)
