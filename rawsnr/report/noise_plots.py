"""The thermal noise of the channels."""

import numpy as np

from rawsnr.digits import number
from rawsnr.noise.covariance import correlation
from rawsnr.report.charts import Chart, chart
from rawsnr.report.elements import element_tiles
from rawsnr.report.material import Material, View
from rawsnr.report.packing import pack

_BITS = 15


def channel_noise(material: Material) -> tuple[View, list[Chart]] | None:
    covariance = material.arrays.get("noise_covariance")
    if covariance is None:
        return None
    count, between = len(covariance), np.abs(correlation(covariance))
    # A coil check looks for pairs near 1, and is compared from week to week, so its scale is fixed.
    ticks = element_tiles(material.summary)
    highest = 1.0 if ticks else max(0.1, float(np.nan_to_num(between - np.eye(count)).max()))
    matrix = View(
        "Noise correlation",
        "|ρ| of the raw noise samples. The diagonal is 1.",
        (count, count, 1),
        pack(between, _BITS),
        _BITS,
        (0, highest),
        "sequential",
        1,
        "Channels",
        ticks=ticks,
    )
    sd = np.sqrt(covariance.diagonal().real / 2)
    ends = ("0", "Channel", str(count - 1))
    charts = [chart("SD of the real part (data units)", {"": sd}, ends, from_zero=True)]
    if (spectrum := material.arrays.get("noise_spectrum")) is not None:
        noise = material.summary["noise"]
        scale, unit = (1000 / noise["dwell_us"], "kHz") if noise["dwell_us"] else (1, "per sample")
        band = scale * np.fft.fftfreq(len(spectrum))
        ends = (number(band.min(), 3), f"Frequency ({unit})", number(band.max(), 3))
        lines = {"measured": spectrum, "bandwidth B": np.full(len(spectrum), noise["bandwidth"])}
        charts.append(chart("Noise spectrum (relative power)", lines, ends, from_zero=True))
    return matrix, charts
