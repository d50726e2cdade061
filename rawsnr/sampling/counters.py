"""What the line counters mean: which lines form a series, and which volume each is in."""

from dataclasses import dataclass

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.scan.lines import COUNTERS, combined, image_lines, occurrences, ranks
from rawsnr.scan.model import Scan
from rawsnr.warning import WarningKind, WarningLog

AVERAGES = ("auto", "mean", "volumes")
REPEATS = (None, "echoes", "volumes")
_MOST_STRAYS, _LEAST_LINES = 2, 4  # no image has so few lines


def refuse(scan: Scan, kind: str) -> RawSnrError:
    way_forward = scan.header.way_forward or (
        "It supports Cartesian and EPI imaging, also accelerated, and radial and spiral scans with "
        "their trajectory; `rawsnr info` describes any file."
    )
    return RawSnrError(
        f"{scan.name} holds {kind} data, which rawsnr cannot reconstruct in SNR units. "
        + way_forward
    )


def no_whole_volume(scan: Scan, reason: str) -> RawSnrError:
    return RawSnrError(
        f"{scan.name} holds no whole volume: {reason}. The scan was aborted or the file is "
        "truncated; copy or export it again."
    )


def usable_image_lines(scan: Scan) -> np.ndarray:
    """The image lines, or the reason why the scan has none to reconstruct."""
    lines, imaging = scan.lines, image_lines(scan.lines)
    if scan.header.unsupported:
        raise refuse(scan, scan.header.unsupported)
    require(
        not scan.header.prescan,
        f"{scan.name} holds only the prescan ({scan.header.protocol}), not the imaging scan. "
        "Convert the last measurement too (siemens_to_ismrmrd -Z), or give the TWIX file. This "
        "file can serve as --noise.",
    )
    if not len(imaging) and not scan.complete:
        raise no_whole_volume(scan, "it ends before the first image line")
    require(
        len(imaging),
        f"{scan.name} holds no image lines, only noise or calibration, as a prescan does. Give "
        "the imaging scan; a file with noise lines can serve as --noise.",
    )
    if scan.trajectory is None and not np.ptp(lines["line"][imaging]):
        if not scan.complete or (scan.header.last_line or 0) > 1:
            raise no_whole_volume(scan, "it has a single phase-encoding line")
        raise refuse(scan, "spectroscopy or other non-imaging (no phase encoding)")
    require(
        not np.ptp(lines["channels"][imaging]),
        f"{scan.name}: its image lines differ in channel count, as those of a prescan do. Give "
        "the imaging scan.",
    )
    return imaging


@dataclass(frozen=True, eq=False)
class Assignment:
    """For each image line of a scan."""

    indices: np.ndarray
    series: dict[str, np.ndarray]  # echo, set and phase
    volume: np.ndarray


def assign(scan: Scan, averages: str, repeats: str | None, warnings: WarningLog) -> Assignment:
    indices = usable_image_lines(scan)
    counters = {name: scan.lines[name][indices] for name in COUNTERS}
    _require_no_strays(scan, indices, counters)
    occurrence = occurrences(combined(*counters.values()))
    if occurrence.any():
        _require_no_doubles(scan, indices, counters, occurrence)
        if repeats is None:
            first = occurrence.argmax()
            raise RawSnrError(
                f"{scan.name}: lines repeat the same counters (line {counters['line'][first]} of "
                f"slice {counters['slice'][first]} comes {occurrence.max() + 1} times), and "
                "merging them would give a wrong SNR. Say what they are: --repeats echoes, or "
                "--repeats volumes."
            )
        name = "echo" if repeats == "echoes" else "repetition"
        counters[name] = combined(counters[name], occurrence)
    volume, average = ranks(counters["repetition"]), ranks(counters["average"])
    if volume.max() < np.ptp(counters["repetition"]):
        warnings.add(
            WarningKind.ASSUMED,
            f"{scan.name}: whole repetitions are missing between others. The rest are taken as "
            "evenly spaced in time.",
        )
    others = [values for name, values in counters.items() if name != "average"]
    if average.any() and (averages == "volumes" or occurrences(combined(*others)).any()):
        is_epi = scan.header.echo_trains or _is_epi(scan, indices)
        count = average.max() + 1
        if averages == "volumes" or (averages == "auto" and is_epi and not volume.any()):
            volume = ranks(combined(volume, average))
            warnings.add(
                WarningKind.ASSUMED,
                f"{scan.name}: its {count} averages are taken as volumes of a time series. "
                "--averages mean would average them.",
            )
        else:
            warnings.add(
                WarningKind.ASSUMED,
                f"{scan.name}: its {count} averages are averaged as complex data, and the SNR is "
                "that of their mean. --averages volumes would keep them as a time series.",
            )
    series = {name: counters[name] for name in ("echo", "set", "phase")}
    if (n_turns := scan.header.contrasts_in_turn) > 1:
        turns = places_in_run(scan.lines["repetition"][indices], volume.max() + 1) % n_turns
        series["set"] = series["set"].astype(int) * n_turns + turns[volume]
        volume = occurrences(turns)[volume]
    kept = _in_whole_phases(scan, counters, warnings)
    if not kept.all():
        indices, volume = indices[kept], volume[kept]
        series = {name: values[kept] for name, values in series.items()}
    return Assignment(indices, series, volume)


