"""The manual's notebook runs, and its answers agree with the simulator's truth."""

import ast
import json
import tempfile
from pathlib import Path

from pytest import approx

NOTEBOOK = Path(__file__).parents[1] / "docs/new-weights.ipynb"


def run_cell(source, names):
    """Run a cell as a notebook does, and return what it would show of its last expression."""
    *statements, last = ast.parse(source).body
    if not isinstance(last, ast.Expr):
        return exec(source, names)
    exec(compile(ast.Module(statements, []), NOTEBOOK.name, "exec"), names)
    value = eval(ast.unparse(last), names)
    for method in ("_repr_png_", "_repr_html_"):
        if hasattr(value, method):
            return getattr(value, method)()
    return repr(value)


def test_from_a_raw_file_to_a_verdict(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    cells = json.loads(NOTEBOOK.read_text("utf-8"))["cells"]
    cells, names = [cell for cell in cells if cell["cell_type"] == "code"], {}
    assert not any(cell["outputs"] for cell in cells)
    shown = [run_cell("".join(cell["source"]), names) for cell in cells]
    assert any(isinstance(output, bytes) and output.startswith(b"\x89PNG") for output in shown)

    answers = [line for line in capsys.readouterr().out.splitlines() if "against optimal" in line]
    assert [line.partition(": ")[2] for line in answers] == ["better.", "cannot tell.", "worse."]
    maps, active = names["compared"].maps, names["truth"].maps["activation"]
    assert maps["t_pooled"][active].mean() > 1.2 * maps["t_optimal"][active].mean()
    assert maps["effect_pooled"][active].mean() == approx(2, abs=0.2)
