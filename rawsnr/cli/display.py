"""What the terminal shows. Names are printed as text, never as markup."""

import shutil
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

from rawsnr.digits import number
from rawsnr.report.material import Summary
from rawsnr.report.tables import main_tables
from rawsnr.runtime.parallel import Progress


@contextmanager
def bars() -> Iterator[Progress | None]:
    """One progress bar per stage, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    stages: dict[str, progress.TaskID] = {}
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as shown:

        def update(stage: str, done: int, total: int) -> None:
            if stage not in stages:
                stages[stage] = shown.add_task(_plain(stage), total=total)
            elif not done:
                shown.reset(stages[stage])
            shown.update(stages[stage], completed=done, total=total)

        yield update


def _plain(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)


def _print_rows(rows: list[list[str]], indent: str = "") -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(indent + _plain("  ".join(map(str.ljust, row, widths)).rstrip()))


def show_warnings(warnings: list[str]) -> None:
    for warning in warnings:
        print(f"Warning: {_plain(warning)}", file=sys.stderr)


def _print_paragraph(text: str) -> None:
    """Broken between words on a terminal, and on one line for a script that searches it."""
    text = _plain(text)
    if sys.stdout.isatty():
        width = min(shutil.get_terminal_size().columns, 100)
        text = textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)
    print(text)


def show_result(summary: Summary) -> None:
    """The tables, and then the answer, which so stays in sight when they are long."""
    for table in main_tables(summary):
        print(_plain(table.title))
        _print_rows([table.columns, *table.rows], "  ")
        print("".join(f"  {_plain(note)}\n" for note in table.notes))
    for paragraph in summary["answer"]["text"]:
        _print_paragraph(paragraph)
        print()
    sys.stdout.flush()
    show_warnings(summary["warnings"])


def show_files(folder: Path, names: list[str], report: Path | None) -> None:
    """What was written into `folder`. The report comes last, as a path that can be opened."""
    others = [name for name in names if folder / name != report]
    _print_paragraph(f"Files in {folder}: {', '.join(others)}")
    if report:
        print(f"Report: {report}")


def show_scan(info: dict[str, Any]) -> None:
    kinds = ", ".join(f"{count} {kind.replace('_', ' ')}" for kind, count in info["lines"].items())
    rows = [[key.capitalize(), info[key]] for key in ("file", "format", "system", "protocol")]
    rows += [
        ["Channels", info["channels"]],
        ["Labels", " ".join(info["labels"])],
        ["Lines", kinds],
        ["Samples a line", info["samples"]],
        ["TR (ms)", info["tr_ms"]],
        ["Flip angle (°)", info["flip_angle"]],
    ]
    for series in info["series"]:
        rows += [[f"Series {series['series'] or ''}", _size(series)], ["", _sampling(series)]]
        if fit := series.get("multiband_fit"):
            groups = " ".join("+".join(map(str, group)) for group in fit["groups"])
            shift = Fraction(fit["shift"]).limit_denominator()
            rows += [
                ["Multiband", f"factor {fit['factor']}, shift {shift} of the field of view"],
                ["Groups", groups],
            ]
    noise = info["noise"]
    rows += [
        [
            "Noise",
            _noise(noise) if noise else "no noise lines; it is estimated from the image lines",
        ],
        ["Supported", "yes" if info["supported"] else f"no: {info['reason']}"],
    ]
    _print_rows([[name, number(value)] for name, value in rows if value not in (None, "")])
    show_warnings(info["warnings"])


def _size(series: dict[str, Any]) -> str:
    shape, voxel = ("×".join(map(number, series[key])) for key in ("shape", "voxel_mm"))
    counts = [f"{series[key]} {key}" for key in ("volumes", "averages") if series[key] > 1]
    return ", ".join([f"{shape} voxels of {voxel} mm", *(counts or ["1 volume"])])


def _sampling(series: dict[str, Any]) -> str:
    factor, references = series["acceleration"], series["reference_lines"]
    kind = series.get("trajectory", "EPI" if series["epi"] else "Cartesian")
    undersampling = series.get("edge_undersampling", 0)
    parts = {
        f"{'3D' if series['three_d'] else '2D'} {kind}": True,
        f"undersampled {undersampling:.1f}-fold at the edge": undersampling >= 1.05,
        "turning from volume to volume": series.get("trajectory_turns"),
        "ramp sampled": series["ramp_sampled"],
        "navigators": series["navigators"],
        f"R = {factor} with {references} reference lines": factor > 1,
        f"TE {number(series['te_ms'])} ms": series["te_ms"],
        f"dwell {number(series['dwell_us'])} µs": series["dwell_us"],
    }
    return ", ".join(text for text, applies in parts.items() if applies)


def _noise(noise: dict[str, Any]) -> str:
    return (
        f"{noise['lines']} lines of {noise['channels']} channels in {noise['source']}, dwell "
        f"{number(noise['dwell_us'])} µs ({noise['dwell_origin']})"
    )
