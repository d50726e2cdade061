"""Place a sequence's lines on Cartesian grids: their rows, slices, series and geometry."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rawsnr.io.pulseq import geometry, roles, timing
from rawsnr.io.pulseq.geometry import Orientation
from rawsnr.io.pulseq.lattice import Encoding, off_lattice, phase_encoding, readout_grid
from rawsnr.io.pulseq.playback import Playback
from rawsnr.io.pulseq.readouts import NotCartesianError, Readouts
from rawsnr.io.pulseq.receiver import Receiver, shift_from_phases
from rawsnr.io.pulseq.series import (
    LABELS,
    ImageLines,
    alike,
    count_images,
    members,
    series_numbers,
    with_series_facts,
)
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.header import Header, Placement
from rawsnr.scan.lines import Kind, combined, most_common, ranks
from rawsnr.scan.model import Scan
from rawsnr.scan.trajectory import Paths
from rawsnr.warning import WarningKind, WarningLog


@dataclass(frozen=True, eq=False)
class _Grid:
    """That of the shots with one kind of readout."""

    columns: tuple[int, float, float]  # matrix, field of view and oversampling
    rows: Encoding
    partitions: Encoding


class CartesianLines:
    """The lines that hold signal. Its arrays have one entry for each of them.

    `k` and positions are along the header's directions, so with the orientation's signs.
    """

    def __init__(
        self,
        lines: np.ndarray,
        readouts: Readouts,
        playback: Playback,
        axis: int,
        fov_mm: np.ndarray,
        orientation: Orientation,
        receiver: Receiver,
    ) -> None:
        self._receiver = receiver
        self.used = np.flatnonzero(lines["kind"] < Kind.NOISE)
        self.lines, self.paths = lines[self.used], Paths()
        self._adc, self._piece = readouts.adc[self.used], readouts.piece[self.used]
        self._playback, self._pieces, self._fov_mm = playback, readouts.pieces, fov_mm
        self._orientation, self._excitation = orientation, playback.excitation[self._adc]
        middle = np.array([w.k[(c.start + c.stop) // 2] for w, c in self._pieces])
        self._k = (playback.k[self._adc] + middle[self._piece]) * orientation.signs
        self._finest = 0.02 * 1000 / (fov_mm.max() or 500)
        rest = [each for each in range(3) if each != axis]
        is_encoded = np.ptp(self._k[:, rest], axis=0) > self._finest
        # In a 3D scan, rows run along the axis that is played as the header's phase direction.
        is_swapped = is_encoded[1] and (not is_encoded[0] or orientation.header_axes[rest[0]] == 2)
        self.axes = [axis, *(rest[::-1] if is_swapped else rest)]
        self._bands = playback.pulses["bands"][self._excitation]
        self._is_collapsed = self._bands > 1 if self._bands.max() > 1 else self._label("SMS") > 0
        self._row, self._partition, self._grid = np.zeros((3, len(self.used)), int)
        self._echo_s = np.zeros(len(self.used))
        self._grids: list[_Grid] = []
        self._shift_mm, self._slice_depth_mm = np.zeros(2), np.zeros(1)

    def _label(self, name: str) -> np.ndarray:
        values = self._playback.labels.get(name)
        return np.zeros(len(self._adc), int) if values is None else values[self._adc]

    def _images(self, chosen: np.ndarray) -> ImageLines:
        readout = 2 * self._grid + self._is_collapsed
        return ImageLines(self._adc, self._echo_s, self._row, self._partition, readout)[chosen]

    @property
    def _imaging(self) -> np.ndarray:
        return np.flatnonzero(self.lines["kind"] <= Kind.IMAGE_AND_REFERENCE)

    def number(self, unencoded: bool, was_stopped: bool) -> None:
        """Fill in every counter. With `unencoded`, no line is meant to be phase encoded."""
        lines = self.lines
        for number, chosen in enumerate(members(self._kinds_of_readout())):
            self._grid[chosen] = number
            self._grids.append(self._place(chosen, unencoded))
        for name, steps in (("line", self._row), ("partition", self._partition)):
            lines[name], lines[f"centre_{name}"] = steps - steps.min(), max(-steps.min(), 0)
        for label, name in LABELS.items():
            values = self._label(label)
            lines[name] = (values - values.min()).clip(0, 2**16 - 1)
        depth_mm, labels = self._depth_mm(), self._label("SLC")
        for chosen in members(self._is_collapsed.astype(int)):
            lines["slice"][chosen] = geometry.slice_numbers(depth_mm[chosen], labels[chosen])
        if len(imaging := self._imaging):
            images = lines[imaging]
            images["single_band"] = self._is_collapsed.any() & ~self._is_collapsed[imaging]
            has_reference = (
                Kind.REFERENCE in lines["kind"] or Kind.IMAGE_AND_REFERENCE in images["kind"]
            )
            count_images(images, self._images(imaging), self._playback, was_stopped, has_reference)
            lines[imaging] = images

    def _depth_mm(self) -> np.ndarray:
        places = self._playback.pulses["place_m"][self._excitation, self.axes[2]]
        return 1000 * places * self._orientation.signs[self.axes[2]]

    def _kinds_of_readout(self) -> np.ndarray:
        """Shots with another readout have a grid of their own, if they cross its centre."""
        lines, k = self.lines, self._k[:, self.axes[1]]
        _, first, shot, count = np.unique(
            self._excitation, return_index=True, return_inverse=True, return_counts=True
        )
        middle = first + count // 2
        reach = np.array([np.ptp(w.k[cut, self.axes[0]]) for w, cut in self._pieces])
        kinds = combined(
            lines["samples"][middle],
            alike(lines["dwell_us"][middle], 1e-3),
            alike(reach, 0.02 * reach.max())[self._piece[middle]],
            count >= roles.TRAIN,
        )
        kinds, is_image = ranks(kinds)[shot], lines["kind"] <= Kind.IMAGE_AND_REFERENCE
        crossing = [
            kinds[chosen[0]]
            for chosen in members(kinds)
            if k[chosen][is_image[chosen]].min(initial=0) < -self._finest
            and k[chosen][is_image[chosen]].max(initial=0) > self._finest
        ]
        stands_alone = np.isin(kinds, crossing) & (lines["kind"] != Kind.REFERENCE)
        if not stands_alone.any():
            return 0 * kinds
        # References and lone navigators serve the longest series.
        return np.where(stands_alone, kinds, most_common(kinds[stands_alone]))

    def _course(self, line: int) -> np.ndarray:
        """k along the readout for each of a line's samples, in 1/m."""
        (window, cut), axis = self._pieces[self._piece[line]], self.axes[0]
        start = self._playback.k[self._adc[line], axis]
        return (start + window.k[cut, axis]) * self._orientation.signs[axis]

    def _place(self, chosen: np.ndarray, unencoded: bool) -> _Grid:
        """Put lines with one kind of readout on their grid, and find their navigators."""
        k, kinds = self._k[chosen][:, self.axes[1:]], self.lines["kind"][chosen]
        if self._is_collapsed.any():  # blips along the slice axis shift the bands
            k[:, 1] = 0
        rows, partitions = (
            phase_encoding(values, self._fov_mm[axis], self._finest)
            for values, axis in zip(k.T, self.axes[1:], strict=True)
        )
        if not rows.step and not unencoded:
            raise NotCartesianError("calibration or projection (no phase encoding)")
        self._row[chosen], self._partition[chosen] = rows.steps, partitions.steps
        is_navigator = kinds <= Kind.REFERENCE
        if not unencoded and (free := is_navigator.copy()).any():
            is_central = np.abs(k[free, 0]) <= self._finest
            excitation = self._excitation[chosen[free]]
            is_navigator[free] = roles.unencoded(excitation, rows.steps[free], is_central)
        is_reference = kinds[is_navigator] == Kind.REFERENCE
        kinds[is_navigator] = np.where(is_reference, Kind.REFERENCE_NAVIGATOR, Kind.NAVIGATOR)
        self.lines["kind"][chosen] = kinds
        is_image = kinds <= Kind.IMAGE_AND_REFERENCE
        size, fov_mm, _ = rows.extent(rows.steps[is_image | ~is_image.any()])
        lead = chosen[is_image.argmax()]
        columns = readout_grid(self._course(lead), self._fov_mm[self.axes[0]], fov_mm / size)
        self._trace(chosen, columns[1], [rows.step, partitions.step])
        return _Grid(columns, rows, partitions)

    def _trace(self, chosen: np.ndarray, fov_mm: float, steps: list[float]) -> None:
        """Give lines their path along the readout, and their echo time."""
        playback, adc = self._playback, self._adc[chosen]
        start = np.round(playback.k[adc, self.axes[0]] * fov_mm).astype(np.int64)  # 1/1000 steps
        kinds, described = ranks(combined(self._piece[chosen], start - start.min())), []
        for line in chosen[np.unique(kinds, return_index=True)[1]]:
            (window, cut), path = (
                self._pieces[self._piece[line]],
                self._course(line) * fov_mm / 1000,
            )
            ends = off_lattice(window.k[cut][:, self.axes[1:]], steps)
            ascending = slice(None, None, 1 if path[-1] > path[0] else -1)
            echo = np.interp(0, path[ascending], window.times[cut][ascending])
            described.append((self.paths.number(path), path[-1] < path[0], *ends, echo))
        *columns, echo_s = np.array(described)[kinds].T
        if not columns[0].all():
            raise NotCartesianError("non-Cartesian (its readouts all differ)")
        for name, values in zip(
            ("path", "reversed", "discard_pre", "discard_post"), columns, strict=True
        ):
            self.lines[name][chosen] = values
        excited = playback.pulses["time"][self._excitation[chosen]]
        self._echo_s[chosen] = echo_s + playback.time[adc] - excited

    def locate(
        self, scan: Scan, counters: np.ndarray, warnings: WarningLog
    ) -> tuple[dict[int, Placement], list[Assumption]]:
        """Each slice's placement. `counters` are the slices that the scan's own lines state."""
        lines = self.lines
        single = np.flatnonzero(~self._is_collapsed | self._is_collapsed.all())
        encoded = single[lines["kind"][single] <= Kind.REFERENCE]
        if len(encoded):
            groups = (
                lines[name][encoded] for name in ("slice", "partition", "echo", "path", "set")
            )
            k, phase = self._k[encoded, self.axes[1]], self._receiver.phase[self._adc[encoded]]
            along_rows = shift_from_phases(k, phase, *groups)
            if along_rows is None:
                warnings.add(
                    WarningKind.ASSUMED,
                    f"{scan.name}: the phases of its ADCs follow neither its pulses nor a shift of "
                    "the field of view. Check the image for ghosts.",
                )
            self._shift_mm[:] = self._shift_along_readout(encoded), along_rows or 0.0
        first = single[np.unique(lines["slice"][single], return_index=True)[1]]
        self._slice_depth_mm = self._depth_mm()[first]
        axes = self._orientation.in_header[self.axes]
        return geometry.place_slices(
            scan, counters[self.used[first]], self._slice_depth_mm, axes, self._shift_mm
        )

    def _shift_along_readout(self, encoded: np.ndarray) -> float:
        """An offset in frequency is a shift if it changes its sign with the gradient."""
        shifts = []
        for line in encoded[np.unique(self._piece[encoded], return_index=True)[1]]:
            cut, k = self._pieces[self._piece[line]][1], self._course(line)
            phase = self._receiver.sample_phases(self._adc[line])[cut]
            middle = slice(len(k) // 2 - 1, len(k) // 2 + 1)
            shifts.append(np.diff(phase[middle]) / np.diff(k[middle]) / (2 * np.pi))
        return round(1000 * float(np.mean(shifts)), 2) if np.ptp(shifts) < 1e-4 else 0.0

    def blip_turns(self, siemens: bool) -> np.ndarray | None:
        """For a multiband scan, the factor for each line that leaves its lowest band unshifted.

        A blip turns each band by its distance from the isocentre. The scanner's own sequences
        take that out in the receiver, and a Pulseq sequence may or may not.
        """
        if not self._is_collapsed.any():
            return None
        depth_mm = self._slice_depth_mm[self.lines["slice"].clip(0, len(self._slice_depth_mm) - 1)]
        cycles = self._k[:, self.axes[2]] * depth_mm + self._k[:, self.axes[1]] * self._shift_mm[1]
        phase = 2 * np.pi * cycles / 1000 - self._receiver.phase[self._adc]
        return np.exp((-1j if siemens else 1j) * phase).astype(np.complex64)

    def header(self, header: Header, clock: timing.Clock, thickness_mm: float) -> Header:
        """The header with the facts of the longest series, and those in which others differ."""
        imaging, facts = self._imaging, {}
        if not len(imaging):
            return replace(header, **self._extent(np.arange(len(self.lines)), thickness_mm))
        lines, playback = self.lines[imaging], self._playback
        for in_set in members(lines["set"]):
            te_ms = timing.echo_times_ms(lines["echo"][in_set], self._images(imaging[in_set]))
            for part in members(series_numbers(lines[in_set])):
                chosen = imaging[in_set[part]]
                first, images = self.lines[chosen[0]], self._images(chosen)
                in_slice = self.lines["slice"] == first["slice"]
                central = self._excitation[chosen[images.distance == images.distance.min()]]
                facts[int(first["echo"]), int(first["set"]), int(first["phase"])] = {
                    "te_ms": () if timing.hides_echo_time(playback, clock, images.adc) else te_ms,
                    "tr_ms": timing.repetition_ms(
                        playback, clock, images.adc[in_slice[chosen]], self._adc[in_slice]
                    ),
                    "flip_angle": round(float(playback.pulses["flip"][central].max()), 1),
                    **timing.train_facts(playback, clock, images),
                    **self._extent(chosen, thickness_mm),
                }
        header = with_series_facts(header, facts, most_common(lines["set"]))
        return replace(header, bands=int(self._bands.max()))

    def _extent(self, chosen: np.ndarray, thickness_mm: float) -> dict[str, Any]:
        grid = self._grids[self._grid[chosen[0]]]
        slab = grid.partitions.extent(self._partition[chosen])
        if slab[0] == 1:
            slab = 1, thickness_mm or slab[1] / len(self._slice_depth_mm), 1.0
        extents = zip(grid.columns, grid.rows.extent(self._row[chosen]), slab, strict=True)
        return dict(zip(("matrix", "fov_mm", "oversampling"), extents, strict=True))
