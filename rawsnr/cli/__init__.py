"""The `rawsnr` command: it parses arguments, calls one workflow, and shows the result."""

import gc
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    from rawsnr.cli.head_start import head_start
    from rawsnr.errors import RawSnrError

    words = sys.argv[1:] if arguments is None else list(arguments)
    try:
        with head_start(words):
            from rawsnr.cli.app import build_app

            build_app(words)(words, "rawsnr")
    except SystemExit as stop:
        return int(stop.code or 0)
    except RawSnrError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("Error: out of memory. Try --jobs 1, or a larger machine.", file=sys.stderr)
        return 2
    return 0


def run() -> NoReturn:
    """The entry point, which owns the process."""
    # Every task is one thread's work, so a BLAS thread pool would only cost start-up time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # nibabel and numba import these if they are installed, which takes long and is of no use here.
    for unused in ("pydicom", "coverage"):
        sys.modules.setdefault(unused, None)  # type: ignore[arg-type]
    # Imports make a few hundred thousand objects that stay, and searching them for cycles is slow.
    gc.set_threshold(100_000)
    # A scheduler's stop signal then cleans up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()  # spares the last search, at exit
