"""Open and check a large file on one core while the other imports. Both hold the GIL throughout."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from rawsnr.errors import RawSnrError
from rawsnr.runtime.ahead import Call, results_from

_WORTHWHILE_BYTES = 2**28
_CHILD = """
import pickle, sys
sys.path[:] = sys.argv[2:]
from rawsnr.cli.head_start import first_calls
pickle.dump(first_calls(sys.argv[1]), sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)
"""


@contextmanager
def head_start(words: list[str]) -> Iterator[None]:
    """If the child fails, the workflow opens the file itself and explains the problem."""
    files = [word for word in words[1:] if os.access(word, os.R_OK)]
    large = [word for word in files if Path(word).stat().st_size >= _WORTHWHILE_BYTES]
    limits_jobs = any(word.startswith(("--jobs", "-j")) for word in words)  # also as -j1
    if not large or words[0] == "info" or limits_jobs:
        yield
        return
    command = [sys.executable, "-P", "-c", _CHILD, large[0], *sys.path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:

        @cache
        def wait() -> list[Call]:
            calls = child.communicate()[0]
            return [] if child.returncode else pickle.loads(calls)

        try:
            with results_from(wait):
                yield
        finally:
            child.kill()


def first_calls(path: str) -> list[Call]:
    """What a command without options first does with a raw file, as far as that succeeds."""
    from rawsnr.io.raw import read_headers, read_measurements
    from rawsnr.noise.measure import measure_own_noise
    from rawsnr.sampling.checked import checked_lines

    calls: list[Call] = []

    def call(function: Callable[..., Any], *arguments: object) -> Any:
        calls.append((function.__name__, arguments, function(*arguments)))
        return calls[-1][2]

    with suppress(RawSnrError), results_from(lambda: calls):
        call(read_measurements, path)
        scan = call(read_headers, path, None)
        if not scan.header.sequence_hash:  # else its sequence makes another scan of it
            call(measure_own_noise, call(checked_lines, scan))
    return calls
