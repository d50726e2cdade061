"""Run the manual's worked examples, and draw their pictures.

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


def run(language):
    text = (DOCS / "examples.md").read_text("utf-8")
    for block in re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, {})
        for line in block.splitlines() if language != "python" else ():
            assert main([os.path.expandvars(word) for word in shlex.split(line)[1:]]) == 0, line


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


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):
        run("python")
        run("sh")
        for each in PICTURES:
            draw(each)
        run_coil_tutorial()
        photograph_elements("week-6")
