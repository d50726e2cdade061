"""`report.html`."""

import base64
import hashlib
from functools import cache
from importlib.resources import files
from pathlib import Path

import jinja2

from rawsnr.digits import number
from rawsnr.io.results.stored_warnings import restored_warnings
from rawsnr.report.answer import answer
from rawsnr.report.elements import element_gallery
from rawsnr.report.factors import provenance
from rawsnr.report.maps import map_galleries
from rawsnr.report.material import Material, Picture
from rawsnr.report.methods import methods
from rawsnr.report.noise_plots import channel_noise
from rawsnr.report.references import cited_in
from rawsnr.report.tables import main_tables
from rawsnr.report.time_plots import time_plot

_TITLES = {
    "noise": "Thermal noise",
    "recon": "Reconstruction",
    "bids": "Reconstruction",
    "snr": "Maps in SNR units",
    "coil": "Coil check",
    "kappa": "κ and λ",
    "demo": "κ of a simulated phantom",
    "pnc": "Physiological noise correlations",
    "weights": "Coil combinations",
    "stability": "Stability",
    "trend": "Scans over time",
    "fit": "Noise models",
    "group": "Several subjects",
    "montecarlo": "Monte Carlo",
    "design": "Study design",
    "simulate": "Simulated study",
}
_WITHOUT_PICTURES = ("noise", "recon", "bids", "snr", "coil", "simulate")
_MOST_BYTES = 14_500_000
_LEAST_MAP_BYTES = 4_000_000


def write_report(material: Material, path: Path) -> None:
    summary, script, paragraph = material.summary, _read("viewer.js"), methods(material.summary)
    parts = {
        "title": _TITLES[summary["command"]],
        "summary": summary,
        "answer": summary.get("answer")
        or answer(summary, [], restored_warnings(summary["warnings"])),
        "results": main_tables(summary),
        "elements": element_gallery(material),
        "pictures": _pictures(material),
        "courses": [time_plot(course, summary) for course in material.courses],
        "noise": channel_noise(material),
        "methods": paragraph,
        "references": cited_in(paragraph),
        "provenance": provenance(summary),
        "style": _read("page.css"),
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "number": number,
    }
    room = _MOST_BYTES - len(_template().render(parts).encode("utf-8", "replace"))
    maps, precision = map_galleries(material, max(room, _LEAST_MAP_BYTES))
    views = [view for gallery in maps for option in gallery.options.values() for view in option]
    parts |= {
        "maps": maps,
        "precision": precision,
        "has_slices": any(view.shape[2] > 1 for view in views),
        "has_shared_scales": any(view.own_limits for view in views),
        "outlined": list(dict.fromkeys(region for view in views for region in view.outlines)),
        # Many maps have the same regions, which the page holds once.
        "masks": list(dict.fromkeys(mask for view in views for mask in view.outlines.values())),
    }
    path.write_text(_template().render(parts), "utf-8", "replace")


def _pictures(material: Material) -> list[Picture]:
    if material.summary["command"] in _WITHOUT_PICTURES:
        return []
    from rawsnr.report.figures import pictures

    return pictures(material)


def _read(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(_read("page.html"))
