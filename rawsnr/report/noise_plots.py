"""The thermal noise of the channels, and the motion of a run."""

import numpy as np

from rawsnr.noise.covariance import correlation
from rawsnr.report.drawing import panels, picture, show_matrix
from rawsnr.report.material import Material, Picture


def channel_noise(material: Material) -> list[Picture]:
    covariance = material.arrays.get("noise_covariance")
    if covariance is None:
        return []
    figure, (left, right) = panels(1, 2)
    between = np.abs(correlation(covariance))
    np.fill_diagonal(between, np.nan)
    show_matrix(left, between, "Noise correlation", "|ρ|", max(0.1, np.nan_to_num(between).max()))
    right.bar(np.arange(len(covariance)), np.sqrt(covariance.diagonal().real / 2))
    right.set(title="Noise by channel", xlabel="Channel", ylabel="SD of the real part (data units)")
    right.locator_params(axis="x", integer=True, min_n_ticks=1)
    pictures = [picture(figure, "The raw noise samples. The diagonal, which is 1, is left blank.")]
    if (spectrum := material.arrays.get("noise_spectrum")) is not None:
        noise = material.summary["noise"]
        scale, unit = (1000 / noise["dwell_us"], "kHz") if noise["dwell_us"] else (1, "per sample")
        figure, (axes,) = panels()
        axes.plot(scale * np.fft.fftshift(np.fft.fftfreq(len(spectrum))), spectrum)
        axes.axhline(noise["bandwidth"], color="C1", ls="--", label=f"B = {noise['bandwidth']:.3f}")
        axes.set(xlabel=f"Frequency ({unit})", ylabel="Relative power", title="Noise spectrum")
        axes.set_ylim(bottom=0)
        axes.legend(loc="lower center")
        pictures.append(picture(figure, "B is the mean power over that of the central half."))
    return pictures


def motion(material: Material) -> list[Picture]:
    pictures = []
    for name, values in material.arrays.items():
        if name.startswith("motion"):
            figure, both = panels(1, 2, (4.6, 2.6))
            for axes, part, label in zip(
                both, np.hsplit(values, 2), ("Shift (mm)", "Turn (°)"), strict=True
            ):
                axes.plot(part, label=["read", "phase", "slice"])
                axes.set(xlabel="Kept volume", ylabel=label)
            both[0].legend(ncols=3)
            pictures.append(
                picture(figure, f"{name}: relative to the brightest run's first volume.")
            )
    return pictures
