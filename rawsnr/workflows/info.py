"""`rawsnr info`: what a raw file holds."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from rawsnr.errors import RawSnrError
from rawsnr.io.results.summaries import plain
from rawsnr.noise.measure import find_noise_lines
from rawsnr.option import narrowed, takes
from rawsnr.recon.gain_correction import check_factors
from rawsnr.sampling.references import check_reference
from rawsnr.scan.facts import FactError
from rawsnr.scan.lines import Kind, image_lines, most_common
from rawsnr.scan.model import Scan
from rawsnr.study.open_scan import open_series
from rawsnr.study.options import Counters, Options, Source
from rawsnr.warning import WarningLog


@dataclass(frozen=True, eq=False)
class InfoSettings(Counters):
    scan: Source
    """FILE: A TWIX or ISMRMRD file."""


@takes(InfoSettings)
def describe_scan(settings: InfoSettings) -> dict[str, Any]:
    """What a raw file holds, and whether it is supported, as `rawsnr info --json` prints it."""
    scan = settings.open(settings.scan)
    header, warnings = scan.header, WarningLog()
    series, reason = [], None
    try:
        opened = open_series(scan, narrowed(settings, Options), warnings)
        scan, plans = opened.scan, opened.plans
        series = [
            plan.summary() | {"assumptions": list(map(asdict, plan.assumptions))} for plan in plans
        ]
        check_factors(scan)
        for plan in plans:
            check_reference(scan, plan)
        if plans[0].bands > 1:  # only the samples can tell its shift and groups
            from rawsnr.recon.calibration.band_layout import bands_of
            from rawsnr.recon.series import Series

            bands = bands_of(Series(scan, plans[0]), warnings)
            series = [each | {"multiband_fit": bands and bands.summary()} for each in series]
    except FactError:
        raise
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
            "tr_ms": 1000 * scan.facts.tr if scan.facts.tr else header.tr_ms,
            "flip_angle": max(scan.facts.flip_angle, default=header.flip_angle),
            "lines": {kind.name.lower(): counts[kind] for kind in Kind if counts[kind]},
            "series": series,
            "noise": _noise(scan),
            "supported": reason is None,
            "reason": reason,
            "warnings": [warning.text for warning in warnings.raised],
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
