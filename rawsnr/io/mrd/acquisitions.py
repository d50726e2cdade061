"""What the two ISMRMRD containers share: acquisition headers as a table of lines."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from rawsnr.io.mrd.header import describe, limit, parse_xml
from rawsnr.scan.header import Placement
from rawsnr.scan.lines import LINE, Kind, classify, image_lines, most_common
from rawsnr.scan.model import Scan
from rawsnr.scan.stores import LineStore

_NOISE, _REFERENCE, _ALSO_IMAGE, _REVERSE, _NAVIGATOR, _LAST, _SURFACE_COIL = (
    1 << (flag - 1) for flag in (19, 20, 21, 22, 24, 25, 29)
)
# Motion navigators, feedback, dummy scans and phase stabilisation.
_NOT_IMAGE = sum(1 << (flag - 1) for flag in (23, 26, 27, 28, 30, 31))
_FIELDS = {
    "samples": "number_of_samples",
    "channels": "active_channels",
    "centre_sample": "center_sample",
    "discard_pre": "discard_pre",
    "discard_post": "discard_post",
    "ticks": "acquisition_time_stamp",
    "dwell_us": "sample_time_us",
}
_COUNTERS = {
    "line": "kspace_encode_step_1",
    "partition": "kspace_encode_step_2",
    "echo": "contrast",
    **{name: name for name in ("slice", "phase", "repetition", "set", "average")},
}

Batch = tuple[np.ndarray, np.ndarray]  # acquisition headers, and their offsets in the store


def assemble(
    path: Path,
    container: str,
    xml: bytes,
    batches: Iterable[Batch],
    store: LineStore,
    problems: list[str],
) -> Scan:
    """The scan. `problems` is read once the batches are used up, so their reader may add to it."""
    root = parse_xml(path, xml)
    siemens = describe(root, container, 0).siemens
    placements: dict[int, Placement] = {}
    tables = [_tabulate(*batch, siemens, placements) for batch in batches]
    lines = np.concatenate([np.zeros(0, LINE), *tables])
    imaging = image_lines(lines)
    n_samples = most_common(lines["samples"][imaging]) if len(imaging) else 0
    for counter, step in (("line", 1), ("partition", 2)):
        name = f"kspace_encoding_step_{step}"
        highest = limit(root, name, "maximum")
        # Limits that the lines overrun are stale, as in converted Pulseq scans.
        fresh = highest is None or lines[counter][imaging].max(initial=0) <= highest + 1
        centre = lines[f"centre_{counter}"]
        centre[centre == 0] = (limit(root, name, "center") or 0) if fresh else 0
    header = describe(root, container, n_samples)
    warnings = tuple(f"{path} {problem}." for problem in problems)
    return Scan(str(path), header, lines, store, placements, (), not problems, warnings)


def _tabulate(
    heads: np.ndarray, offsets: np.ndarray, siemens: bool, placements: dict[int, Placement]
) -> np.ndarray:
    lines = np.zeros(len(heads), LINE)
    lines["offset"] = offsets
    for ours, theirs in _FIELDS.items():
        lines[ours] = heads[theirs]
    for ours, theirs in _COUNTERS.items():
        lines[ours] = heads["idx"][theirs]
    flags = np.ascontiguousarray(heads["flags"])

    def has(bits: int) -> np.ndarray:
        return flags & np.uint64(bits) != 0

    # The Siemens converter uses the surface-coil flag for image lines that need a gain.
    other = has(_NOT_IMAGE if siemens else _NOT_IMAGE | _SURFACE_COIL)
    other |= (heads["encoding_space_ref"] > 0) & ~has(_REFERENCE | _ALSO_IMAGE)
    lines["kind"] = classify(
        noise=has(_NOISE),
        navigator=has(_NAVIGATOR),
        reference=has(_REFERENCE),
        also_image=has(_ALSO_IMAGE),
        other=other,
    )
    lines["kind"][(lines["samples"] == 0) | (lines["channels"] == 0)] = Kind.OTHER
    lines["reversed"], lines["last"] = has(_REVERSE), has(_LAST)
    if siemens:
        lines["corrected"] = has(_SURFACE_COIL)
        lines["centre_line"], lines["centre_partition"] = heads["idx"]["user"][:, 5:7].T
    else:
        lines["ticks"] = 0
    imaging = image_lines(lines)
    for counter, first in zip(*np.unique(lines["slice"][imaging], return_index=True), strict=True):
        if int(counter) not in placements:
            head = heads[imaging[first]]
            with np.errstate(all="ignore"):
                centre = head["position"].astype(float)
                axes = np.array([head[f"{axis}_dir"] for axis in ("read", "phase", "slice")], float)
                placements[int(counter)] = Placement(centre, axes, float(centre @ axes[0]))
    return lines
