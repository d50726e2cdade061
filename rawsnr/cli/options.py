"""The options that commands share, by the name of their keyword argument."""

from collections.abc import Callable
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from rawsnr.errors import RawSnrError, require

Item = TypeVar("Item")


def option(flag: str, help: str, metavar: str | None = None, panel: str | None = None) -> Any:
    metavar = metavar or " "  # else a switch is shown as if it took a value
    return typer.Option(*flag.split(), help=help, metavar=metavar, rich_help_panel=panel)


def argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help, show_default=False)


# Name: flag, type, default, value's name and help.
_PANELS: dict[str, dict[str, tuple[str, Any, Any, str | None, str]]] = {
    "Noise": {
        "noise": (
            "--noise",
            str | None,
            None,
            "FILE",
            "A no-RF run, a raw file with noise lines, a noise.npz or a covariance matrix; for "
            "NIfTI runs, a no-RF NIfTI. Default: the file's own noise.",
        ),
        "noise_dwell": (
            "--noise-dwell",
            float | None,
            None,
            "US",
            "The noise samples' dwell time in µs, if the assumed one is wrong.",
        ),
        "noise_bandwidth": (
            "--noise-bandwidth",
            float | None,
            None,
            "B",
            "The relative noise bandwidth, such as 0.79. Default: measured.",
        ),
        "channels": ("--channels", int | None, None, "N", "The channel count of NIfTI runs."),
    },
    "Analysis": {
        "combine": (
            "--combine",
            str,
            "rss",
            "M",
            "rss, whitened-rss, birdcage, optimal, channel:K (from 0), tsnr-optimal, starc, or a "
            "weights file.",
        ),
        "discard": (
            "--discard",
            int | None,
            None,
            "N",
            "Leading volumes to drop. Default: none, but statistics leave out those before the "
            "steady state.",
        ),
        "detrend": ("--detrend", int, 2, "D", "The degree of the polynomial removed over time."),
        "confounds": (
            "--confounds",
            list[str] | None,
            None,
            "FILE",
            "Nuisance regressors (FSL, SPM or fMRIPrep); once for each run.",
        ),
        "realign": (
            "--realign",
            bool,
            False,
            None,
            "Realign all runs to the first kept volume of the brightest.",
        ),
        "masks": (
            "--mask",
            list[str] | None,
            None,
            "[NAME=]FILE",
            "A mask, label image or probability map; repeatable. Default: the object.",
        ),
        "mask_threshold": ("--mask-threshold", float, 0.3, "P", "Where probability maps are cut."),
    },
    "Reading": {
        "measurement": (
            "--measurement",
            str | None,
            None,
            "N",
            "Which measurement or HDF5 group. Default: the last with images.",
        ),
        "seq": (
            "--seq",
            list[str] | None,
            None,
            "FILE",
            "The Pulseq sequence; repeatable. Default: the .seq beside the scan whose hash "
            "matches.",
        ),
        "ghost_reference": (
            "--ghost-reference",
            str | None,
            None,
            "FILE",
            "An EPI scan without phase encoding, to correct ghosts with.",
        ),
        "series": ("--series", str | None, None, "NAME", "One of several series, such as echo-2."),
        "averages": (
            "--averages",
            str,
            "auto",
            "HOW",
            "mean or volumes. auto takes those of single-repetition EPI as volumes.",
        ),
        "repeats": (
            "--repeats",
            str | None,
            None,
            "WHAT",
            "What lines with equal counters are: echoes or volumes.",
        ),
        "calibration": (
            "--calibration",
            str | None,
            None,
            "RUN",
            "The run whose GRAPPA kernel to use.",
        ),
    },
    "Running": {
        "jobs": ("--jobs -j", int | None, None, "N", "Threads. Default: the usable cores."),
        "executor": (
            "--scheduler",
            str | None,
            None,
            "ADDRESS",
            "A Dask scheduler to run the slices on.",
        ),
    },
    "Output": {
        "output": ("--output -o", Path, Parameter.empty, "DIR", "The folder for the results."),
        "no_report": ("--no-report", bool, False, None, "Skip report.html."),
        "force": ("--force", bool, False, None, "Replace earlier results."),
        "quiet": ("--quiet -q", bool, False, None, "Show no progress bars."),
    },
}
SHARED = {
    name: Parameter(
        name,
        Parameter.KEYWORD_ONLY,
        default=default,
        annotation=Annotated[kind, option(flag, help, metavar, panel)],
    )
    for panel, entries in _PANELS.items()
    for name, (flag, kind, default, metavar, help) in entries.items()
}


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


def numbers(text: str, kind: Callable[[str], Item], flag: str, example: str) -> list[Item]:
    try:
        return [kind(part) for part in text.replace("x", ",").split(",")]
    except ValueError:
        raise RawSnrError(f"{flag} cannot be {text!r}. Write it as in {example}.") from None
