"""A Pulseq scan without its sequence: its lines are read as a plain gradient echo, if they are one.

Such a file counts lines as they were acquired and sets no flag, so only time stamps and samples
can tell.
"""

from dataclasses import replace

import numpy as np

from rawsnr.errors import RawSnrError
from rawsnr.sampling.evidence import (
    crosses_centre,
    example_frame,
    has_signal,
    is_mirrored,
    power_of,
)
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.lines import COUNTERS, image_lines
from rawsnr.scan.model import Scan
from rawsnr.warning import WarningKind, WarningRecord

_LONGEST_PERIOD = 32
# Nobody resolves the phase direction much finer than the readout, which costs no time.
_MOST_LINES_PER_SAMPLE = 1.45


def read_plainly(scan: Scan) -> Scan:
    imaging = image_lines(scan.lines)
    if not scan.header.pulseq or scan.header.unsupported or not len(imaging):
        return scan
    indices, samples = example_frame(scan, imaging)
    if looks := _contradiction(scan, imaging, indices, samples):
        raise RawSnrError(
            f"{scan.name} is a Pulseq scan that looks like {looks}, so its counters do not place "
            "its lines. Put its .seq file beside it, or give it with --seq."
        )
    warning = (
        f"{scan.name} is a Pulseq scan without its sequence, and is read as a plain gradient echo. "
        "Its field of view, dwell time and directions are the protocol's, as in the scanner's own "
        "images, which are often mirrored along the phase direction. --seq gives the true ones."
    )
    # Where labels have set the counters, the lines' order and energy were not compared.
    is_compared = has_signal(samples) and not _is_labelled(scan.lines[imaging])
    note = Assumption("sequence", "a plain gradient echo", "no .seq", is_compared or None)
    return replace(
        scan,
        warning_records=(*scan.warning_records, WarningRecord(WarningKind.ASSUMED, warning)),
        assumptions=(*scan.assumptions, note),
    )


def _contradiction(
    scan: Scan, imaging: np.ndarray, indices: np.ndarray, samples: np.ndarray
) -> str | None:
    lines, frame = scan.lines[imaging], scan.lines[indices]
    n_samples, stamps = int(lines["samples"][0]), np.diff(lines["ticks"].astype(int))
    is_timed = bool(stamps.any())
    is_train = is_timed and np.median(stamps) <= 1 and np.mean(stamps == 0) > 0.05
    if not np.ptp(lines["line"]):
        pieces = is_train and len(lines) > 8
        return (
            "one long ADC stored in pieces, as of EPI or a spiral"
            if pieces
            else "spectroscopy or an FID"
        )
    if not len(frame):
        return None
    n_rows, informative = len(np.unique(lines["line"])), has_signal(samples)
    if n_samples > 16 * n_rows:
        return "spectroscopy, FIDs or a spiral (few and long readouts)"
    if informative and crosses_centre(frame, samples):
        return "a scan without phase encoding, or a radial one (every line crosses the centre)"
    rows = frame["line"].astype(int)
    mirrored = is_mirrored(rows, samples, np.arange(len(rows)) % 2 == 1) if informative else None
    if is_train and scan.header.ramp is None and (mirrored is not False or np.median(stamps) < 1):
        return "EPI (its lines follow each other within a tick of the clock)"
    if _is_labelled(lines):
        return None
    if np.ptp(lines["samples"]):
        return "several kinds of readout (its lines differ in length)"
    if is_timed and np.ptp(stamps) > 1:
        return _by_rhythm(stamps, _is_smooth(samples))
    if mirrored:
        return "EPI or bipolar echoes (every second line runs backward)"
    fov = scan.header.fov_mm
    if n_rows > _MOST_LINES_PER_SAMPLE * n_samples * (fov[1] / fov[0] if fov[0] and fov[1] else 1):
        return f"several echoes, slices or repetitions ({n_rows} lines of {n_samples} samples)"
    return _by_energy(frame, samples) if informative else None


def _is_labelled(lines: np.ndarray) -> bool:
    """Whether labels have set the counters, which otherwise only number the lines."""
    others = [lines[name].any() for name in COUNTERS if name != "line"]
    return bool(any(others) or np.any(np.diff(lines["line"].astype(int)) != 1))


def _is_smooth(samples: np.ndarray) -> bool:
    """Whether neighbouring lines are closer in energy than those a few apart, as rows are."""
    energy = np.log(power_of(samples).sum(axis=1) + 1e-30)
    steps = [np.abs(energy[lag:] - energy[:-lag]).mean() for lag in range(1, min(9, len(energy)))]
    return steps[0] < 1.5 * min(steps)


def _by_rhythm(stamps: np.ndarray, is_smooth: bool) -> str:
    for period in range(2, min(_LONGEST_PERIOD, len(stamps) // 2) + 1):
        if np.abs(stamps[period:] - stamps[:-period]).max() <= 1 and all(
            np.ptp(stamps[first::period]) <= 1 for first in range(period)
        ):
            kind = "several echoes" if is_smooth else "a segmented scan"
            return f"{kind} (its lines come in groups of {period})"
    return "several contrasts or segments, in an order of their own (its lines have pauses)"


def _by_energy(frame: np.ndarray, samples: np.ndarray) -> str | None:
    energy = power_of(samples).sum(axis=1)
    peak, count = int(energy.argmax()), len(energy)
    centre = int(frame["centre_line"][0]) or count // 2
    # A poor shim moves the echo by a few lines; partial Fourier moves it by 1/14 of them or more.
    if abs(peak - centre) > max(3, count / 24):
        return f"centre-out or partial Fourier sampling (line {peak} of {count} is the strongest)"
    far = np.abs(np.arange(count) - peak) > max(4, count / 8)
    if not _is_smooth(samples) or energy[far].max(initial=0) > 0.3 * energy[peak] + 2 * np.median(
        energy
    ):
        return "interleaved slices, echoes or segments (its lines' energy has several peaks)"
    return None
