"""Whole processes, timed by the wall clock."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

RAWSNR = sys.executable, "-m", "rawsnr"
_READ = """
import mmap, sys
buffer = mmap.mmap(-1, 2**20)  # whole pages, which some processors fill much faster
with open(sys.argv[1], "rb", buffering=0) as file:
    while file.readinto(buffer): pass
"""
# A child's peak memory starts at its parent's, so a small process in between starts it.
_LAUNCH = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
open(sys.argv[1], "w").write(f"{time.perf_counter() - start} {usage.ru_maxrss / 1024}")
sys.exit(bool(status))
"""


def _cost(command):
    """Seconds, and peak resident MiB."""
    tuned = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in tuned}
    environment["TQDM_DISABLE"] = "1"
    with tempfile.NamedTemporaryFile("r") as record:
        launch = [sys.executable, "-c", _LAUNCH, record.name, *map(str, command)]
        finished = subprocess.run(launch, env=environment, capture_output=True, text=True)
        assert not finished.returncode, finished.stderr
        return tuple(map(float, record.read().split()))


def _forget(path):
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _recall(command):
    """A virtual machine may give up cached pages that have lain idle for a minute."""
    for path in {word for word in command if isinstance(word, Path) and word.is_file()}:
        subprocess.run(plain_read(path), check=True)


def ours(folder, *arguments):
    return *RAWSNR, *arguments, "-o", folder / "out", "--force", "--no-report"


def plain_read(path):
    return sys.executable, "-c", _READ, path


def compare(commands, rounds=3, cold=None, warm=True):
    """Print each command's median cost, and its time over the first's. Return the seconds.

    After a round that warms up, they take turns, forward and backward, so that a machine whose
    speed drifts treats them alike. The file `cold` is dropped from the page cache before each.
    """
    if cold is None and warm:
        for command in commands.values():
            _cost(command)
    costs = {name: [] for name in commands}
    for turn in range(rounds):
        for name, command in list(commands.items())[:: (-1) ** turn]:
            if cold is not None:
                _forget(cold)
            elif warm:
                _recall(command)
            costs[name].append(_cost(command))
    medians = {name: np.median(each, axis=0) for name, each in costs.items()}
    base = next(iter(medians.values()))[0]
    for name, (seconds, mebibytes) in medians.items():
        print(f"  {name:26}{seconds:8.2f} s{seconds / base:8.2f} ×{mebibytes:8.0f} MiB", flush=True)
    return {name: seconds for name, (seconds, _) in medians.items()}
