"""Place a sequence's spokes or spirals: their plane, slices, series and geometry."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rawsnr.io.pulseq import geometry, timing
from rawsnr.io.pulseq.courses import PlayedCourses, turning_volumes
from rawsnr.io.pulseq.geometry import Orientation
from rawsnr.io.pulseq.lattice import phase_encoding
from rawsnr.io.pulseq.playback import Playback
from rawsnr.io.pulseq.readouts import NotCartesianError, Readouts
from rawsnr.io.pulseq.receiver import Receiver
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
from rawsnr.scan.header import MAX_MATRIX, Header, Placement
from rawsnr.scan.lines import Kind, combined, most_common, occurrences, ranks
from rawsnr.scan.model import Scan
from rawsnr.scan.noncartesian import (
    THREE_D,
    Trajectory,
    kind_of,
    other_pattern,
    readout_numbers,
    readout_oversampling,
    spread_over,
)
from rawsnr.warning import WarningKind, WarningLog

_SAME_START = 2e-3  # cycles per field of view
_AT_CENTRE = 0.1  # of the reach: a readout that comes so near has an echo of its own
_OFF_PLANE = 1e-4  # of the squared steps


@dataclass(frozen=True, eq=False)
class _Plane:
    """That of the readouts."""

    axes: np.ndarray  # (3, 3): read, phase and its normal, along the sequence's signed axes
    fov_mm: np.ndarray  # along each of them


def _plane(readouts: Readouts, used: np.ndarray, signs: np.ndarray, fov_mm: np.ndarray) -> _Plane:
    pieces = [readouts.pieces[n] for n in spread_over(np.unique(readouts.piece[used]))]
    steps = np.concatenate([np.diff(window.k[cut], axis=0) for window, cut in pieces]) * signs
    travel, directions = np.linalg.eigh(steps.T @ steps)
    if travel[0] > _OFF_PLANE * travel[2]:
        raise NotCartesianError(*THREE_D)
    if travel[1] < _OFF_PLANE * travel[2]:
        raise NotCartesianError("non-Cartesian (its trajectory is rotated within its gradients)")
    nearest = int(np.abs(directions[:, 0]).argmax())
    order = [*(axis for axis in range(3) if axis != nearest), nearest]
    # The axes nearest to the sequence's own, which they are unless the plane is tilted.
    axes, triangle = np.linalg.qr(np.column_stack([directions[:, 0], np.eye(3)[:, order[:2]]]))
    axes = (axes * np.sign(triangle.diagonal())).T[[1, 2, 0]]
    axes[2] *= np.sign(axes[2, nearest])
    return _Plane(axes.round(9), fov_mm[order])


class NonCartesianLines:
    """The image lines of a radial or spiral sequence. Its arrays have one entry for each."""

    def __init__(
        self,
        lines: np.ndarray,
        readouts: Readouts,
        playback: Playback,
        fov_mm: np.ndarray,
        orientation: Orientation,
    ) -> None:
        self._playback, self._orientation, self._readouts = playback, orientation, readouts
        used = np.flatnonzero(lines["kind"] <= Kind.IMAGE_AND_REFERENCE)
        if not len(used):
            raise NotCartesianError("non-Cartesian calibration (all its readouts are labelled so)")
        if playback.pulses["bands"][playback.excitation[readouts.adc[used]]].max() > 1:
            raise NotCartesianError("multiband radial or spiral", "Acquire one slice at a time.")
        self._plane = _plane(readouts, used, orientation.signs, fov_mm)
        if not self._plane.fov_mm[:2].all():
            raise NotCartesianError(
                "non-Cartesian (with no field of view)", "Set the sequence's FOV definition."
            )
        self._store, course = self._distinct_courses(used)
        shape = ranks(combined(lines["samples"][used], alike(lines["dwell_us"][used], 1e-3)))
        patterns = [
            other_pattern(self._store.load(spread_over(np.unique(course[chosen]))))
            for chosen in members(shape)
        ]
        if all(patterns):
            raise NotCartesianError(patterns[most_common(shape)])
        kept = np.array([pattern is None for pattern in patterns])[shape]
        self.n_left_out = int(np.sum(~kept))  # such as the rows of a Cartesian field map
        self.used, self._course, self._shape = used[kept], course[kept], shape[kept]
        self.lines, self._adc = lines[self.used], readouts.adc[self.used]
        self.lines["kind"] = Kind.IMAGE
        self._excitation = playback.excitation[self._adc]
        normal = self._plane.axes[2] * orientation.signs
        self._depth_mm = 1000 * playback.pulses["place_m"][self._excitation] @ normal
        finest = 0.02 * 1000 / fov_mm.max()
        self._slab = phase_encoding(playback.k[self._adc] @ normal, self._plane.fov_mm[2], finest)
        self._facts = self._store.facts()[self._course]
        excited = playback.pulses["time"][self._excitation]
        self._echo_s = self._facts["echo_s"] + playback.time[self._adc] - excited
        self.notes: list[Assumption] = []

    def _distinct_courses(self, used: np.ndarray) -> tuple[PlayedCourses, np.ndarray]:
        """The courses in cycles per field of view, and the number of each used line's."""
        plane, readouts = self._plane, self._readouts
        to_cycles = plane.axes[:2] * self._orientation.signs * plane.fov_mm[:2, None] / 1000
        starts, piece = self._playback.k[readouts.adc[used]] @ to_cycles.T, readouts.piece[used]
        keys = combined(piece, *(alike(along, _SAME_START) for along in starts.T))
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        order = np.sort(first)
        store = PlayedCourses.of(
            [readouts.pieces[n] for n in piece[order]], to_cycles, starts[order]
        )
        return store, np.argsort(np.argsort(first))[inverse]

    def _label(self, name: str) -> np.ndarray:
        values = self._playback.labels.get(name)
        return np.zeros(len(self._adc), int) if values is None else values[self._adc]

    def _images(self) -> ImageLines:
        rows = self.lines["line"].astype(int)
        centred = rows - (rows.max() + 1) // 2
        return ImageLines(self._adc, self._echo_s, centred, self._slab.steps, self._shape)

    def number(self, was_stopped: bool) -> None:
        """Fill in every counter."""
        lines, steps, playback = self.lines, self._slab.steps, self._playback
        lines["partition"], lines["centre_partition"] = steps - steps.min(), max(-steps.min(), 0)
        for label, name in LABELS.items():
            values = self._label(label)
            lines[name] = (values - values.min()).clip(0, 2**16 - 1)
        lines["slice"] = geometry.slice_numbers(self._depth_mm, self._label("SLC"))
        if not lines["echo"].any():
            lines["echo"] = self._echoes()
        if not lines["repetition"].any() and (volumes := self._volumes()).any():
            lines["repetition"] = volumes
            origin = "the sequence has no REP label, and its trajectory turns from one to the next"
            self.notes.append(Assumption("volumes", int(volumes.max()) + 1, origin))
        self._number_readouts()
        # The gradients of a shot turn with its readout, so only their size tells a contrast.
        normal = self._plane.axes[2] * self._orientation.signs
        through = playback.effort @ np.abs(normal)
        within = np.sqrt((np.sum(playback.effort**2, axis=1) - through**2).clip(0))
        unturned = replace(playback, effort=np.column_stack([within, through]))
        is_averaged = lines["average"].any()
        count_images(lines, self._images(), unturned, was_stopped, has_reference=True)
        if not is_averaged and lines["line"].max() < 2:
            # With one or two shots an image, a shot that comes again at once is the next volume.
            lines["repetition"] = ranks(combined(lines["repetition"], lines["average"]))
            lines["average"] = 0
        self._number_readouts()

    def _number_readouts(self) -> None:
        numbers = readout_numbers(self.lines, self._course)
        if numbers.max() >= 2**16:
            raise NotCartesianError(
                f"non-Cartesian ({numbers.max() + 1} readouts in one image)",
                "Divide them into volumes with the label REP.",
            )
        self.lines["line"] = numbers

    def _echoes(self) -> np.ndarray:
        """Each pass through the centre is an echo, unless spin echoes share out the readouts."""
        playback, facts = self._playback, self._facts
        shot = combined(self._excitation, self.lines["partition"])
        latest = np.searchsorted(playback.pulses["time"], playback.time[self._adc])
        if np.any((np.diff(latest) > 0) & (np.diff(self._excitation) == 0)):
            shot = combined(shot, self._course)
        is_central = facts["nearest"] < _AT_CENTRE * facts["reach"].max()
        is_central[1:] &= np.diff(self._adc) > 0  # the pieces of one ADC stay together
        echoes = np.zeros(len(shot), int)
        if is_central.any():
            echoes[is_central] = occurrences(shot[is_central])
        # The outer part of a spiral in several ADCs belongs to the part before it.
        before = np.maximum.accumulate(np.arange(len(shot)) * is_central)
        return np.asarray(echoes[before] * (self._excitation[before] == self._excitation))

    def _volumes(self) -> np.ndarray:
        """Without the label REP: each line's volume, where the trajectory turns between them."""
        lines, volumes = self.lines, np.zeros(len(self.lines), int)
        counters = (lines[name] for name in ("slice", "partition", *LABELS.values()))
        for chosen in members(combined(*counters, self._shape)):
            _, first, shot = np.unique(
                self._excitation[chosen], return_index=True, return_inverse=True
            )
            leads = chosen[first]
            rows = self._label("LIN")[leads]
            if len(np.unique(self._course[leads])) <= max(len(leads) // 2, 1):
                continue  # the courses come again, which tells the passes
            if np.ptp(rows):
                volumes[chosen] = occurrences(rows - rows.min())[shot]
            else:
                lengths = np.bincount(shot, self._facts["length"][chosen])
                reach = self._facts["reach"][chosen].max()
                volumes[chosen] = turning_volumes(self._facts["angle"][leads], lengths, reach)[shot]
        return volumes

    def _example(self, chosen: np.ndarray) -> np.ndarray:
        """k of some of these lines with the usual readout, as (line, sample, 2)."""
        usual = chosen[self._shape[chosen] == most_common(self._shape[chosen])]
        return self._store.load(spread_over(np.unique(self._course[usual])))

    def trajectory(self, n_lines: int) -> Trajectory:
        """That of a table of so many lines, among which these are the `used` ones."""
        courses = np.zeros(n_lines, np.int32)
        courses[self.used] = self._course
        return Trajectory(kind_of(self._example(np.arange(len(self.used)))), self._store, courses)

    def locate(
        self, scan: Scan, counters: np.ndarray, receiver: Receiver, warnings: WarningLog
    ) -> tuple[dict[int, Placement], list[Assumption]]:
        """Each slice's placement. `counters` are the slices that the scan's own lines state."""
        steps, turns = [], []
        for line in spread_over(np.arange(len(self.used)), 32):
            cut = self._readouts.pieces[self._readouts.piece[self.used[line]]][1]
            steps.append(np.diff(self._store.load(self._course[[line]])[0], axis=0))
            turns.append(np.diff(receiver.sample_phases(self._adc[line])[cut]) / (2 * np.pi))
        # A receiver whose phase follows 2π k·d centres the field of view at d.
        cycles = np.concatenate(turns)
        shift, misfit = np.linalg.lstsq(np.concatenate(steps), cycles)[:2]
        is_shift = misfit.sum() < 0.01 * cycles @ cycles
        shift_mm = (shift * self._plane.fov_mm[:2]).round(2) * is_shift
        if self.n_left_out:
            warnings.add(
                WarningKind.LEFT_OUT,
                f"{scan.name}: {self.n_left_out} lines that are neither spokes nor spirals, such "
                "as those of a Cartesian field map, are left out.",
            )
        first = np.unique(self.lines["slice"], return_index=True)[1]
        axes = self._plane.axes @ self._orientation.in_header
        return geometry.place_slices(
            scan, counters[self.used[first]], self._depth_mm[first], axes, shift_mm
        )

    def header(self, header: Header, clock: timing.Clock, thickness_mm: float) -> Header:
        """The header with the facts of the longest series, and those in which others differ."""
        lines, playback, images, facts = self.lines, self._playback, self._images(), {}
        for in_set in members(lines["set"]):
            # Only the readouts that reach the centre have an echo time.
            nearest = self._facts["nearest"][in_set]
            central = in_set[nearest <= nearest.min() + _AT_CENTRE * self._facts["reach"].max()]
            te_ms = timing.echo_times_ms(lines["echo"][central], images[central])
            for part in members(series_numbers(lines[in_set])):
                chosen = in_set[part]
                first, adc = lines[chosen[0]], self._adc[chosen]
                in_slice = lines["slice"] == first["slice"]
                flips = playback.pulses["flip"][self._excitation[chosen]]
                facts[int(first["echo"]), int(first["set"]), int(first["phase"])] = {
                    "te_ms": () if timing.hides_echo_time(playback, clock, adc) else te_ms,
                    "tr_ms": timing.repetition_ms(
                        playback, clock, adc[in_slice[chosen]], self._adc[in_slice]
                    ),
                    "flip_angle": round(float(np.median(flips)), 1),
                    **self._extent(chosen, thickness_mm),
                }
        return with_series_facts(header, facts, most_common(lines["set"]))

    def _extent(self, chosen: np.ndarray, thickness_mm: float) -> dict[str, Any]:
        fov_mm, k = self._plane.fov_mm[:2], self._example(chosen)
        # Few readouts need not reach the edge along an axis, so the disc's radius sets the matrix.
        ends = self._facts["end"][chosen] / fov_mm
        reach = np.linalg.norm(ends, axis=1).max() * fov_mm
        # Samples on half steps end half a step short of the edge.
        sizes = 2 * np.floor(reach + 0.75).astype(int)
        if not 2 <= sizes.min() <= sizes.max() <= MAX_MATRIX:
            raise NotCartesianError(
                f"non-Cartesian (its trajectory needs a matrix of {sizes[0]}×{sizes[1]})",
                "Check the sequence's FOV definition.",
            )
        slab = self._slab.extent(self._slab.steps[chosen])
        if slab[0] == 1:
            slab = 1, thickness_mm or slab[1] / (int(self.lines["slice"].max()) + 1), 1.0
        return {
            "matrix": (*sizes.tolist(), slab[0]),
            "fov_mm": (*fov_mm.tolist(), slab[1]),
            "oversampling": (readout_oversampling(k), 1.0, slab[2]),
        }
