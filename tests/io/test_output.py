"""Results appear whole or not at all."""

import errno
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import rawsnr.report.page


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def earlier(simulate, results):
    return results("snr", simulate(volumes=8).path).folder


def test_earlier_results_are_replaced_only_with_force(simulate, earlier, cli):
    (earlier / "notes.txt").write_text("mine")
    before, arguments = contents(earlier), ("snr", simulate().path, "-o", earlier, "--no-report")
    status, _, message = cli(*arguments)
    assert status == 2 and "--force" in message and contents(earlier) == before
    assert cli(*arguments, "--force").status == 0
    assert set(before) - set(contents(earlier)) == {"tsnr.nii.gz"}  # it would pass for current


@pytest.mark.parametrize(
    ("failure", "status"), [(KeyboardInterrupt, 130), (OSError(errno.ENOSPC, "No space left"), 2)]
)
@pytest.mark.parametrize("during", ["writing", "moving"])
def test_a_failure_destroys_nothing(simulate, earlier, cli, monkeypatch, failure, status, during):
    path, before, rename, calls = simulate().path, contents(earlier), Path.rename, []

    def write(_, target):
        target.write_text("half a report")
        if during == "writing":
            raise failure

    def move(source, target):
        calls.append(source)
        if len(calls) == 9:
            raise failure
        return rename(source, target)

    monkeypatch.setattr(rawsnr.report.page, "write_report", write)
    monkeypatch.setattr(Path, "rename", move)
    assert cli("snr", path, "-o", earlier, "--force").status == status
    assert contents(earlier) == before


@pytest.mark.parametrize("command", ["snr", "recon"])
def test_a_real_write_error(simulate, earlier, command):
    path, before = simulate(volumes=8, matrix=(48, 48)).path, contents(earlier)
    rawsnr.measure_snr(path)  # so that the kernels are cached already
    finished = subprocess.run(
        [sys.executable, "-m", "rawsnr", command, path, "-o", earlier, "--force", "--no-report"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 2 and "Traceback" not in finished.stderr
    assert "room" in finished.stderr and contents(earlier) == before


def test_an_unwritable_place_is_refused_before_any_work(cli, tmp_path, monkeypatch):
    (tmp_path / "file").write_text("")
    assert "cannot be written" in cli("snr", "absent.dat", "-o", tmp_path / "file" / "out").err

    def read_only(**_):  # permissions would not stop a superuser
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(tempfile, "mkdtemp", read_only)
    assert "Read-only file system" in cli("snr", "absent.dat", "-o", tmp_path / "out").err


def test_an_input_is_never_replaced(simulate, results, cli):
    folder = results("noise", simulate().path).folder
    assert "is an input" in cli("noise", folder / "noise.npz", "-o", folder, "--force").err
