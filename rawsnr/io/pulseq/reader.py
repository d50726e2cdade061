"""A scan's lines as its sequence places them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.io.pulseq import roles
from rawsnr.io.pulseq.blocks import read_blocks
from rawsnr.io.pulseq.finding import find_sequence
from rawsnr.io.pulseq.playback import Playback, play
from rawsnr.io.pulseq.readouts import (
    NotCartesianError,
    Readouts,
    cut_lines,
    moves,
    off_lattice,
    phase_encoding,
    readout_axis,
    readout_grid,
)
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.header import MAX_MATRIX, Placement
from rawsnr.scan.lines import LINE, Kind, classify, combined, ranks
from rawsnr.scan.model import Scan
from rawsnr.scan.stores import PieceStore
from rawsnr.scan.trajectory import Paths

_TICK_S = 1e-4
_SILENT_AFTER_S = 1.0  # no transverse signal outlasts this under an imaging sequence's gradients
_LABELS = {"ECO": "echo", "SET": "set", "PHS": "phase", "REP": "repetition", "AVG": "average"}
# Pulseq's x, y and z oppose the header's read, phase and slice directions; see docs/pulseq.md.
_SIEMENS_SIGNS = "---"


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
            fov = np.resize(np.array(blocks.definitions.get("FOV", 0.0), float), 3).clip(0)
            # Files before version 1.4 may state millimetres.
            fov = np.where(fov > 0, fov * (1000 if fov.max() < 2 else 1), scan.header.fov_mm)
            thickness = 1000 * float(np.ravel(blocks.definitions.get("SliceThickness", 0.0))[0])
            fov, thickness = fov / playback.scales, thickness / playback.scales[2]
            described = _Description(scan, records[~added], playback, n_adcs, signs)
            result = described.scan(fov, thickness, unencoded)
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
        self, scan: Scan, records: np.ndarray, playback: Playback, n_adcs: int, signs: str | None
    ) -> None:
        self._signs_stated = signs is not None
        self._signs = signs or (_SIEMENS_SIGNS if scan.header.siemens else "+++")
        self._scan, self._records, self._playback, self._n_adcs = scan, records, playback, n_adcs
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
            tick_s=scan.header.tick_s if playback.waits else _TICK_S,
            unsupported=None,
        )
        self._warnings: list[str] = []
        self._paths, self._placements = Paths(), dict[int, Placement]()

    def scan(self, fov_mm: np.ndarray, thickness_mm: float, unencoded: bool) -> Scan:
        playback, count = self._playback, self._n_adcs
        silent = self._silent()
        try:
            axis = readout_axis(playback, np.flatnonzero(~silent)) if not silent.all() else None
            readouts = cut_lines(playback, axis, count)
            lines = self._table(readouts, silent)
            if axis is not None:
                self._place(lines, readouts, axis, fov_mm, thickness_mm, unencoded)
        except NotCartesianError as error:
            readouts = cut_lines(playback, None, count)
            lines = self._table(readouts, silent)
            self._header = replace(self._header, unsupported=str(error))
        store, records = self._scan.store, self._records
        if np.array_equal(lines["samples"], records["samples"][: len(lines)]):
            lines["offset"] = records["offset"][: len(lines)]
        else:
            store = PieceStore(
                store, records["offset"], records["samples"].astype(int), store.gains
            )
        if count < len(playback.window):
            self._warnings.append(
                f"{self._scan.name} holds {count} of its sequence's {len(playback.window)} ADCs; "
                "the run may have been aborted."
            )
        lines["last"][-1:] = count == len(playback.window)
        return replace(
            self._scan,
            header=self._header,
            lines=lines,
            store=store,
            placements=self._placements,
            paths=tuple(self._paths.found),
            complete=count == len(playback.window),
            warnings=(*self._scan.warnings, *self._warnings),
            assumptions=(
                *self._scan.assumptions,
                Assumption(
                    "pulseq_signs",
                    self._signs,
                    "the user" if self._signs_stated else "Pulseq's default",
                ),
            ),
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
            silent[imaging] = roles.after_missing_pulses(excitation[imaging])
            spoiled = np.abs(playback.k[adc]).max(axis=1) > 100  # a turn in a centimetre
            silent |= still & (spoiled | (since > _SILENT_AFTER_S))
        unexcited = (pulses["flip"] == 0) & ~silent
        # Whole volumes at a flip angle of 0 stay in the series, for those who want them.
        return silent | (unexcited & (still | (np.sum(unexcited) < 8)))

    def _table(self, readouts: Readouts, silent: np.ndarray) -> np.ndarray:
        playback, adc, pieces = self._playback, readouts.adc, readouts.pieces
        lengths = np.array([len(w.k) for w in playback.windows])[playback.window[: self._n_adcs]]
        lines = np.zeros(len(adc), LINE)
        lines["offset"] = (np.cumsum(lengths) - lengths)[adc] + readouts.of_piece(
            [c.start for _, c in pieces]
        )
        lines["samples"] = readouts.of_piece([min(c.stop - c.start, 2**15) for _, c in pieces])
        lines["dwell_us"] = readouts.of_piece([window.dwell_us for window, _ in pieces])
        record = np.searchsorted(
            np.cumsum(self._records["samples"], dtype=int), lines["offset"], "right"
        )
        for name in ("channels", "corrected", "ticks"):
            lines[name] = self._records[name][record]
        if not playback.waits:
            began = playback.time[adc] + readouts.of_piece([w.times[c.start] for w, c in pieces])
            lines["ticks"] = np.round(began / _TICK_S).clip(0, 2**32 - 1)
        still = readouts.of_piece([not moves(window) for window, _ in pieces])
        reference = self._label("REF", adc) > 0
        lines["kind"] = classify(
            noise=silent[adc],
            navigator=(self._label("NAV", adc) > 0) & ~still,
            reference=reference,
            also_image=reference & (self._label("IMA", adc) > 0),
            other=still & (not np.all(still | silent[adc])),
        )
        return lines

    def _place(
        self,
        lines: np.ndarray,
        readouts: Readouts,
        axis: int,
        fov_mm: np.ndarray,
        thickness_mm: float,
        unencoded: bool,
    ) -> None:
        playback, pieces = self._playback, readouts.pieces
        used = np.flatnonzero(lines["kind"] < Kind.NOISE)
        own, adc, piece = lines[used], readouts.adc[used], readouts.piece[used]
        signs = np.array([1 if sign == "+" else -1 for sign in self._signs])
        pulses = playback.pulses[playback.excitation[adc]]
        middle = np.array([w.k[(c.start + c.stop) // 2] for w, c in pieces])[piece]
        k = (playback.k[adc] + middle) * signs
        finest = 0.02 * 1000 / (fov_mm.max() or 500)
        rest = [each for each in range(3) if each != axis]
        rest = rest[::-1] if np.ptp(k[:, rest[0]]) <= finest < np.ptp(k[:, rest[1]]) else rest
        self._check_scales(axis, rest[0] if unencoded else None)
        if pulses["bands"].max() > 1 or self._label("SMS", adc).any():
            raise NotCartesianError("Pulseq multiband (simultaneous multi-slice)")
        rows, partitions = (phase_encoding(k[:, each], fov_mm[each], finest) for each in rest)
        if not rows.step and not unencoded:
            raise NotCartesianError("calibration or projection (no phase encoding)")
        for name, encoding in (("line", rows), ("partition", partitions)):
            if np.ptp(encoding.steps) >= MAX_MATRIX:
                raise NotCartesianError("non-Cartesian (its trajectory has uneven phase encoding)")
            own[name], own[f"centre_{name}"] = (
                encoding.steps - encoding.steps.min(),
                max(-encoding.steps.min(), 0),
            )
        free = own["kind"] <= Kind.REFERENCE
        is_central = np.abs(k[:, rest[0]]) <= finest
        found = free.copy()
        if not unencoded and free.any():
            found[free] = roles.unencoded(
                playback.excitation[adc[free]], rows.steps[free], is_central[free]
            )
        is_reference = own["kind"][found] == Kind.REFERENCE
        own["kind"][found] = np.where(is_reference, Kind.REFERENCE_NAVIGATOR, Kind.NAVIGATOR)
        imaging = np.flatnonzero(own["kind"] <= Kind.IMAGE_AND_REFERENCE)
        lead = imaging[0] if len(imaging) else 0

        def course(line: int) -> np.ndarray:
            window, cut = pieces[piece[line]]
            return (playback.k[adc[line], axis] + window.k[cut, axis]) * signs[axis]

        size, read_fov, oversampling = readout_grid(
            course(lead), fov_mm[axis], rows.fov_mm / rows.size
        )
        start = np.round(playback.k[adc, axis] * read_fov).astype(np.int64)  # in 1/1000 steps
        kinds = ranks(combined(piece, start - start.min()))
        described = []
        for line in np.unique(kinds, return_index=True)[1]:
            (window, cut), path = pieces[piece[line]], course(line) * read_fov / 1000
            ends = off_lattice(window.k[cut][:, rest], [rows.step, partitions.step])
            echo = np.interp(
                0, *(each[:: 1 if path[-1] > path[0] else -1] for each in (path, window.times[cut]))
            )
            described.append((self._paths.number(path), path[-1] < path[0], *ends, echo))
        *columns, echo_s = np.array(described)[kinds].T
        if not columns[0].all():
            raise NotCartesianError("non-Cartesian (its readouts all differ)")
        for name, values in zip(
            ("path", "reversed", "discard_pre", "discard_post"), columns, strict=True
        ):
            own[name] = values
        own["slice"] = self._slices(
            pulses["place_m"] * signs, self._label("SLC", adc), [axis, *rest]
        )
        for label, name in _LABELS.items():
            values = self._label(label, adc)
            own[name] = (values - values.min()).clip(0, 2**16 - 1)
        images, te_ms = own[imaging], tuple[float, ...]()
        if len(imaging):
            echo_s = echo_s + playback.time[adc] - pulses["time"]
            te_ms = roles.count_images(images, playback, adc[imaging], echo_s[imaging])
        own[imaging] = images
        lines[used] = own
        n_slices = len(self._placements)
        depth = partitions.fov_mm if partitions.step else thickness_mm or fov_mm[rest[1]] / n_slices
        times = np.unique(pulses["time"][own["slice"] == own["slice"][lead]])
        self._header = replace(
            self._header,
            matrix=(size, rows.size, partitions.size),
            fov_mm=(read_fov, rows.fov_mm, depth),
            oversampling=(oversampling, rows.oversampling, partitions.oversampling),
            te_ms=te_ms,
            tr_ms=round(1000 * float(np.median(np.diff(times))), 3) if len(times) > 1 else None,
            flip_angle=round(float(pulses["flip"].max()), 1),
        )
        self._warn(pieces[piece[lead]][0].is_shifted)

    def _check_scales(self, readout: int, spared: int | None) -> None:
        """The scanner can switch each gradient off, and the hash does not show it."""
        for axis, percent in enumerate(self._header.gradient_percent or ()):
            if not percent and axis != spared:
                lost = "no phase encoding: " * (axis == 1 != readout)
                raise NotCartesianError(
                    f"calibration ({lost}its {'xyz'[axis]} gradient was scaled to {percent:g}% on "
                    "the scanner)"
                )

    def _slices(self, places_m: np.ndarray, labels: np.ndarray, axes: list[int]) -> np.ndarray:
        """Each line's slice, by where its pulse selects; by label if all select one place."""
        depth = np.round(1e5 * places_m[:, axes[2]]).astype(int)
        numbers = ranks(depth - depth.min()) if np.ptp(depth) else ranks(labels - labels.min())
        if (base := next(iter(self._scan.placements.values()), None)) is None:
            base = Placement(np.zeros(3), np.zeros((3, 3)), 0.0)
        signs = np.array([1 if sign == "+" else -1 for sign in self._signs])
        directions = (self._playback.axes * np.outer(signs, signs) @ base.directions)[axes]
        for number, line in enumerate(np.unique(numbers, return_index=True)[1]):
            centre = base.centre + depth[line] / 100 * directions[2]
            self._placements[number] = Placement(centre, directions, 0.0)
        return numbers

    def _warn(self, is_shifted: bool) -> None:
        name = self._scan.name
        if self._header.siemens and not self._signs_stated:
            self._warnings.append(
                f"{name}: Pulseq's x, y and z are taken to oppose the scanner's axes, as they do "
                "by default. A site can change that, so check it once with a marker, and then "
                "state it with --assume pulseq_signs=---."
            )
        if is_shifted:
            self._warnings.append(
                f"{name}: its ADCs have a frequency offset. If that moves the field of view, the "
                "affine does not show the move."
            )
