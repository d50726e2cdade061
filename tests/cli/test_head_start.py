"""What a second process works out ahead changes no result, and really spares the work."""

import json

import pytest

from rawsnr.cli import head_start
from rawsnr.io.twix import reader
from rawsnr.noise import measure
from rawsnr.sampling import checked


def summary_of(cli, path, folder, *options):
    cli("snr", path, "-o", folder, "--no-report", *options)
    return json.loads((folder / "summary.json").read_text("utf-8"))


@pytest.mark.parametrize("options", [(), ("--assume", "te=21"), ("--measurement", "2")])
def test_a_head_start_gives_the_same_summary(cli, simulate, tmp_path, monkeypatch, options):
    path = simulate(matrix=(16, 16), channels=4, volumes=5).path
    expected = summary_of(cli, path, tmp_path / "alone", *options)
    monkeypatch.setattr(head_start, "_WORTHWHILE_BYTES", path.stat().st_size)
    monkeypatch.delattr(reader, "read_twix")
    if not options:  # else the scan is another than the one that was checked
        monkeypatch.delattr(checked, "checked_sampling")
        monkeypatch.delattr(measure, "_measure")
    assert summary_of(cli, path, tmp_path / "ahead", *options) == expected


@pytest.mark.parametrize("jobs", [("--jobs", "1"), ("--jobs=1",), ("-j1",)])
def test_one_job_starts_no_second_process(cli, simulate, tmp_path, monkeypatch, jobs):
    path = simulate(matrix=(16, 16), channels=4, volumes=5).path
    monkeypatch.setattr(head_start, "_WORTHWHILE_BYTES", path.stat().st_size)
    monkeypatch.delattr(head_start, "subprocess")
    assert summary_of(cli, path, tmp_path, *jobs)["runs"]
