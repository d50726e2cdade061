"""Whole processes, timed by the wall clock."""

import os
import subprocess
import sys
import tempfile
from typing import NamedTuple

_READ = """
import sys
buffer = bytearray(2**20)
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


class Cost(NamedTuple):
    seconds: float
    mebibytes: float

    def __str__(self):
        return f"{self.seconds:7.2f} s {self.mebibytes:6.0f} MiB"


def cost(*command, repeats=1):
    """The fastest of some runs."""
    tuned = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    environment = {name: value for name, value in os.environ.items() if name not in tuned}
    environment["TQDM_DISABLE"] = "1"
    costs = []
    for _ in range(repeats):
        with tempfile.NamedTemporaryFile("r") as record:
            launch = [sys.executable, "-c", _LAUNCH, record.name, *map(str, command)]
            finished = subprocess.run(launch, env=environment, capture_output=True, text=True)
            assert not finished.returncode, finished.stderr
            costs.append(Cost(*map(float, record.read().split())))
    return min(costs)


def python(*arguments, repeats=1):
    return cost(sys.executable, *arguments, repeats=repeats)


def plain_read(path, repeats=1):
    return python("-c", _READ, path, repeats=repeats)


def forget(path):
    """Drop a file from the page cache."""
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
