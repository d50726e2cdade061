"""`rawsnr info`: what a raw file holds."""

from typing import Any

import numpy as np

from rawsnr.engine.opening import open_series
from rawsnr.engine.options import LAYOUT, Options, Source
from rawsnr.errors import RawSnrError
from rawsnr.io.summaries import plain
from rawsnr.noise.measure import find_noise_lines
from rawsnr.recon.correction import check_factors
from rawsnr.sampling.plan import check_reference
from rawsnr.scan.lines import Kind, image_lines, most_common
from rawsnr.scan.model import Scan


def describe_scan(scan: Source, **options: Any) -> dict[str, Any]:
    """What `rawsnr info --json` prints. `options` are `measurement`, `averages` and `repeats`."""
    settings = Options.parse(options, LAYOUT)
    scan = settings.open(scan)
    header, warnings = scan.header, list[str]()
    series, reason = [], None
    try:
        opened = open_series(scan, settings, warnings)
        scan, layouts = opened.scan, opened.layouts
        series = [layout.summary() for layout in layouts]
        check_factors(scan)
        for layout in layouts:
            check_reference(scan, layout)
    except RawSnrError as error:
        reason = str(error)
    counts = np.bincount(scan.lines["kind"], minlength=len(Kind))
    lengths = scan.lines["samples"][image_lines(scan.lines)]
    return plain(
        {
            "file": scan.name,
            "format": header.format,
            "system": header.system,
            "protocol": header.protocol,
            "channels": scan.n_channels,
            "labels": scan.channel_labels,
            "samples": most_common(lengths) if len(lengths) else None,
            "tr_ms": header.tr_ms,
            "flip_angle": header.flip_angle,
            "lines": {kind.name.lower(): counts[kind] for kind in Kind if counts[kind]},
            "series": series,
            "noise": _noise(scan),
            "supported": reason is None,
            "reason": reason,
            "warnings": warnings,
        }
    )


def _noise(scan: Scan) -> dict[str, Any] | None:
    found = find_noise_lines(scan)
    if found is None:
        return None
    source, lines = found[0], found[0].lines[found[1]]
    return {
        "source": "this scan"
        if source is scan
        else source.header.protocol or "another measurement",
        "lines": len(lines),
        "channels": lines["channels"][0],
        "samples": lines["samples"].sum(dtype=int),
        "dwell_us": float(str(lines["dwell_us"][0])),
        "dwell_origin": source.header.noise_dwell_origin,
    }
