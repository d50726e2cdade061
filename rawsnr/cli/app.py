"""How a function becomes a command with the shared options, progress and output."""

import inspect
from collections.abc import Callable, Collection
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from rawsnr.cli import display
from rawsnr.cli.options import SHARED, named
from rawsnr.io.output import check_destination
from rawsnr.runtime.parallel import connect
from rawsnr.version import VERSION


class _PlainHelp:
    """Some releases of typer show --help as if it took a value."""

    def get_help_option(self, context: Any) -> Any:
        if (found := super().get_help_option(context)) is not None:  # type: ignore[misc]
            found.metavar = " "
        return found


class _Group(_PlainHelp, TyperGroup):
    pass


class _Command(_PlainHelp, TyperCommand):
    pass


app = typer.Typer(
    cls=_Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
)

Command = Callable[..., Any]
_OUTPUT = ("output", "no_report", "force", "quiet")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"rawsnr {VERSION}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"]})
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, metavar=" ", help="Show the version."),
    ] = False,
) -> None:
    """Raw MRI k-space (Siemens TWIX, ISMRMRD) to images and maps in true SNR units."""


def add(function: Command, runner: Command, shared: list[inspect.Parameter], panel: str) -> None:
    """Register `runner` with the name, help and own parameters of `function`."""
    own = [p for p in inspect.signature(function).parameters.values() if p.kind != p.VAR_KEYWORD]
    runner.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
    runner.__annotations__ = {each.name: each.annotation for each in (*own, *shared)}
    app.command(function.__name__, cls=_Command, help=function.__doc__, rich_help_panel=panel)(
        runner
    )


def command(
    panel: str, shared: Collection[str] = (), output: Any = inspect.Parameter.empty
) -> Callable[[Command], Command]:
    """For a function that returns a `Result`. With `output` None, saving it is optional."""

    def decorate(function: Command) -> Command:
        def runner(
            output: Path | None, no_report: bool, force: bool, quiet: bool, **given: Any
        ) -> None:
            if output is not None:
                check_destination(output, force)
            with ExitStack() as stack:
                if "progress" in shared:
                    given["progress"] = None if quiet else stack.enter_context(display.bars())
                if given.get("executor"):
                    given["executor"] = stack.enter_context(connect(given["executor"]))
                if given.get("masks"):
                    from rawsnr.engine.masks import name_of

                    given["masks"] = named(given["masks"], name_of, "--mask")
                result = function(**given)
                if output is not None:
                    result.save(output, report=not no_report, force=force)
            display.show_result(result.summary, output, not no_report)

        parameters = [
            parameter.replace(default=output) if name == "output" else parameter
            for name, parameter in SHARED.items()
            if name in (*shared, *_OUTPUT)
        ]
        add(function, runner, parameters, panel)
        return function

    return decorate
