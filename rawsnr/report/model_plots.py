"""tSNR against SNR with the fitted models, and what the PNC analysis adds."""

from typing import Any

import numpy as np

from rawsnr.models.fit import model_tsnr
from rawsnr.report.drawing import panels, picture, printable, show_matrix
from rawsnr.report.material import Material, Picture, floats
from rawsnr.report.tables import model_name

_MOST_REGIONS = 8
_MOST_VOXELS = 6
_MARKS = {
    "snr0_apparent": ("SNR′₀", "s", "C3"),
    "snr0": ("SNR₀", "^", "C2"),
    "snr": ("Measured", "o", "C0"),
}


def _regions(material: Material) -> list[tuple[str, dict[str, Any]]]:
    return list(material.summary["regions"].items())[:_MOST_REGIONS]


def _draw_fits(axes: Any, points: dict[str, Any], fits: dict[str, Any], title: str) -> None:
    tsnr = floats(points["tsnr"])
    columns = [column for column in _MARKS if column in points]
    reach = 1.08 * np.nan_to_num(floats([points[column] for column in columns])).max() or 1
    line = np.linspace(0, reach, 200)
    for column in columns:
        label, marker, colour = _MARKS[column]
        axes.plot(floats(points[column]), tsnr, marker, color=colour, label=label, zorder=3)
        for key, fit in fits.items():
            if fit.get("snr", "snr") == column and not (key == "pnc" and column == "snr"):
                curve = model_tsnr(line, fit["lambda_squared"] ** 0.5, fit["thermal_factor"] ** 0.5)
                style = "--" if key.startswith("kg") else "-"
                axes.plot(line, curve, style, color=colour, lw=1.2, label=model_name(key, fit))
    if "snr0_apparent" in points and fits.get("kappa", {}).get("kappa"):
        scaled = floats(points["snr0_apparent"]) / fits["kappa"]["kappa"]
        axes.plot(scaled, tsnr, "o", mfc="none", ms=10, color="C0", label="SNR′₀ / κ", zorder=4)
    axes.plot(line, line, ":", color="0.5", label="tSNR = SNR")
    height = 1.15 * np.nan_to_num(tsnr).max() or 1
    axes.set(xlim=(0, reach), ylim=(0, height), xlabel="SNR", ylabel="tSNR", title=printable(title))
    axes.legend(loc="lower right", fontsize=8)


def fits(material: Material) -> list[Picture]:
    pictures = []
    for name, region in _regions(material):
        for each in region.get("echo_times") or [region]:
            figure, (axes,) = panels(size=(4.6, 3.9))
            echo = f", TE {each['te_ms']:g} ms" if each.get("te_ms") else ""
            _draw_fits(axes, each["points"], each["fits"], name + echo)
            pictures.append(picture(figure, "One point per signal level. Dashed: the KG model."))
    return pictures


def two_channels(material: Material) -> list[Picture]:
    figure, (axes,) = panels()
    study = material.summary["two_channels"]
    _draw_fits(axes, study["points"], study["fits"], "Two channels, ρ = 0.33")
    return [picture(figure, "tSNR against SNR′₀. Correlation alone makes the KG model fail.")]


def best_designs(material: Material) -> list[Picture]:
    if "best_designs" not in material.arrays:  # releases up to 0.2.0 did not store them
        return []
    figure, grid = panels(2, 2, (4.6, 3.0))
    cases = zip(
        grid, material.summary["design_search"], material.arrays["best_designs"], strict=True
    )
    for axes, case, levels in cases:
        bins = np.linspace(50, case["highest_snr"], 21)
        axes.hist(levels, bins, stacked=True, label=[f"Run {n}" for n in range(1, 6)])
        title = f"κ = {case['kappa']}, SNR′₀ from 50 to {case['highest_snr']}"
        axes.set(title=title, xlabel="SNR′₀", ylabel="Designs")
    grid[0].legend(ncols=2, fontsize=8)
    return [
        picture(figure, "The signal levels of the 5% least biased designs (Hutton's Figure 1).")
    ]


def planned_runs(material: Material) -> list[Picture]:
    design, settings = material.summary["design"], material.summary["settings"]
    figure, (axes,) = panels()
    line = np.linspace(0, 1.05 * settings["snr"], 200)
    axes.plot(line, model_tsnr(line, settings["lambda"], settings["kappa"]))
    axes.plot(design["snr0_apparent"], design["tsnr"], "o")
    for angle, *point in zip(
        design["flip_angles"], design["snr0_apparent"], design["tsnr"], strict=True
    ):
        axes.annotate(f"{angle}°", point, (2, -14), textcoords="offset points")
    axes.set(xlabel="SNR′₀", ylabel="tSNR", title="Planned runs")
    return [picture(figure, "The expected curve, with the flip angles to scan.")]


