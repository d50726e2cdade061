"""The contract of the command line: files, keys and what is printed."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest

import rawsnr

ODD_NAME = "é $x_$ <b>&[red]"


def test_the_main_figures_are_printed(simulate, cli, tmp_path):
    status, text, _ = cli("snr", simulate().path, "-o", tmp_path / "out", "--no-report")
    mean = json.loads((tmp_path / "out/summary.json").read_text())["regions"]["object"]["snr0"]
    assert status == 0 and re.search(rf"SNR₀ +{mean:.4g}\n", text)


def test_info_prints_names_as_text_and_as_json(simulate, cli):
    path = simulate(f"{ODD_NAME}.dat", acceleration=2).path
    assert ODD_NAME in cli("info", path).out and "R = 2" in cli("info", path).out
    assert json.loads(cli("info", path, "--json").out)["series"][0]["acceleration"] == 2


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("--discard", 9),
        ("--detrend", -1),
        ("--jobs", 0),
        ("--noise-dwell", 0),
        ("--noise-bandwidth", 79),
        ("--replicas", -1),
        ("--averages", "sum"),
    ],
)
def test_a_bad_option_is_named(simulate, refusal, option, value):
    assert option in refusal("snr", simulate().path, option, value)


def test_help_and_info_load_neither_numba_nor_matplotlib(simulate):
    paths = [str(simulate(format=name).path) for name in ("twix", "ismrmrd", "ismrmrd-stream")]
    script = (
        "import sys; from rawsnr.cli import main\n"
        "assert not any([main(['--help']), *(main(['info', path]) for path in sys.argv[1:])])\n"
        "print({'numba', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, *paths]).endswith(b"set()\n")


def test_progress_counts_slices(simulate):
    calls = []
    rawsnr.measure_snr(simulate(slices=3).path, progress=lambda *call: calls.append(call[1:]))
    assert np.array_equal(calls, [(0, 3), (1, 3), (2, 3), (3, 3)])


def test_switches_show_no_value_in_the_help(cli):
    for arguments in ([], ["snr"]):
        assert "bool" not in cli(*arguments, "--help").out.lower()
