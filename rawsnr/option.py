"""How an option is declared, once, for Python and for the command line.

A command's settings are a dataclass with a docstring below each field. The docstring may open with
the value's name on the command line, as in `FILE: ...`.
"""

import ast
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from functools import cache, wraps
from itertools import pairwise
from numbers import Integral
from typing import Any, NamedTuple, ParamSpec, TypeVar

from rawsnr.arguments import check_call
from rawsnr.errors import require

Keywords = ParamSpec("Keywords")
Settings = TypeVar("Settings")
Outcome = TypeVar("Outcome")


class Option(NamedTuple):
    parameter: inspect.Parameter
    home: type  # the class that declares it
    metavar: str | None
    help: str


@cache
def _docstrings(module: str) -> dict[tuple[str, str], str]:
    """The text below each field of each class."""
    classes = [
        n
        for n in ast.parse(inspect.getsource(sys.modules[module])).body
        if isinstance(n, ast.ClassDef)
    ]
    return {
        (each.name, ast.unparse(field.target)): " ".join(ast.literal_eval(below.value).split())
        for each in classes
        for field, below in pairwise(each.body)
        if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr)
    }


def declared(settings: Any) -> Iterator[Option]:
    for name, parameter in inspect.signature(settings).parameters.items():
        home = next(each for each in settings.__mro__ if name in inspect.get_annotations(each))
        text = _docstrings(home.__module__).get((home.__name__, name), "")
        metavar = re.match(r"([^a-z]+): ", text)
        yield Option(
            parameter, home, metavar and metavar[1], text[metavar.end() if metavar else 0 :]
        )


def takes(
    settings: Callable[Keywords, Settings],
) -> Callable[[Callable[[Settings], Outcome]], Callable[Keywords, Outcome]]:
    """Give a function of a settings object the signature and the documentation of its class."""

    def decorate(function: Callable[[Settings], Outcome]) -> Callable[Keywords, Outcome]:
        @wraps(function, assigned=("__module__", "__name__", "__qualname__"))
        def call(*arguments: Keywords.args, **keywords: Keywords.kwargs) -> Outcome:
            check_call(function.__name__, signature, arguments, keywords)
            return function(settings(*arguments, **keywords))

        entries = [f"{o.parameter.name}\n    {o.help}" for o in declared(settings) if o.help]
        heading = ["", "Parameters", "-" * 10] * bool(entries)
        call.__doc__ = "\n".join([inspect.getdoc(function) or "", *heading, *entries])
        signature, returned = inspect.signature(settings), function.__annotations__["return"]
        call.__annotations__ = settings.__init__.__annotations__ | {"return": returned}
        vars(call).update(
            __signature__=signature.replace(return_annotation=returned), settings=settings
        )
        return call

    return decorate


def narrowed(settings: object, kind: Callable[..., Settings], **changes: object) -> Settings:
    """The settings that another class declares too, as an object of that class."""
    shared = set(inspect.signature(kind).parameters) & set(vars(settings))
    return kind(**{name: getattr(settings, name) for name in shared} | changes)


def require_count(name: str, value: object, lowest: int, highest: float = float("inf")) -> None:
    limits = f"from {lowest} to {highest}" if highest < float("inf") else f"of {lowest} or more"
    require(
        isinstance(value, Integral) and lowest <= int(value) <= highest,
        f"{name} must be a whole number {limits}, not {value}.",
    )
