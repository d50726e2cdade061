"""The plots that need matplotlib, which is slow to import and so is left to these commands."""

from collections.abc import Callable

from rawsnr.report import model_plots, stability_plots, trend_plots
from rawsnr.report.drawing import report_style
from rawsnr.report.material import Material, Picture

_PLOTS: dict[str, list[Callable[[Material], list[Picture]]]] = {
    "kappa": [model_plots.fits],
    "demo": [model_plots.fits],
    "pnc": [
        model_plots.fits,
        model_plots.by_channels,
        model_plots.by_echo_time,
        model_plots.matrices,
    ],
    "weights": [model_plots.methods],
    "stability": [stability_plots.fbirn, stability_plots.channels],
    "trend": [trend_plots.figures, trend_plots.elements],
    "fit": [model_plots.fits, model_plots.subjects],
    "group": [model_plots.subjects],
    "montecarlo": [model_plots.best_designs, model_plots.two_channels],
    "design": [model_plots.planned_runs],
}


def pictures(material: Material) -> list[Picture]:
    with report_style():
        return [each for plot in _PLOTS[material.summary["command"]] for each in plot(material)]
