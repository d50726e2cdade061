"""The contract of the command line: files, keys and what is printed."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest

import rawsnr
from tests.support import write_nifti

COMMON = {"format", "rawsnr", "command", "inputs", "settings", "warnings", "noise", "regions"}
NOISE = {"source", "channels", "samples", "dwell_us", "bandwidth", "b", "mean_correlation"}
ODD_NAME = "é $x_$ <b>&[red]"


@pytest.mark.parametrize(
    ("command", "n_runs", "options", "files", "keys"),
    [
        ("recon", 1, ["--channel-images"], ["image", "channel_images"], []),
        ("snr", 1, [], ["mean", "snr0", "snr0_apparent", "kappa", "tsnr"], []),
        (
            "kappa",
            3,
            [],
            ["kappa_fit", "lambda", "kappa_true", "validation_ratio"],
            ["fits", "validation_ratio_sd"],
        ),
        ("pnc", 3, ["--voxel", "12,12,0"], ["alpha_run-1", "alpha_run-3"], ["fits"]),
        ("weights", 1, [], ["tsnr_held_out_starc", "tsnr_held_out_rss"], ["methods"]),
        ("stability", 2, ["--isfnr", 1330, "--realign"], ["sfnr", "sw_sfnr", "bg_sfnr"], []),
    ],
)
def test_maps_summary_and_report(
    simulate, results, tmp_path, command, n_runs, options, files, keys
):
    runs = [
        simulate(f"{ODD_NAME} {angle}.dat", flip_angle=angle, volumes=24, signal_noise=0.01)
        for angle in (90, 15, 30)[:n_runs]
    ]
    mask = write_nifti(tmp_path / f"{ODD_NAME}.nii", runs[0].maps["labels"], runs[0].affine)
    saved = results(command, *(run.path for run in runs), *options, "--mask", mask, report=True)
    assert saved.files == set(saved.summary["files"]) >= {f"{name}.nii.gz" for name in files}
    assert set(saved.summary) >= COMMON and set(saved.summary["noise"]) >= NOISE
    assert (saved.summary["format"], saved.summary["command"]) == (1, command)
    means = [name for name in files if "image" not in name]
    assert set(saved.summary["regions"][ODD_NAME]) >= {"voxels", *means, *keys}
    page = (saved.folder / "report.html").read_text("utf-8")
    assert "é $x_$ &lt;b&gt;&amp;[red]" in page and "<b>" not in page
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}
    assert "<script" not in page and page.count("<img") >= 2


def test_the_other_commands_write_reports(simulate, results, tmp_path):
    (tmp_path / "table.csv").write_text(
        "subject,snr,tsnr\n" + "=a,80,50\n=a,200,75\nb,90,52\nb,300,80\n"
    )
    fits = [results("fit", tmp_path / "table.csv", report=True) for _ in range(2)]
    scans = [results("stability", simulate(volumes=10, seed=seed).path) for seed in (0, 1)]
    for saved in (
        fits[0],
        results("group", *(each.folder for each in fits), report=True),
        results("trend", *(each.folder for each in scans), report=True),
        results("noise", simulate().path, report=True),
        results("design", "--t1", 1.9, "--tr", 3, "--snr", 300, report=True),
        results("montecarlo", "--designs", 20, "--fits", 20, report=True),
        results("simulate", "--channels", 2, "--volumes", 1, "--subject", "brain", report=True),
    ):
        assert set(saved.summary) >= COMMON
        assert "<img" in (saved.folder / "report.html").read_text("utf-8")
    assert "\t'=a\t" in (fits[0].folder / "subjects.tsv").read_text()  # no spreadsheet formula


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
