"""Index a large file on one core while the other imports. Both hold the GIL throughout."""

import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_WORTHWHILE_BYTES = 2**31
_INDEX = """
import pickle, sys
from rawsnr.io.raw import read_measurements
pickle.dump(read_measurements(sys.argv[1]), sys.stdout.buffer)
"""


@contextmanager
def head_start(words: list[str]) -> Iterator[None]:
    """If the child fails, the workflow opens the file itself and explains the problem."""
    sizes = {word: Path(word).stat().st_size for word in words[1:] if os.access(word, os.R_OK)}
    large = [word for word, size in sizes.items() if size >= _WORTHWHILE_BYTES]
    if not large or words[0] == "info" or {"--jobs", "-j"} & set(words):
        yield
        return
    command = [sys.executable, "-P", "-c", _INDEX, large[0]]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        from rawsnr.io.raw import UNDER_WAY

        def wait() -> object:
            index = child.communicate()[0]
            return None if child.returncode else pickle.loads(index)

        UNDER_WAY[large[0]] = wait
        try:
            yield
        finally:
            UNDER_WAY.clear()
            child.kill()
