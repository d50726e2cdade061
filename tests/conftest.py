import itertools
import os
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest
from threadpoolctl import threadpool_limits

import rawsnr
from rawsnr.cli import main
from rawsnr.simulate.settings import FORMATS
from tests import figures
from tests.support import Saved


def pytest_addoption(parser):
    parser.addoption(
        "--figures",
        action="store_true",
        help="list what the tests measured, and check the manual's figures",
    )
    parser.addoption("--long", action="store_true", help="run the seeded studies at full size")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if not session.config.getoption("--figures") or hasattr(session.config, "workerinput"):
        return
    reports = [report for kind in reporter.stats.values() for report in kind]
    ranges = figures.measured(each for each in reports if getattr(each, "when", "") == "call")
    reporter.line("")
    for (test, name), (low, high) in ranges.items():
        reporter.line(f"{test}: {name} = {low:.4g} to {high:.4g}")
    if not (session.config.option.file_or_dir or session.config.option.keyword):
        for claim in figures.contradicted(ranges, figures.PAGE.read_text("utf-8")):
            reporter.line(claim, red=True)
            session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def figure(record_property):
    """Passes a measured value through, and notes it for --figures."""

    def note(name, value):
        record_property(name, float(value))
        return value

    return note


@pytest.fixture(scope="session")
def real_file():
    folder = os.environ.get("RAWSNR_DATA")
    if not folder:
        pytest.skip("RAWSNR_DATA does not name a folder of real scanner data")

    def find(name):
        path = Path(folder, name)
        assert path.is_file(), f"{path} is missing; see `python -m data_fetch --tests`"
        return path

    return find


@pytest.fixture
def simulate(tmp_path):
    """`simulate_run` into a new file. The defaults are small, and the files are removed."""
    folder, numbers = tmp_path / "raw", itertools.count(1)

    def run(name=None, **settings):
        small = {"channels": 4, "matrix": (24, 24), "noise_lines": 32, "format": "twix"}
        settings = small | settings
        name = name or f"run-{next(numbers)}{FORMATS[settings['format']]}"
        return rawsnr.simulate_run(folder / name, **settings)

    yield run
    shutil.rmtree(folder, ignore_errors=True)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def refusal(cli, tmp_path):
    """The message of a command that must fail as bad input does: cleanly, and writing nothing."""

    def run(*arguments):
        output = tmp_path / "refused"
        status, _, message = cli(*arguments, "-o", output)
        assert status == 2, message
        assert message.startswith("Error: ") and message.count("\n") == 1
        assert not output.exists()
        return message

    return run


@pytest.fixture
def results(cli, tmp_path):
    """The output folder of a command that must succeed."""
    numbers = itertools.count(1)

    def run(*arguments, report=False):
        output = tmp_path / f"out-{next(numbers)}"
        status, _, message = cli(*arguments, "-o", output, *["--no-report"] * (not report))
        assert status == 0, message
        saved = Saved(output)
        assert all(warning in message for warning in saved.summary["warnings"])
        return saved

    return run


@pytest.fixture
def draws(request):
    """The seeds of one of a study's parts: a quick share, or all of them with --long."""

    def seeds(part, n_parts, quick, whole):
        return range(part, whole if request.config.getoption("--long") else quick, n_parts)

    return seeds


@pytest.fixture
def long_only(request):
    def skip_if(is_long):
        if is_long and not request.config.getoption("--long"):
            pytest.skip("part of a long study; run it with --long")

    return skip_if
