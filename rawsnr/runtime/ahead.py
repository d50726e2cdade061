"""Results that another process worked out ahead, while this one was still importing.

A result stands in for a call only if the arguments are the very objects that came with it, or equal
names. So whatever an option changes is worked out anew.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Parameters = ParamSpec("Parameters")
Outcome = TypeVar("Outcome")
Call = tuple[str, tuple[Any, ...], Any]  # a function's name, its arguments and its result

_suppliers: list[Callable[[], list[Call]]] = []


@contextmanager
def results_from(wait: Callable[[], list[Call]]) -> Iterator[None]:
    """Within the block, the calls that `wait` gives are not made again. It may be asked often."""
    _suppliers.append(wait)
    try:
        yield
    finally:
        _suppliers.remove(wait)


def may_be_done_ahead(function: Callable[Parameters, Outcome]) -> Callable[Parameters, Outcome]:
    """For a function without side effects, whose arguments never change."""

    @wraps(function)
    def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Outcome:
        for name, earlier, result in (each for wait in _suppliers for each in wait()):
            is_same = len(earlier) == len(arguments) and all(map(_is_same, earlier, arguments))
            if name == function.__name__ and is_same and not keywords:
                return result
        return function(*arguments, **keywords)

    return call


def _is_same(earlier: Any, given: Any) -> bool:
    return earlier is given or (isinstance(earlier, str) and earlier == given)