def places_in_run(repetitions: np.ndarray, n_volumes: int) -> np.ndarray:
    """Each volume's place from 0, given the lines' counters. A missing one keeps its place."""
    present = np.flatnonzero(np.bincount(repetitions))
    if len(present) < max(n_volumes, 2):  # the volumes are on another counter
        return np.arange(n_volumes)
    return np.asarray((present[:n_volumes] - present[0]) // np.gcd.reduce(np.diff(present)))


def _stray(scan: Scan, index: int, what: str) -> RawSnrError:
    return RawSnrError(
        f"{scan.name}: acquisition {index} (counted from 0) {what}. Its counter is damaged, or it "
        "is no image line; export the file again, or correct that acquisition."
    )


def _require_no_strays(scan: Scan, indices: np.ndarray, counters: dict[str, np.ndarray]) -> None:
    """A counter's value that is far from all others, or that next to no lines have."""
    for name, values in counters.items():
        if name == "average" or not values.any():
            continue
        counts = np.bincount(values)
        present = np.flatnonzero(counts)
        if name in ("line", "partition"):
            low, high = np.percentile(values, [10, 90], method="nearest").astype(int)
            reach = 2 * (high - low) + _LEAST_LINES
            strays = present[(present > high + reach) | (present < low - reach)]
        else:
            # The last lines of an aborted scan are few too, but nothing follows them.
            strays = present[(counts[present] <= _MOST_STRAYS) & (counts.max() >= 4 * _LEAST_LINES)]
            strays = strays[~np.isin(strays, values[-_MOST_STRAYS * len(present) :])]
        if len(strays) and len(present) > len(strays):
            rest = np.setdiff1d(present, strays)
            what = f"has {name} {strays[0]}, where the others have {rest[0]} to {rest[-1]}"
            raise _stray(scan, indices[np.argmax(values == strays[0])], what)


def _require_no_doubles(
    scan: Scan, indices: np.ndarray, counters: dict[str, np.ndarray], occurrence: np.ndarray
) -> None:
    """Echoes or volumes would repeat whole frames, not single lines."""
    doubles = np.flatnonzero(occurrence)
    if len(doubles) <= _MOST_STRAYS and indices[doubles[0]] < indices[-_MOST_STRAYS:][0]:
        same = np.all([values == values[doubles[0]] for values in counters.values()], axis=0)
        what = (
            f"has the counters of acquisition {indices[same.argmax()]} (line "
            f"{counters['line'][doubles[0]]})"
        )
        raise _stray(scan, indices[doubles[0]], what)


def _in_whole_phases(
    scan: Scan, counters: dict[str, np.ndarray], warnings: WarningLog
) -> np.ndarray:
    """Which lines are in cardiac phases that every beat reached."""
    phase = counters["phase"]
    counts = np.bincount(phase) if phase.any() else np.array([len(phase)])
    short = np.flatnonzero((counts > 0) & (counts < counts.max()))
    # Phases that interleave their lines, or an abort, leave less than this difference.
    short = short[counts[short] < 0.95 * counts.max()] if scan.complete else short[:0]
    if len(short):
        warnings.add(
            WarningKind.LEFT_OUT,
            f"{scan.name}: cardiac phases {', '.join(map(str, short[:12] + 1))} are incomplete, "
            "as when only long beats reach them, and are left out.",
        )
    return ~np.isin(phase, short)


def _is_epi(scan: Scan, indices: np.ndarray) -> bool:
    lines = scan.lines[indices[:4096]]
    return bool(np.ptp(lines["reversed"][lines["echo"] == lines["echo"][0]].astype(int)))
