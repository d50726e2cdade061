"""How every numba kernel is compiled."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event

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


class _FirstCompilation(event.Listener):
    has_spoken = False

    def on_start(self, happening: Any) -> None:
        if not self.has_spoken and happening.data["dispatcher"].__module__.startswith("rawsnr"):
            self.has_spoken = True
            logging.getLogger("rawsnr").warning(
                "Compiling kernels for this machine. It takes some seconds, and later runs reuse "
                "them."
            )

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _FirstCompilation())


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


def kernel(function: Function) -> Function:
    """Compile a function without the GIL, and cache it if any cache folder is writable."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):
        compiled._cache = _QuickCache(function)
    return cast(Function, compiled)


def inner(function: Function) -> Function:
    """For what only kernels call. The way in from Python would be half of its compile time."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))
