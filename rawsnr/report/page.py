"""`report.html`."""

from collections.abc import Callable
from importlib.resources import files
from pathlib import Path

import jinja2

from rawsnr.report import model_plots, noise_plots, stability_plots
from rawsnr.report.drawing import report_style
from rawsnr.report.factors import provenance
from rawsnr.report.material import Material, Picture
from rawsnr.report.montage import montages
from rawsnr.report.tables import main_tables

_HUTTON = "Hutton et al. 2012, doi:10.1371/journal.pone.0052075"
_TRIANTAFYLLOU = "Triantafyllou et al. 2016, doi:10.1002/mrm.26041"
_GREVE = "Greve et al. 2011, doi:10.1002/mrm.22691"

# Title, the source of the method, and plots.
_PAGES: dict[str, tuple[str, str, list[Callable[[Material], list[Picture]]]]] = {
    "noise": ("Thermal noise", "", []),
    "bids": ("Reconstruction", "", []),
    "recon": ("Reconstruction", "", []),
    "snr": ("Maps in SNR units", _HUTTON, []),
    "kappa": ("κ and λ", _HUTTON, [model_plots.fits]),
    "demo": ("κ of a simulated phantom", _HUTTON, [model_plots.fits]),
    "pnc": (
        "Physiological noise correlations",
        _TRIANTAFYLLOU,
        [model_plots.fits, model_plots.by_channels, model_plots.by_echo_time, model_plots.matrices],
    ),
    "weights": ("Coil combinations", _TRIANTAFYLLOU, [model_plots.methods]),
    "stability": ("Stability", _GREVE, [stability_plots.fbirn, stability_plots.channels]),
    "trend": ("Stability over time", _GREVE, [stability_plots.trend]),
    "fit": (
        "Noise models",
        f"{_HUTTON}; {_TRIANTAFYLLOU}",
        [model_plots.fits, model_plots.subjects],
    ),
    "group": ("Several subjects", f"{_HUTTON}; {_TRIANTAFYLLOU}", [model_plots.subjects]),
    "montecarlo": ("Monte Carlo", _HUTTON, [model_plots.best_designs, model_plots.two_channels]),
    "design": ("Study design", _HUTTON, [model_plots.planned_runs]),
    "simulate": ("Simulated study", "", []),
}


def write_report(material: Material, path: Path) -> None:
    summary = material.summary
    title, source, plots = _PAGES[summary["command"]]
    with report_style():
        sections = {
            "Plots": [each for plot in plots for each in plot(material)],
            "Maps": montages(material),
            "Motion": noise_plots.motion(material),
            "Channel noise": noise_plots.channel_noise(material),
        }
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    page = template.render(
        title=title,
        source=source,
        summary=summary,
        results=main_tables(summary),
        sections=sections,
        provenance=provenance(summary),
    )
    path.write_text(page, "utf-8", "replace")
