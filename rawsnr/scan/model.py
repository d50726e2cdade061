"""The `Scan`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from rawsnr.arguments import checks_arguments
from rawsnr.errors import RawSnrError, require
from rawsnr.scan.arrays import (
    arrange,
    given_trajectory,
    in_playing_order,
    readout_paths,
    real_numbers,
    tabulate,
    voxel_geometry,
)
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.facts import Facts
from rawsnr.scan.header import MAX_CHANNELS, MAX_SAMPLES, Header, Placement, Ramp, check_limits
from rawsnr.scan.lines import Kind, image_lines, most_common
from rawsnr.scan.noncartesian import Trajectory
from rawsnr.scan.stores import ArrayStore, LineStore
from rawsnr.warning import WarningRecord


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """One measurement, read lazily. Make one with `open_scan` or `Scan.from_arrays`.

    `name`, `lines`, `n_channels`, `channel_labels`, `warnings` and `read` are public. The other
    fields are how the readers talk to the reconstruction.
    """

    name: str
    header: Header
    lines: np.ndarray
    store: LineStore
    placements: dict[int, Placement] = field(default_factory=dict)  # by slice counter
    companions: tuple["Scan", ...] = ()  # measurements in the same file that hold noise
    complete: bool = True  # the file ends as a finished measurement does
    warning_records: tuple[WarningRecord, ...] = ()
    assumptions: tuple[Assumption, ...] = ()
    alternatives: dict[str, "Scan"] = field(default_factory=dict)  # by encoding space
    paths: tuple[np.ndarray, ...] = ()  # k of each sample along the readout, in 1 / field of view
    facts: Facts = field(default_factory=Facts)  # what the user has stated
    trajectory: Trajectory | None = None  # of spokes and spirals; None for a Cartesian scan

    def __post_init__(self) -> None:
        excess = check_limits(self.header)
        if self.lines["channels"].max(initial=0) > MAX_CHANNELS:
            excess = f"{self.lines['channels'].max()} channels (the limit is {MAX_CHANNELS})"
        if self.lines["samples"].max(initial=0) > MAX_SAMPLES:
            excess = f"{self.lines['samples'].max()} samples a line (the limit is {MAX_SAMPLES})"
        if excess:
            raise RawSnrError(
                f"{self.name}: the header claims {excess}. The file is probably damaged; export "
                "it again."
            )

    @property
    def warnings(self) -> tuple[str, ...]:
        """The texts of the warnings that reading the file raised."""
        return tuple(record.text for record in self.warning_records)

    def __repr__(self) -> str:
        return f"<Scan {self.name}: {len(self.lines)} lines, {self.n_channels} channels>"

    @cached_property
    def n_channels(self) -> int:
        imaging = self.lines["channels"][image_lines(self.lines)]
        if len(imaging) and not self.header.prescan:
            return most_common(imaging)
        return int(self.lines["channels"].max(initial=0))

    @property
    def channel_labels(self) -> tuple[str, ...]:
        """Coil element names in channel order; empty if the file does not name them."""
        labels = self.header.channel_labels
        return labels if len(labels) == self.n_channels else ()

    def read(self, indices: Sequence[int] | np.ndarray, *, corrected: bool = True) -> np.ndarray:
        """Samples of equally shaped lines as (line, channel, sample), in time order.

        `indices` count rows of `lines`. With `corrected` false, raw-data correction factors are
        left out, and the samples are those in the file.
        """
        lines = self.lines[np.atleast_1d(indices)]
        require(len(lines), f"{self.name}: no lines were asked for.")
        shape = int(lines["channels"][0]), int(lines["samples"][0])
        require(
            np.all(lines["channels"] == shape[0]) and np.all(lines["samples"] == shape[1]),
            f"{self.name}: these lines differ in length or channels. Read each kind by itself.",
        )
        block = self.store.fetch(lines["offset"], lines["corrected"] & corrected, shape)
        return np.stack([block.line(index, *shape) for index in range(len(lines))])

    @classmethod
    @checks_arguments
    def from_arrays(
        cls,
        kspace: np.ndarray,
        *,
        axes: str | None = None,
        noise: np.ndarray | None = None,
        reference: np.ndarray | None = None,
        dwell_us: float = 1.0,
        noise_dwell_us: float | None = None,
        readout_oversampling: float = 1.0,
        voxel_mm: tuple[float, float, float] | None = None,
        tr_s: float | None = None,
        channel_labels: Sequence[str] = (),
        reversed_lines: Sequence[bool] | np.ndarray | None = None,
        navigators: np.ndarray | None = None,
        reversed_navigators: Sequence[bool] | np.ndarray | None = None,
        reversed_reference: Sequence[bool] | np.ndarray | None = None,
        ramp_us: tuple[float, float, float, float] | None = None,
        readout_trajectory: ArrayLike | None = None,
        name: str = "arrays",
        affine: ArrayLike | None = None,
        te_ms: float | None = None,
        trajectory: ArrayLike | None = None,
        matrix: int | tuple[int, int] | None = None,
    ) -> "Scan":
        """A scan of k-space from any source, for the inverse transform: rows, spokes or spirals.

        Parameters
        ----------
        kspace : complex array
            Centred at N // 2 on every axis. Lines that were not acquired are zero.
        axes : str
            Names of its axes, from read, phase, partition, slice, channel and volume, such as
            "read phase channel". By default: the last of "volume slice channel phase read".
        noise : complex array
            Noise-only lines, with channel, phase and read axes in the same order as `kspace`.
        reference : complex array
            GRAPPA calibration lines, with the axes of `kspace` less volume.
        dwell_us, noise_dwell_us : float
            Only their ratio matters. Removing twofold oversampling doubles the dwell time.
        reversed_lines, reversed_navigators, reversed_reference : bool, one per phase index
            The EPI lines that were read backward. Their samples must be in time order.
        navigators : complex array
            Lines without phase encoding, with the axes of `kspace`; its phase axis counts them.
        ramp_us
            For ramp sampling: the readout gradient's ramp up, flat top and ramp down, and the
            time from its start to the first sample. `dwell_us` must then be the true one.
        readout_trajectory : (read,) or (2, read) array
            In place of `ramp_us`: the measured k of each sample in time order, in cycles per field
            of view, so from about -N/2 to N/2 for N = samples / `readout_oversampling` columns.
            Reversed lines retrace it, unless a second row gives their own. It also holds for
            navigators, and for reference lines that are read as the image lines are.
        name : str
            What messages, summaries and reports call the scan.
        affine : (4, 4) array
            From the maps' voxel indices (read, phase, slice) to RAS in mm, as in NIfTI. It sets
            `voxel_mm`, which is 1 mm without either.
        tr_s, te_ms : float
            The time from one volume to the next, and the echo time.
        channel_labels : str, one per channel
            The coil elements' names, by which noise and weights from other scans are matched.
        trajectory : (phase, read, 2) or (volume, phase, read, 2) array
            For spokes or spirals, which the phase axis of `kspace` then counts: k of each sample
            in cycles per field of view, so from about -N/2 to N/2 for a `matrix` of N. A third
            value is the sample's density weight. A partition axis makes it a stack.
        matrix : int, or two
            With `trajectory`: the image's size along read and phase.
        """
        default = ["volume", "slice", "channel", "phase", "read"][-np.ndim(kspace) :]
        names = axes.replace(",", " ").split() if axes else default
        arranged = arrange("kspace", kspace, names)
        parts = [(arranged, Kind.IMAGE, dwell_us, reversed_lines)]
        if navigators is not None:
            lines = arrange("navigators", navigators, names)
            require(
                lines.shape[:3] + lines.shape[4:] == arranged.shape[:3] + arranged.shape[4:],
                "navigators must have the shape of kspace, apart from its phase axis.",
            )
            require(
                reversed_lines is not None and reversed_navigators is not None,
                "navigators need reversed_lines and reversed_navigators, to tell the polarities.",
            )
            parts.insert(0, (lines, Kind.NAVIGATOR, dwell_us, reversed_navigators))
        if reference is not None:
            kept = [axis for axis in names if axis != "volume"]
            lines = arrange("reference", reference, kept)
            parts.append((lines, Kind.REFERENCE, dwell_us, reversed_reference))
        if noise is not None:
            kept = [axis for axis in names if axis in ("channel", "phase", "read")]
            lines = arrange("noise", noise, names if np.ndim(noise) == len(names) else kept)
            require(
                noise_dwell_us is not None or lines.shape[-1] == arranged.shape[-1],
                f"noise lines have {lines.shape[-1]} samples and k-space lines "
                f"{arranged.shape[-1]}, so their dwell times may differ. Pass dwell_us and "
                "noise_dwell_us; removing twofold oversampling doubles the dwell time.",
            )
            parts.append(
                (lines, Kind.NOISE, dwell_us if noise_dwell_us is None else noise_dwell_us, None)
            )
        require(min(dwell for _, _, dwell, _ in parts) > 0, "Dwell times must be positive.")
        require(isinstance(name, str) and name.strip(), f"name must be some text, not {name!r}.")
        for keyword, time in (("tr_s", tr_s), ("te_ms", te_ms)):
            require(
                time is None or (real_numbers(keyword, time).ndim == 0 and time >= 0),
                f"{keyword} must be one time that is not negative, not {time}.",
            )
        require(readout_oversampling >= 1, "readout_oversampling must be 1 or more.")
        require(
            len(channel_labels) in (0, arranged.shape[-2]),
            f"There are {len(channel_labels)} labels for {arranged.shape[-2]} channels.",
        )
        require(
            ramp_us is None or np.shape(ramp_us) == (4,),
            "ramp_us takes four times: ramp up, flat top, ramp down and the first sample's delay.",
        )
        tables: list[np.ndarray] = []
        arrays = []
        for part in parts:
            table, samples = tabulate(*part, sum(map(len, tables)))
            tables.append(table)
            arrays.append(samples)
        table, paths = in_playing_order(np.concatenate(tables)), tuple[np.ndarray, ...]()
        in_plane = round(arranged.shape[5] / readout_oversampling), arranged.shape[3]
        courses = None
        if trajectory is None:
            require(matrix is None, "matrix goes with trajectory. Cartesian k-space sets its own.")
        else:
            cartesian = (reference, reversed_lines, navigators, ramp_us, readout_trajectory)
            require(
                all(argument is None for argument in cartesian),
                "trajectory places every sample, so leave out reference, reversed_lines, "
                "navigators, ramp_us and readout_trajectory.",
            )
            courses, in_plane = given_trajectory(trajectory, matrix, arranged.shape, table)
        shape = (*in_plane, arranged.shape[2])
        sizes, placements = voxel_geometry(voxel_mm, affine, shape, arranged.shape[1])
        if readout_trajectory is not None:
            require(ramp_us is None, "Give either ramp_us or readout_trajectory, not both.")
            paths = readout_paths(readout_trajectory, arranged.shape[5], shape[0])
            follows = (table["kind"] != Kind.NOISE) & (table["samples"] == arranged.shape[5])
            if table["reversed"].any() and reversed_reference is None:  # a gradient-echo reference
                follows &= table["kind"] != Kind.REFERENCE
            table["path"][follows] = 1 + table["reversed"][follows]
        header = Header(
            format="arrays",
            channel_labels=tuple(map(str, channel_labels)),
            matrix=shape,
            fov_mm=tuple((sizes * shape).tolist()),
            oversampling=(readout_oversampling, 1.0, 1.0),
            ramp=None if ramp_us is None else Ramp(*ramp_us),
            tr_ms=tr_s and tr_s * 1000,
            tr_is_volume=True,
            te_ms=(float(te_ms),) if te_ms else (),
            noise_dwell_origin="given with the arrays",
        )
        return cls(
            name, header, table, ArrayStore(arrays), placements, paths=paths, trajectory=courses
        )


def with_facts(scan: Scan, facts: Facts) -> Scan:
    """The scan carrying these facts too. Signs must have been applied as its sequence was read."""
    if not facts.stated:
        return scan
    applied = [note.value for note in scan.assumptions if note.what == "pulseq_signs"]
    if facts.pulseq_signs and applied != [facts.pulseq_signs]:
        reason = "applies to Pulseq imaging scans, and this is none. Leave it out."
        if applied:
            reason = "comes too late for a scan that is open. Give it to `open_scan`."
        elif scan.header.pulseq:
            reason = "needs the scan's sequence. Give it with --seq."
        # A scan that is refused for another cause gets that error instead.
        if not scan.header.unsupported or scan.header.pulseq:
            raise facts.refusal("pulseq_signs", scan.name, reason)
    header = replace(scan.header, fov_shift=facts.fov_shift or scan.header.fov_shift)
    return replace(scan, header=header, facts=scan.facts.updated(facts))
