"""Errors for a call with a misspelt keyword, or with several files where one is expected."""

import inspect
import os
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar, get_args, get_origin

from rawsnr.errors import RawSnrError

Keywords = ParamSpec("Keywords")
Outcome = TypeVar("Outcome")

# What people write for a keyword whose spelling is no guide to it.
_MEANT = {
    "scheduler": "executor",
    "client": "executor",
    "threads": "jobs",
    "workers": "jobs",
    "overwrite": "force",
    "method": "combine",
    "weights": "combine",
    "roi": "masks",
    "regions": "masks",
    "coils": "channels",
    "tr": "assume",
    "te": "assume",
}
_MOST_LISTED = 40


def suggestion(wrong: str, known: Collection[str]) -> str:
    """A sentence that names the one of `known` that is nearest to `wrong`, or else lists them."""
    from difflib import get_close_matches

    by_lower_case = {name.lower(): name for name in known}
    wrong = wrong.lower()
    nearest = (
        get_close_matches(wrong, by_lower_case, 1, 0.8)
        or [name for name in by_lower_case if name.startswith(wrong + "_")]
        or [name for name in by_lower_case if name == _MEANT.get(wrong)]
        or get_close_matches(wrong, by_lower_case, 1, 0.6)
    )
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    listed = ", ".join(list(known)[:_MOST_LISTED]) + ", ..." * (len(known) > _MOST_LISTED)
    return f"Choose from: {listed}." if known else "There is none to choose from."


def checks_arguments(function: Callable[Keywords, Outcome]) -> Callable[Keywords, Outcome]:
    """Make a public function explain a call that does not fit its signature."""

    @wraps(function)
    def call(*arguments: Keywords.args, **keywords: Keywords.kwargs) -> Outcome:
        check_call(function.__qualname__, inspect.signature(function), arguments, keywords)
        return function(*arguments, **keywords)

    return call


def check_call(
    name: str, signature: inspect.Signature, arguments: Sequence[Any], keywords: dict[str, Any]
) -> None:
    """Raise a TypeError, or for a list in the place of one file a RawSnrError, about `name`."""
    parameters = signature.parameters
    for keyword in keywords:
        if keyword not in parameters:
            known = [key for key in parameters if key not in ("self", "cls")]
            raise TypeError(
                f"{name}() got an unexpected keyword argument {keyword!r}. "
                + suggestion(keyword, known)
            )
    try:
        given = signature.bind(*arguments, **keywords).arguments
    except TypeError as error:
        raise TypeError(f"{name}(): {error}.{_positional_advice(signature)}") from None
    for key, value in given.items():
        kinds = _kinds(parameters[key])
        takes_one_file = os.PathLike in kinds and Sequence not in kinds
        if takes_one_file and isinstance(value, list | tuple | set | Iterator):
            raise RawSnrError(
                f"{name}() takes one `{key}`, and got a {type(value).__name__}. Give a single "
                "one, and call it once for each."
            )


def _kinds(parameter: inspect.Parameter) -> list[Any]:
    """The types that a parameter's annotation allows, without what they hold."""
    annotation = parameter.annotation
    members = [annotation] if get_origin(annotation) is Sequence else get_args(annotation)
    return [get_origin(member) or member for member in members]


def _positional_advice(signature: inspect.Signature) -> str:
    names = [
        f"`{key}`" + " (one list)" * (Sequence in _kinds(parameter))
        for key, parameter in signature.parameters.items()
        if parameter.kind is not parameter.KEYWORD_ONLY and key not in ("self", "cls")
    ]
    return f" By position it takes {', '.join(names)}." if names else " It takes keywords only."
