"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from dataclasses import fields
from pathlib import Path

import pytest

from rawsnr.cli.commands import PANELS
from rawsnr.simulate import Simulation
from tests.support import flags_of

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
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
