"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

from rawsnr.cli.commands import PANELS
from rawsnr.simulate import Simulation
from tests import examples, figures
from tests.support import Saved, flags_of

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def read(page):
    return (ROOT / "docs" / page).read_text("utf-8")


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", read(page), re.DOTALL)
    assert found
    return found


@pytest.mark.parametrize("page", ["python.md", "simulation.md"])
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})


def test_the_tour_of_the_commands(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks("commands.md", "sh")).splitlines():
        quick = ["--no-report"] * ("-o " in line)
        assert cli(*shlex.split(line)[1:], *quick).status == 0, line


def test_reconstructing_real_scans(real_file, tmp_path, monkeypatch):
    real_file("phantom_16ch_with_noise.mat")
    monkeypatch.chdir(tmp_path)
    examples.run("reconstruct-a-scan.md", "console")
    assert examples.middle_slice("images", "mean").shape == (160, 160)
    assert Saved(tmp_path / "maps").summary["regions"]["object"]["snr0"] == pytest.approx(18, abs=1)
    examples.run("reconstruct-a-scan.md", "python")
    kappa = examples.middle_slice("coil", "kappa")[examples.inside("coil")]
    assert np.median(kappa) == pytest.approx(1.23, abs=0.015)


def test_taking_a_multiband_run_to_bids(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples.run("reconstruct-a-scan.md")
    assert len(list(tmp_path.glob("dataset/sub-01/func/*.nii.gz"))) == 5


def test_validating_kappa(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples.run("validate-kappa.md")
    ratio = examples.middle_slice("kappa", "validation_ratio")[examples.inside("kappa")]
    assert np.median(ratio) == pytest.approx(1, abs=0.02)


def test_comparing_weights(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples.run("compare-weights.md", reports=False)
    methods = Saved(tmp_path / "weights").summary["regions"]["object"]["methods"]
    assert methods["tsnr-optimal"]["verdict"] == "better"
    assert methods["tsnr-optimal"]["response_kept"] > 0.95


def test_the_weekly_coil_check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples.run_coil_tutorial()
    weeks = [Saved(tmp_path / f"week-{week}").summary for week in range(1, 7)]
    assert [week["verdict"]["passed"] for week in weeks] == [True] * 5 + [False]
    assert weeks[0]["answer"]["text"][0].startswith(
        re.search(r"\n> (.*)", read("check-a-coil.md"))[1]
    )
    statuses = [element["status"] for element in weeks[-1]["elements"]]
    assert statuses == ["ok"] * 5 + ["weak"] + ["ok"] * 6
    assert weeks[-1]["regions"]["centre"]["snr0_ratio"] > 0.95
    scans = Saved(tmp_path / "trend").summary["scans"]
    assert [scan["marked_elements"] for scan in scans] == [[]] * 5 + [[5]]


def test_a_wrong_figure_would_be_noticed():
    text = "1.2% <!-- a: x -->, 0.5 to 0.9 <!-- b: x -->, 3 <!-- c: x -->"
    found = figures.contradicted({("a", "x"): (0.012, 0.0124), ("b", "x"): (0.6, 1.1)}, text)
    assert [claim[0] for claim in found] == ["b", "c"]


def test_every_option_and_setting_is_explained():
    manual = read("commands.md") + read("simulation.md")
    for command in (name for panel in PANELS.values() for name in panel):
        for spellings in flags_of(command):
            assert any(f"`{flag}" in manual for flag in spellings), (command, spellings)
    for field in fields(Simulation):
        assert f"`{field.name}`" in read("simulation.md")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", read(page)):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", read(linked))
            plain = [re.sub(r"[^\w -]", "", heading) for heading in headings]  # as GitHub does
            assert anchor in [heading.lower().replace(" ", "-") for heading in plain]