def by_channels(material: Material) -> list[Picture]:
    regions = [(name, each) for name, each in _regions(material) if "alpha_by_channels" in each]
    if not regions:
        return []
    figure, both = panels(1, 2)
    for axes, combine in zip(both, ("birdcage", "rss"), strict=True):
        for name, region in regions:
            curve = region["alpha_by_channels"][combine]
            low, _, high = floats(curve["quartiles"]).T
            axes.plot(curve["channels"], floats(curve["mean"]), ".-", label=printable(name))
            axes.fill_between(curve["channels"], low, high, alpha=0.15)
        axes.set(title=combine, xlabel="Channels used", ylabel="Direct α")
    both[1].sharey(both[0])
    both[0].autoscale()
    both[0].legend()
    caption = (
        "α in the brightest run: mean and quartiles over sampled voxels and 100 random subsets."
    )
    return [picture(figure, caption)]


def by_echo_time(material: Material) -> list[Picture]:
    regions = [(name, each) for name, each in _regions(material) if "echo_time_fit" in each]
    if not regions:
        return []
    figure, (left, right) = panels(1, 2)
    for index, (name, region) in enumerate(regions):
        echoes, fit, colour = region["echo_times"], region["echo_time_fit"], f"C{index}"
        te_ms = floats([echo["te_ms"] for echo in echoes])
        line = np.linspace(0, 1.1 * np.nanmax(te_ms), 100)
        fitted = [echo["fits"]["pnc"] for echo in echoes]
        left.plot(te_ms, np.sqrt([each["lambda_squared"] for each in fitted]), "o", color=colour)
        left.plot(line, np.hypot(fit["c1_delta_r2star"] * line / 1000, fit["c2"]), color=colour)
        right.plot(te_ms, floats([each["alpha"] for each in fitted]), "o", label=printable(name))
    left.set(xlabel="TE (ms)", ylabel="λ", ylim=(0, None))
    right.set(xlabel="TE (ms)", ylabel="Fitted α")
    right.legend()
    return [picture(figure, "λ and α against echo time. The curves are λ² = (c₁ΔR₂* TE)² + c₂².")]


def matrices(material: Material) -> list[Picture]:
    run = material.summary["brightest_run"]
    names = ("voxels", "signal", "physiological_covariance", "thermal_covariance")
    arrays = [material.arrays[f"{name}_{run}"][:_MOST_VOXELS] for name in names]
    pictures = []
    for voxel, signal, physiological, thermal in zip(*arrays, strict=True):
        figure, three = panels(1, 3, (3.4, 2.8))
        unit = thermal.diagonal().real.mean() or 1
        shown = {"SSᴴ": np.outer(signal, signal.conj()), "Ψp": physiological, "Ψ thermal": thermal}
        for axes, (title, matrix) in zip(three, shown.items(), strict=True):
            show_matrix(axes, np.abs(matrix) / unit, title, "thermal variances")
        caption = f"Voxel {', '.join(map(str, voxel))} of {run}. The KG model needs Ψp ∝ SSᴴ."
        pictures.append(picture(figure, caption))
    return pictures


def methods(material: Material) -> list[Picture]:
    """Each method's tSNR beside the response that it keeps."""
    pictures = []
    for name, region in _regions(material):
        figure, (tsnr, response) = panels(1, 2, (4.2, 3.6))
        places = np.arange(len(region["methods"]))
        for axes, shift, height, key, label, colour in (
            (tsnr, -0.2, 0.4, "tsnr_fitted", "Fitted", "0.75"),
            (tsnr, 0.2, 0.4, "tsnr_held_out", "Held out", "C0"),
            (response, 0, 0.6, "response_kept", None, "C1"),
        ):
            values = floats([figures.get(key) for figures in region["methods"].values()])
            axes.barh(places + shift, values, height, label=label, color=colour)
            axes.set(ylim=(len(places) - 0.5, -0.5))
        tsnr.set_yticks(places, map(printable, region["methods"]))
        tsnr.set(xlabel="Mean tSNR", title=printable(name))
        response.set(xlabel="Response kept", yticks=[])
        response.axvline(1, color="k", linewidth=0.8)
        figure.legend(loc="outside lower left", ncols=2)
        caption = (
            "A gap between fitted and held-out tSNR is overfitting. Weights that keep less than "
            "the whole response shrink activation in the run that they are fitted to."
        )
        pictures.append(picture(figure, caption))
    return pictures


def subjects(material: Material) -> list[Picture]:
    regions = [(name, each) for name, each in _regions(material) if "group" in each]
    labels = {"kappa.kappa": "κ", "pnc.alpha": "α", "pnc.inverse_lambda": "1/λ (PNC)"}
    labels["kappa.inverse_lambda"] = "1/λ (κ model)"
    keys = [key for key in labels if any(key in each["group"] for _, each in regions)][:3]
    if not keys:
        return []
    figure, row = panels(1, len(keys), (3.3, 3.2))
    for axes, key in zip(row, keys, strict=True):
        for place, (_, region) in enumerate(regions):
            if group := region["group"].get(key):
                axes.bar(place, group["mean"], 0.6, yerr=group["sd"] or 0, color="C0", alpha=0.5)
                values = floats([own[key] for own in region["subjects"].values()])
                axes.plot(np.linspace(place - 0.2, place + 0.2, len(values)), values, "k.")
        axes.set_xticks(range(len(regions)), [printable(name) for name, _ in regions])
        axes.set(ylabel=labels[key])
    return [picture(figure, "Mean ± SD by region, with a dot for each subject.")]
