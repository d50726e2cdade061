"""A scan's lines as its sequence places them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.io.pulseq import roles
from rawsnr.io.pulseq.blocks import Blocks, read_blocks
from rawsnr.io.pulseq.cartesian import CartesianLines
from rawsnr.io.pulseq.finding import find_sequence
from rawsnr.io.pulseq.geometry import Orientation, field_of_view, orient
from rawsnr.io.pulseq.noncartesian import NonCartesianLines
from rawsnr.io.pulseq.playback import Playback, play
from rawsnr.io.pulseq.readouts import NotCartesianError, Readouts, cut_lines, moves, readout_axis
from rawsnr.io.pulseq.receiver import Receiver
from rawsnr.io.pulseq.timing import FINE_TICK_S, check_clock, timing_warnings
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.header import Placement
from rawsnr.scan.lines import LINE, Kind, classify
from rawsnr.scan.model import Scan
from rawsnr.scan.noncartesian import Trajectory
from rawsnr.scan.stores import PieceStore, TurnedStore
from rawsnr.warning import WarningKind, WarningLog

_SILENT_AFTER_S = 1.0  # no transverse signal outlasts this under an imaging sequence's gradients


def with_sequence(
    scan: Scan,
    given: Sequence[Path],
    strict: bool,
    unencoded: bool = False,
    signs: str | None = None,
) -> Scan:
    """The scan as its sequence describes it, if that is found.

    With `unencoded`, it is meant to have no phase encoding, and its lines become navigators.
    `signs`, such as "---", states whether x, y and z run with the header's directions or against.
    """
    path = find_sequence(scan, given, strict)
    if path is None:
        return scan
    blocks, records = read_blocks(path), scan.lines[scan.lines["samples"] > 0]
    is_labelled = "NOISE" in blocks.extensions.label_names
    # The scanner's own noise lines are no part of the sequence.
    added = (records["kind"] == Kind.NOISE) & (not is_labelled) & scan.header.siemens
    # A gradient that was switched off is played as written, for `_check_scales` to judge.
    scales = [percent / 100 or 1 for percent in scan.header.gradient_percent or (100, 100, 100)]
    played = partial(play, blocks, scales=scales, may_stop=bool(scan.header.sequence_hash))
    try:
        with np.errstate(all="raise", under="ignore"):
            playback = played(int(records["samples"][~added].sum()))
            if added.any() and not _count_adcs(playback, records[~added]):
                playback, added = played(int(records["samples"].sum())), added & False
            n_adcs = _count_adcs(playback, records[~added])
            require(
                n_adcs,
                f"{path} is not the sequence of {scan.name}: its {len(playback.window)} ADCs do "
                "not "
                f"give the scan's {len(records)} lines and their lengths. Give the scan's own.",
            )
            described = _Description(scan, records[~added], blocks, playback, n_adcs, signs)
            result = described.scan(unencoded)
    except RawSnrError:
        raise
    except (ValueError, ArithmeticError, IndexError, TypeError) as error:
        raise RawSnrError(
            f"{path}: this sequence cannot be followed for {scan.name} ({error}). Give the file "
            "that the scanner played."
        ) from None
    if added.any():
        own = replace(scan, lines=records[added])
        result = replace(result, companions=(*result.companions, own))
    elif np.any(result.lines["kind"] == Kind.NOISE):  # its dwell time is known, a prescan's not
        result = replace(result, companions=(), header=replace(result.header, noise_id=""))
    origin = "its hash" if scan.header.sequence_hash else "--seq; its ADCs fit the lines"
    note = Assumption("sequence", str(path), origin, bool(scan.header.sequence_hash) or None)
    return replace(result, assumptions=(*result.assumptions, note))


def _count_adcs(playback: Playback, records: np.ndarray) -> int:
    """How many ADCs the lines hold; 0 if they do not fit. The scanner splits a long one."""
    lengths = np.array([len(window.k) for window in playback.windows], int)[playback.window]
    ends, stored = np.cumsum(lengths), np.cumsum(records["samples"], dtype=np.int64)
    if not len(ends) or not len(stored) or stored[-1] > ends[-1]:
        return 0
    whole = ends[ends <= stored[-1]]
    return len(whole) if np.isin(whole, stored).all() else 0


class _Description:
    def __init__(
        self,
        scan: Scan,
        records: np.ndarray,
        blocks: Blocks,
        playback: Playback,
        n_adcs: int,
        signs: str | None,
    ) -> None:
        self._blocks, self._signs = blocks, signs
        self._scan, self._records, self._playback, self._n_adcs = scan, records, playback, n_adcs
        lengths = np.array([len(w.times) for w in playback.windows])[playback.window[:n_adcs]]
        self._first_samples = np.cumsum(lengths) - lengths
        ticks = records["ticks"][self._record_of(self._first_samples)]
        self._clock = check_clock(playback, ticks, scan.header.tick_s)
        # The sequence's times are finer than the stamps, and stand in for those that bear them out.
        self._keeps_stamps = playback.waits or not self._clock.agrees
        self._header = replace(
            scan.header,
            phase_polarity_known=False,  # how the sequence's axes lie on the scanner's is inferred
            pulseq=False,
            ramp=None,
            epi=False,
            matrix=(0, 0, 0),
            oversampling=(1.0, 1.0, 1.0),
            last_line=None,
            last_partition=None,
            n_slices=None,
            n_repetitions=None,
            one_dwell_for_all=False,
            noise_dwell_assumed=False,
            noise_dwell_origin="the sequence",
            receiver_band=scan.header.siemens,
            tick_s=scan.header.tick_s if self._keeps_stamps else FINE_TICK_S,
            ticks_are_measured=self._clock.stamps_s is not None,
            unsupported=None,
            way_forward="",
            bands=1,
            fov_shift=scan.facts.fov_shift,
            echo_spacing_us=None,
        )
        self._warnings = WarningLog()
        self._notes: list[Assumption] = []
        self._paths, self._placements = tuple[np.ndarray, ...](), dict[int, Placement]()
        self._turns: np.ndarray | None = None
        self._trajectory: Trajectory | None = None

    def scan(self, unencoded: bool) -> Scan:
        playback, count = self._playback, self._n_adcs
        silent = self._silent()
        try:
            axis = readout_axis(playback, np.flatnonzero(~silent)) if not silent.all() else None
            readouts = cut_lines(playback, axis, count)
            lines = self._table(readouts, silent)
            if axis is not None:
                self._place(lines, readouts, axis, unencoded)
            elif not silent.all():
                self._place_turning(lines, readouts)
        except NotCartesianError as error:
            readouts = cut_lines(playback, None, count)
            lines = self._table(readouts, silent)
            self._header = self._header.refusing(*error.args)
        store, records = self._scan.store, self._records
        if np.array_equal(lines["samples"], records["samples"][: len(lines)]):
            lines["offset"] = records["offset"][: len(lines)]
        else:
            store = PieceStore(
                store, records["offset"], records["samples"].astype(int), store.gains
            )
        if self._turns is not None:
            store = TurnedStore(store, lines["offset"].copy(), self._turns, store.gains)
        if count < len(playback.window):
            self._warnings.add(
                WarningKind.INCOMPLETE_FILE,
                f"{self._scan.name} holds {count} of its sequence's {len(playback.window)} ADCs; "
                "the run may have been aborted.",
            )
        lines["last"][-1:] = count == len(playback.window)
        return replace(
            self._scan,
            header=self._header,
            lines=lines,
            store=store,
            placements=self._placements,
            paths=self._paths,
            trajectory=self._trajectory,
            complete=count == len(playback.window),
            warning_records=(*self._scan.warning_records, *self._warnings),
            assumptions=(*self._scan.assumptions, *self._notes),
        )

    def _label(self, name: str, adc: np.ndarray) -> np.ndarray:
        values = self._playback.labels.get(name)
        return np.zeros(len(adc), int) if values is None else values[adc]

    def _silent(self) -> np.ndarray:
        """Which ADCs have no RF before them, and so hold noise."""
        playback, adc = self._playback, np.arange(self._n_adcs)
        excitation = playback.excitation[adc]
        silent = (excitation < 0) | (self._label("NOISE", adc) > 0)
        if silent.all():
            return silent
        pulses, times = playback.pulses[excitation], playback.pulses["time"]
        since = playback.time[adc] - times[np.searchsorted(times, playback.time[adc], "right") - 1]
        still = ~np.array([moves(window) for window in playback.windows])[playback.window[adc]]
        imaging = ~silent & ~still
        if imaging.any():
            silent[imaging] = roles.after_missing_pulses(
                excitation[imaging], playback.time[adc[imaging]]
            )
            spoiled = np.abs(playback.k[adc]).max(axis=1) > 100  # a turn in a centimetre
            silent |= still & (spoiled | (since > _SILENT_AFTER_S))
        unexcited = (pulses["flip"] == 0) & ~silent
        # Whole volumes at a flip angle of 0 stay in the series, for those who want them.
        return silent | (unexcited & (still | (np.sum(unexcited) < 8)))

    def _table(self, readouts: Readouts, silent: np.ndarray) -> np.ndarray:
        playback, adc, pieces = self._playback, readouts.adc, readouts.pieces
        lines = np.zeros(len(adc), LINE)
        lines["offset"] = self._first_samples[adc] + readouts.of_piece([c.start for _, c in pieces])
        lines["samples"] = readouts.of_piece([min(c.stop - c.start, 2**15) for _, c in pieces])
        lines["dwell_us"] = readouts.of_piece([window.dwell_us for window, _ in pieces])
        record = self._record_of(lines["offset"])
        for name in ("channels", "corrected", "ticks"):
            lines[name] = self._records[name][record]
        if not self._keeps_stamps:
            began = playback.time[adc] + readouts.of_piece([w.times[c.start] for w, c in pieces])
            lines["ticks"] = np.round(began / FINE_TICK_S).clip(0, 2**32 - 1)
        still = readouts.of_piece([not moves(window) for window, _ in pieces])
        reference = self._label("REF", adc) > 0
        lines["kind"] = classify(
            noise=silent[adc],
            navigator=(self._label("NAV", adc) > 0) & ~still,
            reference=reference,
            also_image=reference & (self._label("IMA", adc) > 0),
            other=still & (not np.all(still | silent[adc])),
        )
        shot = playback.excitation
        if self._n_adcs < len(shot) and shot[self._n_adcs] > shot[adc[lines["kind"].argmin()]]:
            # A train that was cut short would look like another kind of shot.
            is_cut = (shot[adc] == shot[self._n_adcs]) & (lines["kind"] < Kind.NOISE)
            lines["kind"][is_cut] = Kind.OTHER
        return lines

    def _place(self, lines: np.ndarray, readouts: Readouts, axis: int, unencoded: bool) -> None:
        scan, playback, blocks = self._scan, self._playback, self._blocks
        orientation = orient(scan, blocks.definitions, playback.axes, self._signs)
        fov_mm, thickness_mm = field_of_view(scan, blocks.definitions, orientation, playback.scales)
        placed = CartesianLines(
            lines, readouts, playback, axis, fov_mm, orientation, Receiver(blocks, playback)
        )
        self._check_scales(axis, placed.axes[1] if unencoded else None)
        placed.number(unencoded, was_stopped=self._n_adcs < len(playback.window))
        counters = self._records["slice"][self._record_of(lines["offset"])]
        self._placements, notes = placed.locate(scan, counters, self._warnings)
        self._header = placed.header(self._header, self._clock, thickness_mm)
        lines[placed.used], self._paths = placed.lines, tuple(placed.paths.found)
        if (turns := placed.blip_turns(scan.header.siemens)) is not None:
            self._turns = np.ones(len(lines), np.complex64)
            self._turns[placed.used] = turns
        self._record(orientation, notes, readouts.adc[placed.used])

    def _place_turning(self, lines: np.ndarray, readouts: Readouts) -> None:
        """Place spokes or spirals."""
        scan, playback, blocks = self._scan, self._playback, self._blocks
        orientation = orient(scan, blocks.definitions, playback.axes, self._signs)
        fov_mm, thickness_mm = field_of_view(scan, blocks.definitions, orientation, playback.scales)
        placed = NonCartesianLines(lines, readouts, playback, fov_mm, orientation)
        self._check_scales(readout=1, spared=None)  # neither axis is one of phase encoding
        placed.number(was_stopped=self._n_adcs < len(playback.window))
        self._header = placed.header(self._header, self._clock, thickness_mm)
        counters = self._records["slice"][self._record_of(lines["offset"])]
        receiver = Receiver(blocks, playback)
        self._placements, notes = placed.locate(scan, counters, receiver, self._warnings)
        lines["kind"][lines["kind"] != Kind.NOISE] = Kind.OTHER
        lines[placed.used], self._trajectory = placed.lines, placed.trajectory(len(lines))
        self._record(orientation, notes + placed.notes, readouts.adc[placed.used])

    def _record(self, orientation: Orientation, notes: list[Assumption], adc: np.ndarray) -> None:
        """Keep the assumptions and warnings that come with placing the lines of these ADCs."""
        self._notes += [*orientation.assumptions, *notes, self._clock.assumption]
        self._warnings.extend(orientation.warnings)
        self._warnings.extend(timing_warnings(self._scan.name, self._playback, self._clock, adc))

    def _record_of(self, offsets: np.ndarray) -> np.ndarray:
        """The scan's own lines that hold these samples, counted through the whole scan."""
        return np.searchsorted(np.cumsum(self._records["samples"], dtype=int), offsets, "right")

    def _check_scales(self, readout: int, spared: int | None) -> None:
        """The scanner can switch each gradient off, and the hash does not show it."""
        for axis, percent in enumerate(self._header.gradient_percent or ()):
            if not percent and axis != spared:
                lost = "no phase encoding: " * (axis == 1 != readout)
                raise NotCartesianError(
                    f"calibration ({lost}its {'xyz'[axis]} gradient was scaled to {percent:g}% on "
                    "the scanner)"
                )
