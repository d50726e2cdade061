"""How every numba kernel is compiled."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, config, event
from numba.core.compiler_lock import global_compiler_lock

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. The flags that assume finite values stay off, so that a NaN in
# the input reaches the check that reports it.
_OPTIONS = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,  # kernels allocate nothing, so they need not count references either
}


class _CompilationNotice(event.Listener):
    """Explains the wait once, when compiling our kernels has taken `patience_s` in all.

    numba compiles under one lock, so events never come from two threads at once.
    """

    def __init__(self, patience_s: float) -> None:
        self._remaining_s, self._has_spoken = patience_s, False
        self._depth = 0  # a kernel's helpers are compiled in the middle of it

    def on_start(self, happening: Any) -> None:
        if not _is_ours(happening):
            return
        self._depth += 1
        if self._depth == 1:
            self._started = time.monotonic()
            self._timer = threading.Timer(self._remaining_s, self._speak)
            self._timer.daemon = True
            self._timer.start()

    def on_end(self, happening: Any) -> None:
        if not _is_ours(happening):
            return
        self._depth -= 1
        if self._depth == 0:
            self._timer.cancel()
            self._timer.join()
            self._remaining_s -= time.monotonic() - self._started
            if self._remaining_s <= 0:
                self._speak()

    def _speak(self) -> None:
        if not self._has_spoken:
            self._has_spoken = True
            logging.getLogger("rawsnr").warning(
                "Compiling kernels for this machine. It takes some seconds, and later runs reuse "
                "them."
            )


def _is_ours(happening: Any) -> bool:
    return bool(happening.data["dispatcher"].__module__.startswith("rawsnr"))


event.register("numba:compile", _CompilationNotice(patience_s=1.0))


class _QuickCache(caching.FunctionCache):
    """Loads a kernel without first importing all that numba can compile, and SciPy with it.

    That takes longer than the rest of a small run, and code that never allocates needs none of it.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh = lambda: None  # numba holds its compiler lock meanwhile
        try:
            return super().load_overload(sig, target_context)
        finally:
            del target_context.refresh


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Lift NUMBA_DISABLE_JIT for the moment. The lock keeps two threads from undoing each other."""
    with global_compiler_lock:
        config.reload_config()  # or a changed environment would be read in while compiling
        was_disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0
        try:
            yield
        finally:
            config.DISABLE_JIT = was_disabled


def _always_compiled(function: Callable[..., Any], **options: Any) -> Any:
    """A numba dispatcher of the function, even under NUMBA_DISABLE_JIT=1.

    Users set that to step through their own code, which stays plain Python. Our kernels use vector
    instructions that Python cannot run. The setting is lifted again at each compilation, since
    numba builds its own helpers only then.
    """
    with _jit_enabled():
        dispatcher = numba.njit(**_OPTIONS, **options)(function)
    dispatcher.compile = _jit_enabled()(dispatcher.compile)
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile a function without the GIL, and cache it if any cache folder is writable."""
    compiled = _always_compiled(function)
    with suppress(RuntimeError):
        compiled._cache = _QuickCache(function)
    return cast(Function, compiled)


def inner(function: Function) -> Function:
    """For what only kernels call. The way in from Python would be half of its compile time."""
    return cast(Function, _always_compiled(function, no_cpython_wrapper=True))
