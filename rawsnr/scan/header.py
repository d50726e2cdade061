"""What a scan says about itself."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

MAX_CHANNELS = 512
MAX_SAMPLES = 32768
MAX_MATRIX = 4096
MAX_IMAGE_VALUES = 2**28  # read × phase × channels of one slice
SIEMENS_BANDWIDTH = 0.793
SIEMENS_TICK_S = 2.5e-3


@dataclass(frozen=True)
class Ramp:
    """One lobe of a ramp-sampled readout gradient. Times are in µs from the lobe's start."""

    up_us: float
    flat_us: float
    down_us: float
    delay_us: float
    duration_us: float | None = None  # of the sampling window; None: samples × dwell time
    sinusoidal: bool = False


@dataclass(frozen=True, eq=False)
class Placement:
    """The centre (mm) and axes of a slice or slab, in patient LPS."""

    centre: np.ndarray
    directions: np.ndarray  # rows: read, phase, slice
    readout_offset_mm: float

    @property
    def valid(self) -> bool:
        if not np.all(np.abs(self.centre) < 1e4) or not np.all(np.abs(self.directions) < 2):
            return False
        return bool(np.allclose(self.directions @ self.directions.T, np.eye(3), atol=0.01))


@dataclass(frozen=True)
class Header:
    """Protocol facts. Triples are read, phase, slice; a size of 0 is unknown."""

    format: str
    siemens: bool = False  # k-space goes to image space by the forward transform
    system: str = ""
    protocol: str = ""
    date: str | None = None
    channel_labels: tuple[str, ...] = ()
    matrix: tuple[int, int, int] = (0, 0, 0)
    fov_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    oversampling: tuple[float, float, float] = (1.0, 1.0, 1.0)
    ramp: Ramp | None = None
    epi: bool = False  # whatever the lines' flags say
    turned: bool = False  # reversed lines are stored turned round, not in time order
    polarity_known: bool = True  # else it was inferred, and navigators cannot show the ghost
    centre_in_time: bool = False  # a reversed line's centre counts in time order
    last_line: int | None = None
    last_partition: int | None = None
    n_slices: int | None = None
    n_repetitions: int | None = None
    tr_ms: float | None = None
    tr_is_volume: bool = False  # rather than perhaps one excitation
    te_ms: tuple[float, ...] = ()
    flip_angle: float | None = None
    noise_bandwidth: float | None = None
    noise_dwell_origin: str = "line headers"
    noise_dwell_assumed: bool = False
    one_dwell_for_all: bool = False  # every echo is given the first one's dwell time
    measurement_id: str = ""
    noise_id: str = ""  # the measurement that holds this one's noise
    receiver_band: bool = False  # lines still span the receiver filter's whole band
    prescan: bool = False
    bands: int = 1  # slices excited together
    fov_shift: int | None = None  # the bands lie 1 / this of a field of view apart
    echo_spacing_us: float | None = None
    phase_polarity_known: bool = True  # the row counter runs with the phase direction
    field_t: float | None = None
    tick_s: float | None = None  # of the time stamps
    tick_assumed: bool = False  # it is the vendor's, and a converter may have used another
    acceleration: tuple[int, int] = (1, 1)  # along phase and partition, as the protocol names it
    pulseq: bool = False  # and its sequence is not known
    sequence_hash: str = ""
    gradient_percent: tuple[float, ...] | None = None  # x, y and z, as scaled on the scanner
    unsupported: str | None = None
    ticks_are_measured: bool = True  # else they are a sequence's times, which nothing checked
    echo_trains: bool = False  # a sequence shows EPI, perhaps with every line read forward
    contrasts_in_turn: int = 1  # from volume to volume; each becomes a set
    # By echo, set and phase: the fields in which that series differs from this header.
    by_series: dict[tuple[int, int, int], dict[str, Any]] = field(default_factory=dict, hash=False)
    way_forward: str = ""  # for a scan that is `unsupported`, in sentences

    def refusing(self, kind: str, way_forward: str = "") -> "Header":
        """The header of a scan that holds this `kind` of data, which cannot be reconstructed."""
        return replace(self, unsupported=kind, way_forward=way_forward)

    def of_series(self, line: np.void) -> "Header":
        """The header of the series that holds this line."""
        counters = int(line["echo"]), int(line["set"]), int(line["phase"])
        return replace(self, **self.by_series.get(counters, {}))

    def depends_on(self, other: "Header") -> bool:
        """Whether this names the other as its noise. Converters may lose all but an id's end."""
        mine, theirs = (each.rpartition("_")[2] for each in (self.noise_id, other.measurement_id))
        return bool(mine) and mine == theirs


def check_limits(header: Header) -> str | None:
    """What, if anything, the header claims beyond the supported sizes."""
    if max(header.matrix) > MAX_MATRIX or min(header.matrix) < 0:
        return f"a matrix of {header.matrix} (the limit is {MAX_MATRIX} per axis)"
    if not all(size == 0 or 1e-3 < size < 1e5 for size in header.fov_mm):
        return f"a field of view of {header.fov_mm} mm"
    if not all(1 <= factor <= 16 for factor in header.oversampling):
        return f"oversampling factors of {header.oversampling} (the limit is 16)"
    if len(header.channel_labels) > MAX_CHANNELS:
        return f"{len(header.channel_labels)} channels (the limit is {MAX_CHANNELS})"
    return None
