"""What the line counters mean: which lines form a series, and which volume each is in."""

from dataclasses import dataclass

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.scan.lines import COUNTERS, image_lines
from rawsnr.scan.model import Scan

AVERAGES = ("auto", "mean", "volumes")
REPEATS = (None, "echoes", "volumes")


def refuse(scan: Scan, kind: str) -> RawSnrError:
    return RawSnrError(
        f"{scan.name} holds {kind} data, which rawsnr cannot reconstruct in SNR units. It "
        "supports Cartesian and EPI imaging, in 2D also with in-plane GRAPPA; `rawsnr info` "
        "describes any file."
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
    if not np.ptp(lines["line"][imaging]):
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
    average: np.ndarray


def combined(*counters: np.ndarray) -> np.ndarray:
    """One integer per line that sorts as the counters do, the first being the slowest."""
    key = np.zeros(len(counters[0]), np.int64)
    for counter in counters:
        size = int(counter.max()) + 1
        if size > 1:
            key = (ranks(key) if key.max() > 2**40 else key) * size + counter
    return key


def ranks(values: np.ndarray) -> np.ndarray:
    """Each value's place among the distinct values."""
    if values.max() < 2**20:
        return (np.cumsum(np.bincount(values) > 0) - 1).astype(np.int32)[values]
    return np.unique(values, return_inverse=True)[1].astype(np.int32)


def assign(scan: Scan, averages: str, repeats: str | None, warnings: list[str]) -> Assignment:
    indices = usable_image_lines(scan)
    counters = {name: scan.lines[name][indices] for name in COUNTERS}
    occurrence = _occurrences(combined(*counters.values()))
    if occurrence.any():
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
        warnings.append(
            f"{scan.name}: whole repetitions are missing between others. The rest are taken as "
            "evenly spaced in time."
        )
    if average.any():
        is_epi = _is_epi(scan, indices)
        count = average.max() + 1
        if averages == "volumes" or (averages == "auto" and is_epi and not volume.any()):
            volume, average = ranks(combined(volume, average)), np.zeros_like(average)
            warnings.append(
                f"{scan.name}: its {count} averages are taken as volumes of a time series. "
                "--averages mean would average them."
            )
        else:
            warnings.append(
                f"{scan.name}: its {count} averages are averaged as complex data, and the SNR is "
                "that of their mean. --averages volumes would keep them as a time series."
            )
    series = {name: counters[name] for name in ("echo", "set", "phase")}
    return Assignment(indices, series, volume, average)


def _occurrences(key: np.ndarray) -> np.ndarray:
    """How many earlier lines have each line's key."""
    order = np.argsort(key, kind="stable")
    is_new = np.diff(key[order], prepend=-1) != 0
    occurrence = np.zeros(len(key), np.int32)
    if not is_new.all():
        places = np.arange(len(key))
        occurrence[order] = places - np.maximum.accumulate(places * is_new)
    return occurrence


def _is_epi(scan: Scan, indices: np.ndarray) -> bool:
    lines = scan.lines[indices[:4096]]
    return bool(np.ptp(lines["reversed"][lines["echo"] == lines["echo"][0]].astype(int)))
