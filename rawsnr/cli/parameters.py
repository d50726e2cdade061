"""A workflow's declared options as the parameters that typer reads."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any

import typer

from rawsnr.errors import RawSnrError, require
from rawsnr.option import declared


def option(flags: str, help: str, metavar: str | None = None, panel: str | None = None) -> Any:
    metavar = metavar or " "  # else a switch is shown as if it took a value
    return typer.Option(*flags.split(), help=help, metavar=metavar, rich_help_panel=panel)


def keyword(name: str, kind: Any, default: Any, typer_info: Any) -> Parameter:
    return Parameter(
        name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, typer_info]
    )


def parameters(workflow: Any) -> list[Parameter]:
    if not hasattr(workflow, "settings"):
        own = inspect.signature(workflow).parameters.values()
        return [each.replace(kind=each.KEYWORD_ONLY) for each in own if each.name != "progress"]
    found = []
    for parameter, home, metavar, help in declared(workflow.settings):
        name, kind, default = parameter.name, parameter.annotation, parameter.default
        if not metavar and kind is not bool:
            continue  # for Python only
        flags, text, _ = spelling(workflow, name)
        if kind not in (bool, int, float, int | None, float | None):
            kind = text or (list[str] if "Sequence" in str(kind) else str)
            default = default if default is Parameter.empty or isinstance(default, str) else None
        if parameter.kind != Parameter.KEYWORD_ONLY:
            info = typer.Argument(metavar=metavar, help=help, show_default=False)
            default = default if "[" in (metavar or "") else Parameter.empty
        else:
            panel = None if home is workflow.settings else _PANELS.get(home.__name__, "Analysis")
            info = option(flags or "--" + name.rstrip("_").replace("_", "-"), help, metavar, panel)
        found.append(keyword(name, kind, default, info))
    return found


def spelling(workflow: Any, name: str) -> tuple[str, Any, Callable[[Any], Any]]:
    """A keyword's flags and type, if they are not the usual ones, and how its text is read."""
    usual = _SPELLINGS.get(name, ("", None, lambda value: value))
    return _SPELLINGS.get(f"{workflow.__name__}.{name}", usual)


def named(texts: list[str], default_name: Callable[[str], str], flag: str) -> dict[str, str]:
    """Files by name, from [NAME=]FILE. A path that exists is never split."""
    files: dict[str, str] = {}
    for text in texts:
        name, _, path = text.partition("=")
        if not name or not path or Path(text).exists():
            name, path = default_name(text), text
        require(name not in files, f"Two are named {name}. Name them apart: {flag} NAME=FILE.")
        files[name] = path
    return files


def numbers(text: str, kind: Callable[[str], Any], flag: str, example: str) -> list[Any]:
    try:
        return [kind(part) for part in text.replace("x", ",").split(",")]
    except ValueError:
        raise RawSnrError(f"{flag} cannot be {text!r}. Write it as in {example}.") from None


def _lambdas(texts: list[str]) -> float | dict[str, float]:
    by_region = {}
    for name, _, value in (text.rpartition("=") for text in texts):
        found = numbers(value, float, "--lambda", "0.01 or gm=0.01")
        require(len(found) == 1 and name not in by_region, "Give one --lambda, or one per region.")
        by_region[name] = found[0]
    return by_region[""] if list(by_region) == [""] else by_region


def _number_or_path(text: str) -> float | str:
    with suppress(ValueError):
        return float(text)
    return text


def _masks(texts: list[str]) -> dict[str, str]:
    from rawsnr.study.options import name_of

    return named(texts, name_of, "--mask")


def _facts(texts: list[str]) -> dict[str, str]:
    facts: dict[str, str] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        require(equals, f"--assume cannot be {text!r}. Write NAME=VALUE, as in --assume tr=2.")
        require(
            name not in facts,
            f"--assume {name} is given twice. Give it once; several values go as in te=14,38.",
        )
        facts[name] = value
    return facts


_SPELLINGS: dict[str, tuple[str, Any, Callable[[Any], Any]]] = {
    "jobs": ("--jobs -j", None, int),
    "executor": ("--scheduler", None, str),
    "masks": ("--mask", None, _masks),
    "assume": ("", list[str], _facts),
    "isfnr": ("", None, _number_or_path),
    "voxels": (
        "--voxel",
        None,
        lambda texts: [numbers(t, int, "--voxel", "24,30,0") for t in texts],
    ),
    "check_coil.accelerations": (
        "",
        str,
        lambda text: numbers(text, int, "--accelerations", "2,3"),
    ),
    "check_coil.bands": ("", str, lambda text: numbers(text, int, "--bands", "2,4")),
    "methods": ("", str, lambda text: text.replace(",", " ").split()),
    "analyze_pnc.lambda_": ("", list[str], _lambdas),
    "compare_weights.combine": (
        "--combine --weights",
        None,
        lambda texts: named(texts, lambda text: Path(text).stem, "--combine"),
    ),
}
_PANELS = dict.fromkeys(("Opening", "Counters", "NoiseScale", "Reading"), "Reading and noise")
_PANELS |= {"Reconstruction": "Reconstruction", "Threads": "Running", "Running": "Running"}
