"""What to simulate."""

import reprlib
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from rawsnr.errors import RawSnrError, require, require_choice

PerTissue = float | tuple[float, float, float]  # one value, or white matter, grey matter, CSF

FORMATS = {
    "twix": ".dat",
    "twix-vb": ".dat",
    "twix-xa": ".dat",
    "ismrmrd": ".h5",
    "ismrmrd-stream": ".mrd",
}
NONCARTESIAN = ("radial", "spiral")
# Columns: phase, read and slice directions in patient LPS.
_AXIAL = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])
ORIENTATIONS = {
    "axial": _AXIAL,
    "sagittal": np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]]),
    "coronal": np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]]),
    "oblique": Rotation.from_euler("xyz", [25, -15, 10], degrees=True).as_matrix() @ _AXIAL,
}
_CHOICES = {
    "format": FORMATS,
    "orientation": ORIENTATIONS,
    "sequence": ("epi", "cartesian", *NONCARTESIAN),
    "subject": ("phantom", "brain", "marker"),
    "ramp": ("trapezoid", "sinusoid", "none"),
    "reference": ("integrated", "separate", "segmented", "fleet", "flash", "interleaved", "none"),
    "multiband_layout": ("product", "cmrr", "converted"),
    "phase_polarity": ("forward", "rotated", "descending"),
    "noise": ("prescan", "inline", "none"),
    "vendor": ("siemens", "other"),
}
_RANGES = {
    "channels": (1, 256),
    "slices": (1, 1024),
    "volumes": (1, 65535),
    "averages": (1, 1024),
    "acceleration": (1, 8),
    "partition_acceleration": (1, 8),
    "multiband": (1, 16),
    "shots": (1, 64),
    "arms": (1, 1024),
    "undersampling": (0.1, 100),
    "gradient_delay": (-20, 20),
    "reference_dwell_us": (0.1, 1000),
    "partial_fourier": (0.55, 1),
    "asymmetric_echo": (0.55, 1),
    "phase_resolution": (0.25, 1),
    "phase_oversampling": (0, 1),
    "flip_angle": (0, 90),
    "dwell_us": (0.1, 1000),
    "tr_s": (1e-3, 1000),
    "t1_s": (1e-3, 1000),
    "fov_mm": (1, 2000),
    "object_size": (0.1, 2),
    "slice_mm": (0.01, 1000),
    "noise_lines": (1, 65535),
    "matrix": (8, 2048),
    "te_ms": (0.01, 1000),
    "flash_te_ms": (0.01, 1000),
    "t2_star_ms": (1, 10000),
    "contrasts": (1e-3, 1000),
    "serial_correlation": (0, 0.99),
    "response": (-50, 100),
    "block_s": (0.1, 1e5),
}
_SHAPES: dict[str, list[tuple[int, ...]]] = {
    "matrix": [(2,)],
    "weak_element": [(2,)],
    "gradient_delay": [(), (2,)],
    "te_ms": [],
    "reference_motion": [(6,)],
    "reference_tissues": [(), (3,)],
    "contrasts": [],
    **{name: [(3,)] for name in ("centre_mm", "marker_mm")},
    **{name: [(), (3,)] for name in ("signal_noise", "bold_noise", "alpha")},
}
_SIGNED = (
    "centre_mm",
    "marker_mm",
    "motion",
    "phase_drift",
    "signal_drift",
    "fov_shift",
    "frequency_hz",
    "activation",
    "reference_step_hz",
    "reference_motion",
    "field_hz",
    "field_offset_hz",
    "fat_hz",
    "ghost_curve",
    "ghost_along_y",
)
_LISTS = ("te_ms", "contrasts", "frequency_hz", "activation")
_BY_VOLUME = ("motion", "frequency_hz", "activation")
_ONLY_FOR = {
    ("radial",): ("golden_angle",),
    ("spiral",): ("arms",),
    NONCARTESIAN: ("undersampling", "turning", "gradient_delay"),
    ("epi", "cartesian"): (
        *("partial_fourier", "asymmetric_echo", "phase_resolution", "phase_oversampling"),
        *("acceleration", "partition_acceleration", "multiband", "shots", "frequency_hz"),
        *("field_hz", "field_offset_hz", "readout_decay", "fat"),
        *("ghost_curve", "ghost_by_channel", "ghost_along_y"),
    ),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Simulation:
    """The settings of one simulated run. docs/simulation.md explains each."""

    format: str = "twix"
    vendor: str = "siemens"
    seed: int = 0

    channels: int = 32
    coil_seed: int = 0
    weak_element: tuple[float, float] = (0, 1.0)
    subject: str = "phantom"
    object_size: float = 1.0
    marker_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    snr: float = 180.0
    flip_angle: float = 90.0
    t1_s: float = 1.9

    sequence: str = "epi"
    matrix: tuple[int, int] = (48, 48)
    fov_mm: float = 192.0
    slices: int = 1
    slice_mm: float = 3.0
    three_d: bool = False
    orientation: str = "axial"
    centre_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    volumes: int = 1
    averages: int = 1
    tr_s: float = 3.43
    te_ms: tuple[float, ...] = (30.0,)
    dwell_us: float = 3.1
    ramp: str = "trapezoid"
    partial_fourier: float = 1.0
    asymmetric_echo: float = 1.0
    phase_resolution: float = 1.0
    phase_oversampling: float = 0.0
    acceleration: int = 1
    first_line: int = 0
    reference: str = "separate"
    reference_lines: int = 24
    reference_partitions: int = 24
    reference_gain: float = 1.0
    reference_dwell_us: float | None = None
    reference_step_hz: float = 0.0
    partition_acceleration: int = 1
    caipi_shift: int = 0
    shots: int = 1
    navigator_pause_ms: float = 0.0
    multiband: int = 1
    fov_shift: int = 3
    multiband_layout: str = "product"
    no_rf_volumes: int = 0
    noise: str = "prescan"
    noise_lines: int = 256

    phase_drift: float = 0.0
    signal_drift: float = 0.0
    instability: float = 0.0
    signal_noise: PerTissue = 0.0
    bold_noise: PerTissue = 0.0
    alpha: PerTissue = 0.0
    phase_noise: float = 0.0
    gain_noise: float = 0.0
    serial_correlation: float = 0.0
    motion: np.ndarray | None = None
    frequency_hz: np.ndarray | None = None
    activation: np.ndarray | None = None
    response: float = 0.0
    block_s: float = 20.0

    field_hz: float = 0.0
    field_offset_hz: float = 0.0
    t2_star_ms: float = 50.0
    readout_decay: bool = False
    fat: float = 0.0
    fat_hz: float = -420.0
    ghost_curve: float = 0.0
    ghost_by_channel: float = 0.0
    ghost_along_y: float = 0.0
    reference_tissues: PerTissue = 1.0
    reference_motion: tuple[float, ...] = (0.0,) * 6
    flash_fat: float = 0.0
    flash_te_ms: float = 4.0
    phase_polarity: str = "forward"
    contrasts: tuple[float, ...] = (1.0,)

    golden_angle: bool = True
    arms: int = 8
    undersampling: float = 1.0
    turning: bool = False
    gradient_delay: float | tuple[float, float] = 0.0

    def __repr__(self) -> str:
        """The settings that differ from the defaults, with long values cut short."""
        texts = {name: reprlib.repr(value) for name, value in vars(self).items()}
        defaults = {name: reprlib.repr(value) for name, value in vars(Simulation()).items()}
        changed = [f"{name}={texts[name]}" for name in defaults if texts[name] != defaults[name]]
        return f"Simulation({', '.join(changed)})"

    def __post_init__(self) -> None:
        for field in fields(Simulation):
            name, value = field.name, getattr(self, field.name)
            if name in _CHOICES:
                require_choice(name, value, _CHOICES[name])
            elif value is not None:
                low, high = _RANGES.get(name, (-np.inf if name in _SIGNED else 0, np.inf))
                values = np.asarray(value, float)
                require(
                    values.size
                    and np.all((values >= low) & (values <= high) & np.isfinite(values)),
                    f"{name} must be from {low} to {high}, not {value}.",
                )
                shapes = _SHAPES.get(name, [()])
                require(
                    values.shape in shapes
                    or (name in _LISTS and values.ndim == 1)
                    or (name, values.ndim) == ("motion", 2),
                    f"{name} has the wrong number of values: {value}.",
                )
        require(
            self.weak_element[0] in range(self.channels),
            f"weak_element needs an element's number from 0 to {self.channels - 1}, and then the "
            "share of its signal that is left, such as 0,0.6.",
        )
        require(
            not self.response or self.block_s < self.volumes * self.tr_s,
            f"The run ends before its task begins at block_s={self.block_s}. Give more volumes.",
        )
        for sequences, names in _ONLY_FOR.items():
            for name in names:
                require(
                    self.sequence in sequences
                    or np.array_equal(getattr(self, name), getattr(Simulation, name)),
                    f"{name} needs the sequence {' or '.join(sequences)}, not {self.sequence}.",
                )
        require(
            not self.has_trajectory or "ismrmrd" in self.format,
            f"A TWIX file cannot hold a {self.sequence} trajectory. Choose the format ismrmrd.",
        )
        require(self.siemens or "ismrmrd" in self.format, "TWIX files are from Siemens.")
        require(
            self.ramp != "sinusoid" or "twix" in self.format or not self.is_epi,
            "ISMRMRD headers cannot describe sinusoidal ramps. Choose TWIX.",
        )
        require(
            self.multiband == 1
            or (self.fov_shift and not self.three_d and not self.slices % self.multiband),
            "multiband needs 2D slices that it divides, and a fov_shift other than 0.",
        )
        require(
            self.three_d or self.partition_acceleration == 1,
            "partition_acceleration needs three_d.",
        )
        for name in _BY_VOLUME[1:]:
            values = getattr(self, name)
            require(
                values is None or len(values) == self.volumes, f"{name} needs one value per volume."
            )
        require(
            self.phase_polarity != "descending" or self.is_epi,
            "Only EPI has descending trains. Choose phase_polarity=rotated.",
        )
        require(self.asymmetric_echo == 1 or not self.is_epi, "EPI has no asymmetric echo here.")
        require(
            self.motion is None or np.shape(self.motion) == (self.volumes, 6),
            "motion needs a row per volume: three translations in mm, three rotations in degrees.",
        )

    @property
    def siemens(self) -> bool:
        return self.vendor == "siemens"

    @property
    def is_activated(self) -> bool:
        return self.activation is not None or self.response != 0

    @property
    def is_epi(self) -> bool:
        return self.sequence == "epi"

    @property
    def has_trajectory(self) -> bool:
        return self.sequence in NONCARTESIAN

    @property
    def voxel_mm(self) -> np.ndarray:
        in_plane = self.fov_mm / self.matrix[0]
        return np.array([in_plane, in_plane, self.slice_mm])

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.matrix[0], self.matrix[1], self.slices

    @property
    def encoded_lines(self) -> int:
        return round(self.matrix[1] * (1 + self.phase_oversampling))

    @property
    def directions(self) -> np.ndarray:
        """Rows: read, phase and slice, in patient LPS."""
        return ORIENTATIONS[self.orientation].T[[1, 0, 2]] * self.half_turn[:, None]

    @property
    def half_turn(self) -> np.ndarray:
        """The signs that take read, phase and slice to the axes of the head and the coil."""
        return np.array([-1, -1, 1] if self.phase_polarity == "rotated" else [1, 1, 1])

    @property
    def centre_lps(self) -> np.ndarray:
        return np.array(self.centre_mm) * [-1, -1, 1]

    def slice_centre(self, index: int) -> np.ndarray:
        """The position that the header of a slice, or of the slab, states."""
        depth = 0 if self.three_d else (index - self.slices // 2) * self.slice_mm
        return self.centre_lps + depth * self.directions[2]

    @property
    def band_shift(self) -> float:
        """From one band to the next, as a share of the whole field of view."""
        return 1 / self.fov_shift / (1 if self.multiband_layout == "cmrr" else self.acceleration)

    @property
    def acquisition_order(self) -> list[int]:
        """Interleaved as on Siemens: an even count starts with the second slice."""
        start = 1 - self.slices % 2
        interleaved = [*range(start, self.slices, 2), *range(1 - start, self.slices, 2)]
        return [0] if self.three_d else interleaved


def parse_setting(text: str) -> tuple[str, Any]:
    """A setting from NAME=VALUE, with commas between several values."""
    name, _, value = text.partition("=")
    name = name.strip().replace("-", "_")
    known = [
        field.name for field in fields(Simulation) if field.name not in ("flip_angle", *_BY_VOLUME)
    ]
    require_choice("The setting", name, known)
    default = getattr(Simulation, name)
    if isinstance(default, str):
        return name, value
    if isinstance(default, bool):
        require_choice(name, value.lower(), ("true", "false"))
        return name, value.lower() == "true"
    kind = int if np.asarray(default).dtype.kind == "i" else float
    try:
        values = tuple(map(kind, value.split(",")))
    except ValueError:
        raise RawSnrError(f"{name} cannot be {value!r}. Write it as in {name}={default}.") from None
    return name, values if len(values) > 1 or isinstance(default, tuple) else values[0]
