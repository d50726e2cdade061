"""What programs written against a release rely on. `released_surface.json` only ever grows."""

import importlib
import inspect
import json
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

from tests.support import Saved, flags_of

HERE = Path(__file__).parent
SURFACE = json.loads((HERE / "released_surface.json").read_text("utf-8"))


def test_names_and_keywords():
    for place, listed in SURFACE["python"].items():
        package, name = place.split(":")
        found = reduce(getattr, name.split("."), importlib.import_module(package))
        if listed:
            positional, keywords = (part.split() for part in listed.split("*"))
            inspect.signature(found).bind(*positional, **dict.fromkeys(set(keywords)))
            assert list(inspect.signature(found).parameters)[: len(positional)] == positional


@pytest.mark.parametrize("command", SURFACE["flags"])
def test_flags(command):
    assert set(SURFACE["flags"][command].split()) <= {f for each in flags_of(command) for f in each}


def keys_of(node, prefix=""):
    if isinstance(node, dict):
        return {key for k, v in node.items() for key in {prefix + k} | keys_of(v, f"{prefix}{k}.")}
    return (
        {key for item in node for key in keys_of(item, prefix)} if isinstance(node, list) else set()
    )


def test_files_and_json_keys(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line, expected in SURFACE["results"].items():
        assert cli(*line.split(), "--no-report").status == 0, line
        saved = Saved(tmp_path / line.split()[-1])
        assert set(expected["files"].split()) <= saved.files, line
        assert set(expected["keys"].split()) <= keys_of(saved.summary), line
    then, now = np.load(HERE / "io/format-1/matrices.npz"), np.load("pnc/matrices.npz")
    for name, values in then.items():
        assert np.allclose(now[name], values, atol=1e-3 * np.abs(values).max(), rtol=0), name
