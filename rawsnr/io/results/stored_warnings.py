"""Gives the warnings in a stored noise.npz or summary.json their kinds again."""

from collections.abc import Sequence

from rawsnr.warning import WarningKind, WarningRecord

# For files that hold texts alone. These are the words that such files have, so the table does not
# follow later changes of wording, and a new kind needs no line here.
_KIND_BY_OLD_PHRASE = {
    "SNR₀ is off": WarningKind.NOISE_SCALE,
    "SNR₀ may be off": WarningKind.NOISE_SCALE,
    "SNR₀ is too": WarningKind.NOISE_SCALE,
    "from the same coil and gain": WarningKind.NOISE_SCALE,
    "SNR₀ is uncertain": WarningKind.FEW_NOISE_SAMPLES,
    "narrow-band interference": WarningKind.INTERFERENCE,
    "looks dead": WarningKind.DEAD_CHANNEL,
    "is very noisy": WarningKind.NOISY_CHANNEL,
    "shows motion": WarningKind.MOTION,
    "reference does not fit the run": WarningKind.BAD_REFERENCE,
    "fold-over leaves aliasing": WarningKind.FOLD_OVER,
    "its leakage is high": WarningKind.SLICE_LEAKAGE,
    "is clipped": WarningKind.CLIPPED,
    "demeaned with": WarningKind.DEMEANED,
    "Rounding biases": WarningKind.ROUNDED,
    "background spikes": WarningKind.SPIKING_VOLUMES,
    "is unstable": WarningKind.UNSTABLE_CHANNEL,
    "is optimistic": WarningKind.FITTED_WEIGHTS,
    "too high on average": WarningKind.SHORT_RUN,
    "Hutton's fit then underestimates": WarningKind.KAPPA_TOO_LOW,
    "close to its noise floor": WarningKind.ALPHA_TOO_LOW,
    "too low for Greve's": WarningKind.SW_SFNR_TOO_LOW,
    "the image is mirrored": WarningKind.MIRRORED,
    "little overlap": WarningKind.MASK_MISSES_OBJECT,
    "for aliasing": WarningKind.POSSIBLE_ALIASING,
    "aliasing remains": WarningKind.POSSIBLE_ALIASING,
    "times the thermal one": WarningKind.BACKGROUND_NOT_THERMAL,
    "uncertain in single voxels": WarningKind.KAPPA_UNCERTAIN,
    "in simulation only": WarningKind.MULTIBAND_UNPROVEN,
}


def restored_warnings(texts: Sequence[str], kind_names: Sequence[str] = ()) -> list[WarningRecord]:
    """A record for each stored text, of the kind named beside it if the file names kinds."""
    if len(kind_names) == len(texts):
        kinds = [WarningKind.__members__.get(name, WarningKind.OTHER) for name in kind_names]
    else:
        kinds = [_kind_of_old_text(text) for text in texts]
    return [WarningRecord(kind, text) for kind, text in zip(kinds, texts, strict=True)]


def _kind_of_old_text(text: str) -> WarningKind:
    kinds = (kind for phrase, kind in _KIND_BY_OLD_PHRASE.items() if phrase in text)
    return next(kinds, WarningKind.OTHER)
