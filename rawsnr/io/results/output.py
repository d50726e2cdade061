"""Outputs appear whole or not at all, and a failure destroys no earlier result."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rawsnr.errors import RawSnrError, require

SUMMARY = "summary.json"
Writer = Callable[[Path], object]


@contextmanager
def _staging(target: Path, near: Path) -> Iterator[Path]:
    """Yield a hidden temporary folder inside `near`, for files on their way to `target`.

    It is on the target's file system, so that moving out of it is atomic. An `OSError` in the block
    becomes a `RawSnrError` about `target`.
    """
    try:
        folder = Path(tempfile.mkdtemp(prefix=".rawsnr-", dir=near))
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)
    except OSError as error:
        raise RawSnrError(
            f"{target} cannot be written ({error.strerror or error}). Nothing there was changed; "
            "choose a writable place with enough room."
        ) from None


def _nearest_existing(path: Path) -> Path:
    """`path` if it exists, or else the closest folder above it that does."""
    path = path.absolute()
    return next(folder for folder in (path, *path.parents) if os.path.lexists(folder))


@contextmanager
def whole_file(path: Path, force: bool) -> Iterator[Path]:
    """A path to write to, which becomes `path` if the block ends without error."""
    require(force or not path.exists(), f"{path} exists. Pass force=True to replace it.")
    with _staging(path, _nearest_existing(path.parent)) as folder:
        yield folder / path.name
        path.parent.mkdir(parents=True, exist_ok=True)
        (folder / path.name).replace(path)


def check_destination(directory: Path, force: bool, names: Collection[str] = (SUMMARY,)) -> None:
    """Refuse a folder that cannot be written, or that holds any of `names` without `force`.

    Call it before long work, so that the work is not lost.
    """
    with _staging(directory, _nearest_existing(directory)):
        existing = [name for name in names if os.path.lexists(directory / name)]
        require(
            force or not existing,
            f"{directory} holds earlier results ({', '.join(existing[:3])}). Add --force to "
            "replace them, or choose another folder.",
        )
        for name in existing:
            require(not (directory / name).is_dir(), f"{directory / name} is a folder. Move it.")


def write_results(
    directory: Path, writers: dict[str, Writer], command: str, inputs: Collection[str], force: bool
) -> None:
    """Write a command's files into `directory`: all of them, or on failure none.

    `writers` maps each file name to a function that writes it to a given path. Files left by an
    earlier run of `command` are removed, and none of the `inputs` is ever replaced.
    """
    check_destination(directory, force, writers)
    protected = {Path(name).resolve() for name in inputs}
    for name in writers:
        require(
            (directory / name).resolve() not in protected,
            f"{directory / name} is an input, and would be replaced. Choose another folder.",
        )
    with _staging(directory, _nearest_existing(directory)) as folder:
        new, old = folder / "new", folder / "old"
        new.mkdir()
        old.mkdir()
        for name, write in writers.items():
            write(new / name)
        if not directory.exists():
            directory.parent.mkdir(parents=True, exist_ok=True)
            new.rename(directory)
            return
        stale = [
            name
            for name in _earlier_files(directory, command)
            if (directory / name).resolve() not in protected
        ]
        moves = [
            (directory / name, old / name) for name in dict.fromkeys([SUMMARY, *writers, *stale])
        ]
        moves = [move for move in moves if os.path.lexists(move[0])]
        _move_all(moves + [(new / name, directory / name) for name in writers])


def write_tree(
    directory: Path, writers: dict[str, Writer], replaced: Collection[Path], inputs: Collection[str]
) -> None:
    """Add files at any depth to `directory` and delete `replaced`: all of that, or nothing.

    `writers` maps each relative path to a function that writes it. `inputs` are never replaced.
    """
    for path in set(map(Path.resolve, replaced)) & {Path(name).resolve() for name in inputs}:
        raise RawSnrError(f"{path} is an input, and would be replaced. Choose another folder.")
    with _staging(directory, _nearest_existing(directory)) as folder:
        moves = [(path, folder / f"old-{index}") for index, path in enumerate(replaced)]
        for index, (name, write) in enumerate(writers.items()):
            write(staged := folder / f"{index}-{Path(name).name}")
            moves.append((staged, directory / name))
        for name in writers:
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
        _move_all(moves)


def _earlier_files(directory: Path, command: str) -> list[str]:
    """Names of the files in `directory` that would pass for current after `command` writes there.

    These are all that the same command listed in its summary, or another command's report.
    """
    with suppress(OSError, ValueError, TypeError, KeyError):
        summary = json.loads((directory / SUMMARY).read_text("utf-8"))
        names = summary["files"] if summary["command"] == command else ["report.html"]
        return [name for name in names if Path(name).name == name and (directory / name).is_file()]
    return []


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Rename each (source, target) in turn. If one fails, undo those done so far."""
    try:
        for source, target in moves:
            source.rename(target)
    except BaseException:
        for source, target in reversed(moves):
            if not os.path.lexists(source) and os.path.lexists(target):
                target.rename(source)
        raise
