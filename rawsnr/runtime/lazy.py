"""Public names that load on first use, so that `rawsnr --help` and `info` start quickly."""

import re
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any


def lazy_attributes(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`, for what it imports under `TYPE_CHECKING`."""
    found = re.findall(
        r"(?m)^    from (\S+) import (.+)",
        Path(str(sys.modules[package].__file__)).read_text("utf-8"),
    )
    homes = {name: module for module, names in found for name in names.split(", ")}

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(homes[name]), name)

    return load, lambda: sorted({*homes, *vars(import_module(package))})
