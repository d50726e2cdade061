"""The kinds of warning, what each means for the figures, and the log that collects them.

To raise one, call `warnings.add(WarningKind.MOTION, "run.dat shows motion ...")` on the log that
the command hands down. To add a kind, add a line to `WarningKind`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum


class WarningKind(Enum):
    """What a warning is about. Names are stored in noise.npz, so they must not change.

    A kind with a text puts the figures in doubt. The report's opening then says "Before you use
    the figures, note that" and that text. A kind with None is only listed among the warnings.
    """

    doubt: str | None

    def __new__(cls, doubt: str | None) -> "WarningKind":
        kind = object.__new__(cls)
        kind._value_ = len(cls.__members__)  # or else all kinds with None would be one member
        kind.doubt = doubt
        return kind

    # The noise, and the scale of SNR₀
    NOISE_SCALE = "SNR₀ may be wrongly scaled"
    FEW_NOISE_SAMPLES = "SNR₀ rests on few noise samples"
    INTERFERENCE = "the noise holds interference"
    DEAD_CHANNEL = "a channel looks dead"
    NOISY_CHANNEL = "a channel is very noisy"
    COUPLED_CHANNELS = "two channels are coupled"
    WEAK_CHANNEL = "a channel has lost signal"
    OTHER_PROTOCOL = "the scans that are compared differ in protocol or coil"
    BACKGROUND_NOT_THERMAL = "the background is not the thermal noise"
    # The images
    BAD_REFERENCE = "the images hold aliasing"
    FOLD_OVER = "the images hold aliasing"
    POSSIBLE_ALIASING = "aliasing may remain"
    SLICE_LEAKAGE = "slices leak into each other"
    MIRRORED = "the images may be mirrored"
    MULTIBAND_UNPROVEN = "multiband was checked in simulation only"
    CLIPPED = "clipping inflates tSNR"
    DEMEANED = "the signal levels are lost"
    ROUNDED = "rounding biases the variances"
    MASK_MISSES_OBJECT = "a mask misses the object"
    # The course over time
    MOTION = "motion counts as noise"
    SPIKING_VOLUMES = "some volumes have spikes"
    UNSTABLE_CHANNEL = "a channel is unstable"
    FITTED_WEIGHTS = "fitted weights flatter tSNR"
    RESPONSE_LOST = "fitted weights shrink activation"
    SHORT_RUN = "the run is short for tSNR"
    # The models
    KAPPA_TOO_LOW = "κ may be too low"
    KAPPA_UNCERTAIN = "κ is uncertain in single voxels"
    ALPHA_TOO_LOW = "the fitted α is understated"
    SW_SFNR_TOO_LOW = "swSFNR is understated"

    # Worth knowing, but no cause to doubt the figures
    INCOMPLETE_FILE = None  # the file ends early, or lacks lines
    ASSUMED = None  # the input leaves something open, and this is how it was read
    CORRECTED = None  # the samples contradict the header, and were followed
    LEFT_OUT = None  # some of the input was not used
    GEOMETRY = None  # where the voxels lie is unknown or unproven
    NOISE_QUALITY = None  # the noise is unusual, or is not the noise that was expected
    UNFOLDING = None  # parallel imaging costs much SNR, or its reference is imperfect
    NOT_COMPUTED = None  # a figure is missing, and this is why
    METHOD_LIMIT = None  # a method is used where it can say less than usual
    BIDS = None  # a pipeline may miss something in the exported dataset
    OTHER = None  # from a stored file that does not name a kind known to this version


@dataclass(frozen=True)
class WarningRecord:
    """One warning: its kind, and the text that the user reads."""

    kind: WarningKind
    text: str

    @property
    def is_grave(self) -> bool:
        """Whether it puts the figures in doubt."""
        return self.kind.doubt is not None


class WarningLog:
    """The warnings of one command, in the order raised.

    Iterating gives each warning once. `raised` also has the repeats, such as one for each echo.
    """

    def __init__(self, records: Iterable[WarningRecord] = ()) -> None:
        self.raised = list(records)

    def add(self, kind: WarningKind, text: str) -> None:
        """Raise a warning. Its text names the file, the cause and, if there is one, the remedy."""
        self.raised.append(WarningRecord(kind, text))

    def extend(self, records: Iterable[WarningRecord]) -> None:
        """Take over warnings that were raised earlier, such as a scan's."""
        self.raised.extend(records)

    def __iter__(self) -> Iterator[WarningRecord]:
        return iter(dict.fromkeys(self.raised))

    @property
    def texts(self) -> list[str]:
        """The warnings as summary.json and `Result.warnings` give them."""
        return [record.text for record in self]
