"""Index a large file on one core while the other loads numba. Both hold the GIL throughout."""

import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

from rawsnr.engine.options import Source
from rawsnr.io.detect import RAW_KINDS, file_kind
from rawsnr.runtime.parallel import usable_cores

_WORTHWHILE_BYTES = 2**31
_INDEX = """
import pickle, sys
from rawsnr.io.raw import open_scan
pickle.dump(open_scan(sys.argv[1], measurement=sys.argv[2] or None), sys.stdout.buffer)
"""


def opened(file: str, options: dict[str, Any]) -> Source:
    """The scan; or just its name, so that the workflow opens it and explains any problem."""
    is_large = file_kind(file) in RAW_KINDS and Path(file).stat().st_size >= _WORTHWHILE_BYTES
    if not is_large or options["seq"] or min(options["jobs"] or 2, usable_cores()) < 2:
        return file
    command = [sys.executable, "-P", "-c", _INDEX, file, options["measurement"] or ""]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        try:
            _load_kernels()
            index = child.communicate()[0]
        finally:
            child.kill()
    return file if child.returncode else pickle.loads(index)


def _load_kernels() -> None:
    import rawsnr.engine.pipeline  # noqa: F401
    from rawsnr.runtime.simd import padded

    padded(1)  # the first call of any kernel loads the rest of numba
