"""Run the manual's tutorials, and draw their pictures.

RAWSNR_DATA=... python -m tests.examples
"""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import nibabel
import numpy as np
from matplotlib.figure import Figure

from rawsnr.cli import main

DOCS = Path(__file__).parents[1] / "docs"
# The folder of each example's result, its picture, and the maps in it.
PICTURES = {
    "coil": ("coil", {"mean": "Image", "snr0": "SNR₀", "kappa": "κ"}),
    "kappa": (
        "kappa",
        {
            "snr0_apparent": "SNR′₀",
            "snr0": "SNR₀",
            "kappa_fit": "Fitted κ",
            "kappa_true": "True κ",
            "validation_ratio": "Validation ratio",
        },
    ),
    "quality": ("multiband", {"mean": "Image", "gfactor": "g", "leakage": "Leakage"}),
}


def run(page, language="sh", *, reports=True):
    """Run a page's blocks of one language. Those of `console` and `python` need the real data."""
    text = (DOCS / page).read_text("utf-8")
    for block in re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, {})
        for line in block.splitlines() if language != "python" else ():
            words = [os.path.expandvars(word) for word in shlex.split(line)[1:]]
            assert main(words + ["--no-report"] * (not reports)) == 0, line


def run_coil_tutorial():
    """A shell expands the page's loops and variables. The commands run here, which is quicker."""
    text = (DOCS / "check-a-coil.md").read_text("utf-8")
    script = 'rawsnr() { echo "$@"; }\n' + "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    for line in subprocess.check_output(["sh", "-ec", script], text=True).splitlines():
        assert main(line.split()) == 0, line


def photograph_elements(folder):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 900, "height": 900})
        page.goto(Path(folder, "report.html").resolve().as_uri())
        page.wait_for_selector("body[data-ready]", state="attached")
        page.locator("#elements figure").screenshot(path=DOCS / "weak-element.png")


def middle_slice(folder, name):
    values = nibabel.load(Path(folder, f"{name}.nii.gz")).get_fdata()
    return values[:, :, values.shape[2] // 2].T


def inside(folder):
    mean = middle_slice(folder, "mean")
    return mean > 0.3 * np.percentile(mean, 98)


def draw(folder):
    picture, titles = PICTURES[folder]
    figure = Figure((2.6 * len(titles), 2.3), layout="constrained")
    for axes, (name, title) in zip(figure.subplots(1, len(titles)), titles.items(), strict=True):
        values = middle_slice(folder, name)
        values = (
            values / values.max() if name == "mean" else np.where(inside(folder), values, np.nan)
        )
        low, high = np.nanpercentile(values, [1, 99])
        shown = axes.imshow(values, "gray" if name == "mean" else "viridis", vmin=low, vmax=high)
        figure.colorbar(shown, shrink=0.85)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(DOCS / f"{picture}.png", dpi=80)


def draw_ideas(kappa=1.5, lambda_=0.01, alpha=1.0, g=1.5):
    """Three sketches from the closed forms, with round values for κ, λ, α and g."""
    figure = Figure((11, 3.7), layout="constrained")
    true, apparent, accelerated = figure.subplots(1, 3)
    snr = np.linspace(0, 300, 200)

    def curve(axes, x, y, colour, label, at, style="-"):
        axes.plot(x, y, style, color=colour)
        axes.text(*at, label, color=colour)

    def tsnr(thermal_variance):
        return snr / np.sqrt(thermal_variance + (lambda_ * snr) ** 2)

    curve(true, snr, snr, "0.4", "Thermal noise alone:\ntSNR = SNR₀", (130, 110), "--")
    curve(true, snr, 0 * snr + 1 / lambda_, "0.4", "Ceiling: 1/λ", (5, 103), ":")
    curve(true, snr, tsnr(1), "C0", "λ (KG)", (108, 86))
    curve(true, snr, tsnr(1 + alpha), "C1", "λ and α (PNC)", (110, 53))
    true.set(title="λ and α limit a time series", xlabel="True SNR₀")

    curve(apparent, snr, 0 * snr + 1 / lambda_, "0.4", "The same ceiling: 1/λ", (5, 103), ":")
    curve(apparent, snr, tsnr(1), "C0", "κ = 1", (55, 76))
    curve(apparent, snr, tsnr(kappa**2), "C3", f"κ = {kappa}: it starts\nwith slope 1/κ", (110, 42))
    apparent.set(title="κ stretches the SNR axis", xlabel="Apparent SNR′₀ = κ · SNR₀")
    for axes in (true, apparent):
        axes.set(xlim=(0, 300), ylim=(0, 130), ylabel="tSNR")

    stages = ["Fully\nsampled", "Half the lines:\n÷ √2", f"Unfolded:\n÷ g ({g})"]
    levels = 100 / np.cumprod([1, np.sqrt(2), g])
    accelerated.bar_label(
        accelerated.bar(stages, levels, 0.6, color=["C0", "0.7", "C2"]), fmt="%.0f"
    )
    accelerated.set(title="g is the price of unfolding", ylabel="SNR₀", ylim=(0, 130))
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "ideas.png", dpi=90)


if __name__ == "__main__":
    draw_ideas()
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):
        run("reconstruct-a-scan.md", "python")
        run("reconstruct-a-scan.md")
        run("validate-kappa.md")
        for each in PICTURES:
            draw(each)
        run_coil_tutorial()
        photograph_elements("week-6")
