"""The record of how a series lies in its scan's lines. `planning.py` makes it."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from rawsnr.grid import Grid
from rawsnr.sampling.axes import Axis
from rawsnr.sampling.frames import Frames
from rawsnr.sampling.noncartesian.coverage import Coverage
from rawsnr.sampling.slab_lattice import Lattice
from rawsnr.sampling.sweeps import Sweeps
from rawsnr.sampling.timing import are_uneven, volume_onsets
from rawsnr.scan.assumption import Assumption


@dataclass(frozen=True, eq=False)
class Excitation:
    """One slice, or one slab of a 3D scan."""

    counter: int
    frames: Frames
    offset_mm: float  # of the field of view along the readout
    ticks: np.ndarray  # when each volume's first line was read
    reference: np.ndarray  # indices of its calibration lines, as (partition, row)
    neighbours: np.ndarray | None  # all its lines, kept only for calibration


@dataclass(frozen=True, eq=False)
class Plan:
    """How one series (an echo, set, cardiac phase and slice group) lies in its scan's lines."""

    suffix: str
    grid: Grid
    excitations: list[Excitation]
    sweeps: Sweeps
    phase_axis: Axis
    partition_axis: Axis
    partitions: np.ndarray  # acquired steps from the centre
    lattice: Lattice
    dwell_us: float
    te_ms: float | None
    flip_angle: float | None
    example: int  # a volume with signal
    assumptions: tuple[Assumption, ...]
    echo_spacing_s: float | None
    tick_s: float | None  # the unit of the excitations' time stamps
    volume_ticks: int  # from the first volume's first line to its last
    single_band: "Plan | None" = None  # of a multiband scan, whose excitations are then its groups
    coverage: Coverage | None = None  # of k-space, if its lines follow a trajectory

    @property
    def acceleration(self) -> int:
        """The undersampling factor R, over the phase and partition axes together."""
        return self.lattice.factor

    @property
    def bands(self) -> int:
        """How many slices are excited at once."""
        return len((self.single_band or self).excitations) // len(self.excitations)

    @property
    def is_folded(self) -> bool:
        """Whether voxels alias onto each other, by undersampling or multiband."""
        return self.acceleration * self.bands > 1

    @property
    def lattice_moves(self) -> bool:
        """Whether volumes take turns to cover k-space."""
        frames = self.excitations[0].frames
        return self.acceleration > 1 and bool(
            np.ptp(frames.entries["row"][frames.spans[:, 0, 0, 0]])
        )

    @property
    def n_volumes(self) -> int:
        return len(self.excitations[0].frames.spans)

    @property
    def n_averages(self) -> int:
        return int(self.excitations[0].frames.spans.shape[1])

    @property
    def is_3d(self) -> bool:
        return len(self.partitions) > 1

    @property
    def is_epi(self) -> bool:
        return self.excitations[0].frames.is_epi

    @property
    def has_echo_trains(self) -> bool:
        """Whether it is EPI of any kind. With flybacks it has no ghost, and `is_epi` is false."""
        return self.is_epi or self.echo_spacing_s is not None

    @property
    def phase_coverage(self) -> float:
        """The share of k-space along the phase axis that the lines span. The rest is zero."""
        frames = self.excitations[0].frames
        span, step = np.ptp(frames.entries["row"][frames.volume(0)]), self.lattice.rows
        reaches_both_edges = span + 2 * step > self.phase_axis.period
        is_whole = reaches_both_edges or self.coverage is not None
        return 1.0 if is_whole else float((span + step) / self.phase_axis.period)

    def uneven_onsets(self, volumes: np.ndarray) -> np.ndarray | None:
        """When `volumes` began, in s after the first of them; None if they are evenly spaced."""
        ticks = np.array([excitation.ticks for excitation in self.excitations])
        onsets = volume_onsets(ticks, self.grid.tr_s, self.tick_s)
        if onsets is None or not len(volumes):
            return None
        if not are_uneven(onsets[volumes.min() : volumes.max() + 1], self.tick_s):
            return None
        return np.asarray(onsets[volumes] - onsets[volumes[0]])

    def summary(self) -> dict[str, Any]:
        """What summary.json says of the series."""
        first = self.excitations[0]
        return self.grid.summary() | {
            "series": self.suffix[1:] or None,
            "volumes": self.n_volumes,
            "averages": self.n_averages,
            "te_ms": self.te_ms,
            "flip_angle": self.flip_angle,
            "dwell_us": self.dwell_us,
            "epi": self.has_echo_trains,
            "ramp_sampled": not self.sweeps.is_even,
            "phase_coverage": self.phase_coverage,
            "navigators": self.is_epi and first.frames.has_navigators,
            "three_d": self.is_3d,
            "acceleration": self.acceleration,
            "lattice": asdict(self.lattice) if self.is_3d else None,
            "multiband": self.bands,
            "echo_spacing_s": self.echo_spacing_s,
            "volume_times_s": self.uneven_onsets(np.arange(self.n_volumes)),
            "reference_lines": (self.single_band or self).excitations[0].reference.size,
            "geometry": self.grid.located,
            "shots": first.frames.shots.per_volume if first.frames.shots else None,
            "lines_in_images": sum(
                excitation.frames.spans[-1, -1, -1, 1] for excitation in self.excitations
            ),
            **(self.coverage.summary() if self.coverage else {}),
        }
