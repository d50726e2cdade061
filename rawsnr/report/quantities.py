"""What each map is called, and its unit."""

from typing import NamedTuple


class Quantity(NamedTuple):
    symbol: str
    unit: str
    meaning: str


_SNR, _RATIO, _DATA = "SNR units", "ratio", "data units"
QUANTITIES = {
    "mean": Quantity("Mean", _DATA, "the combined magnitude image, averaged over time"),
    "image": Quantity("Image", _DATA, "the combined magnitude"),
    "phase": Quantity("Phase", "radians", "of the complex combination"),
    "channel_images": Quantity("First channel", _DATA, "its magnitude"),
    "tsnr": Quantity("tSNR", "mean / SD", "the mean over the SD of the detrended series"),
    "snr0_apparent": Quantity("SNR′₀", "apparent SNR", "the mean over the background's σ′₀"),
    "kappa_fit": Quantity("κ fitted", _RATIO, "from tSNR against SNR′₀ in each voxel"),
    "snr0": Quantity("SNR₀", _SNR, "the signal over the thermal SD, without magnitude bias"),
    "snr0_ratio": Quantity("SNR₀ / baseline", _RATIO, "where both scans show the object"),
    "element_snr0": Quantity("Element SNR₀", _SNR, "of each element by itself"),
    "snr0_from_kappa": Quantity("SNR′₀ / κ", _SNR, "the apparent SNR, scaled by the fitted κ"),
    "validation_ratio": Quantity("SNR′₀ / (κ SNR₀)", _RATIO, "1 if the fitted κ is the true one"),
    "kappa_true": Quantity("κ true", _RATIO, "from the noise covariance and the signal"),
    "kappa": Quantity("κ", _RATIO, "SNR′₀ / SNR₀ at high SNR, from the noise covariance"),
    "lambda": Quantity("λ", "fraction of signal", "undefined where λ² came out negative"),
    "alpha": Quantity(
        "α", "thermal variances", "noise that is neither thermal nor along the signal"
    ),
    "gfactor": Quantity("g-factor", _RATIO, "the loss of SNR beyond √R"),
    "leakage": Quantity("Leakage", "share of a change", "that shows in the group's other slices"),
    "sbref": Quantity("Single-band reference", _DATA, "the root sum of squares"),
    "snr0_replica": Quantity("SNR₀ by replicas", _SNR, "with the SD of synthetic noise"),
    "tsnr_predicted": Quantity("tSNR predicted", "mean / SD", "from the channel covariances"),
    "distance": Quantity("Distance of Ψp from SSᴴ", "share of norm", "0 if the KG model holds"),
    "tsnr_ratio": Quantity("tSNR / optimal", _RATIO, "both on volumes left out of the fit"),
    "tsnr_held_out": Quantity("Held-out tSNR", "mean / SD", "on volumes left out of the fit"),
    "response_kept": Quantity("Response kept", _RATIO, "of a probe that the weights' fit has seen"),
    "tsnr_fitted": Quantity("Fitted tSNR", "mean / SD", "on the volumes that gave the weights"),
    "signal_kept": Quantity("Signal kept", _RATIO, "of a change along S, with the weights fixed"),
    "t": Quantity("t", "t", "of the task, with weights from other volumes"),
    "effect": Quantity("Effect", "% of the mean", "of the task, if it were sustained"),
    "false_positive_rate": Quantity(
        "False positives", "share", "of unrelated designs, at p < 0.05"
    ),
    "sfnr": Quantity("SFNR", "mean / SD", "of the high flip angle"),
    "sw_sfnr": Quantity("swSFNR", "mean / SD", "undefined where the variance came out negative"),
    "bg_sfnr": Quantity("bgSFNR", "mean / SD", "of the noise that does not scale with the signal"),
    "sw_variance": Quantity("Signal-weighted variance", f"{_DATA}²", "of the high flip angle"),
    "bg_variance": Quantity("Background variance", f"{_DATA}²", "common to both runs"),
    "truth_snr0": Quantity("Simulated SNR₀", _SNR, "the truth, for the root sum of squares"),
    "truth_snr0_optimal": Quantity(
        "Simulated optimal SNR₀", _SNR, "the truth, for optimal weights"
    ),
    "truth_kappa": Quantity("Simulated κ", _RATIO, "the truth"),
    "truth_lambda": Quantity("Simulated λ", "fraction of signal", "the truth"),
    "truth_alpha": Quantity("Simulated α", "thermal variances", "the truth"),
    "truth_activation": Quantity("Simulated activation", "mask", "the voxels that respond"),
    "labels": Quantity("Labels", "label", "1 is the phantom; or 1 white matter, 2 grey, 3 CSF"),
}


def split_name(name: str) -> tuple[str | None, str]:
    """A map's quantity, and the rest of its name: a run, an echo or a method."""
    stems = [stem for stem in QUANTITIES if f"{name}_".startswith(f"{stem}_")]
    stem = max(stems, key=len, default=None)
    return stem, name[len(stem) + 1 :] if stem else ""


def title_of(name: str) -> str:
    stem, rest = split_name(name)
    symbol = QUANTITIES[stem].symbol if stem else name
    return f"{symbol}, {rest.replace('_', ' ')}" if rest else symbol
