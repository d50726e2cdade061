"""How a workflow becomes a command, with progress and output."""

import inspect
from collections.abc import Sequence
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from rawsnr.cli import display
from rawsnr.cli.commands import PANELS, Command
from rawsnr.cli.parameters import keyword, option, parameters, spelling
from rawsnr.io.results.output import check_destination
from rawsnr.io.results.summaries import to_json
from rawsnr.runtime.parallel import connect
from rawsnr.version import VERSION

_SWITCHES = {
    "no_report": ("--no-report", "Skip report.html."),
    "force": ("--force", "Replace earlier results."),
    "quiet": ("--quiet -q", "Show no progress bars."),
}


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


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"rawsnr {VERSION}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, metavar=" ", help="Show the version."),
    ] = False,
) -> None:
    """Raw MRI k-space (Siemens TWIX, ISMRMRD) to images and maps in true SNR units."""


def build_app(arguments: Sequence[str]) -> typer.Typer:
    """Every command is listed, but only the one that is called gets its options."""
    app = typer.Typer(
        cls=_Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
    )
    app.callback(context_settings={"help_option_names": ["-h", "--help"]})(_root)
    called = next((word for word in arguments if not word.startswith("-")), None)
    for panel, commands in PANELS.items():
        for name, command in commands.items():
            runner = _runner(name, command) if name == called else lambda: None
            app.command(name, cls=_Command, help=command.summary, rich_help_panel=panel)(runner)
    return app


def _runner(name: str, command: Command) -> Any:
    module = import_module(f"rawsnr.{'cli' if name == 'simulate' else 'workflows'}.{name}")
    workflow = getattr(module, command.function)
    own = parameters(workflow)

    def call(given: dict[str, Any], stack: ExitStack, quiet: bool) -> Any:
        given = {k: spelling(workflow, k)[2](v) for k, v in given.items() if v not in (None, [])}
        if "progress" in inspect.signature(workflow).parameters:
            given["progress"] = None if quiet else stack.enter_context(display.bars())
        if "executor" in given:
            given["executor"] = stack.enter_context(connect(given["executor"]))
        return workflow(**given)

    def describe(as_json: bool, **given: Any) -> None:
        found = call(given, ExitStack(), True)
        print(to_json(found), end="") if as_json else display.show_scan(found)

    def save(output: Path | None, no_report: bool, force: bool, quiet: bool, **given: Any) -> None:
        if output is not None:
            module.check_free(output, force, given) if name == "bids" else check_destination(
                output, force
            )
        with ExitStack() as stack:
            result = call(given, stack, quiet)
            if output is not None:
                result.save(output, report=not no_report, force=force)
        display.show_result(result.summary)
        if output is not None:
            report = None if no_report else result._folder(output) / "report.html"
            display.show_files(output, result._written, report)

    if name == "info":
        own.append(keyword("as_json", bool, False, option("--json", "Print JSON.")))
    else:
        folder = option("--output -o", "The folder for the results.", "DIR", "Output")
        own.append(keyword("output", Path, command.output, folder))
        own += [
            keyword(key, bool, False, option(*each, None, "Output"))
            for key, each in _SWITCHES.items()
        ]
    runner: Any = describe if name == "info" else save
    runner.__signature__ = inspect.Signature(own)
    runner.__annotations__ = {each.name: each.annotation for each in own}
    return runner
