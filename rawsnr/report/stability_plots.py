"""The plots of `stability`."""

import numpy as np
from matplotlib.ticker import LogLocator

from rawsnr.report.drawing import panels, picture
from rawsnr.report.material import Material, Picture, floats


def fbirn(material: Material) -> list[Picture]:
    measures = material.summary["fbirn"]
    figure, (course, spectrum, weisskoff) = panels(1, 3, (3.5, 3.1))
    signal = measures["signal"] or np.nan
    for key in ("series", "series_fit"):
        course.plot(100 * (floats(measures[key]) / signal - 1))
    course.set(title="Region mean and trend", xlabel="Kept volume", ylabel="Change (%)")
    spectrum.plot(measures["spectrum_frequency"], floats(measures["spectrum_percent"]))
    spectrum.set(title="Spectrum", xlabel=f"Frequency ({measures['spectrum_unit']})")
    spectrum.set(ylabel="Amplitude (%)")
    cv = 100 * floats(measures["weisskoff_cv"])
    widths = np.arange(1, len(cv) + 1)
    weisskoff.plot(widths, cv, "o", ms=4, label="Measured")
    weisskoff.plot(widths, cv[0] / widths, label="White noise")
    if np.all(cv > 0):
        weisskoff.set(xscale="log", yscale="log")
        for axis in (weisskoff.xaxis, weisskoff.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")  # the default needs the mathematics that is off
            axis.set_minor_formatter("")
    weisskoff.set(title="Weisskoff plot", xlabel="Region width (voxels)", ylabel="CV (%)")
    weisskoff.legend()
    width = measures["region_width"]
    return [picture(figure, f"The central {width}×{width} voxels of the middle slice.")]


def channels(material: Material) -> list[Picture]:
    measures = material.summary.get("channels")
    if not measures:
        return []
    figure, (axes,) = panels(size=(9.2, 3.0))
    own = floats(measures["own_percent_fluctuation"])
    places = np.arange(len(own))
    colours = np.where(np.isin(places, measures["unstable"]), "C3", "C0")
    axes.bar(places, own, color=colours, label="Its own")
    axes.plot(places, floats(measures["percent_fluctuation"]), "k.", label="With what all share")
    axes.plot(
        places, floats(measures["thermal_percent_fluctuation"]), "_", color="C1", label="Thermal"
    )
    axes.set(title="Channel stability", xlabel="Channel", ylabel="Gain fluctuation (%)")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    figure.legend(loc="outside right center")
    return [picture(figure, "Red marks a channel that fluctuates far more than the others.")]
