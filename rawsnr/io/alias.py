"""A file that is spoken of by another name."""

import os
from dataclasses import dataclass


@dataclass(frozen=True)
class Alias(os.PathLike[str]):
    """Opens as `path`, and reads as `name` wherever it is put into text."""

    name: str
    path: str

    def __fspath__(self) -> str:
        return self.path

    def __str__(self) -> str:
        return self.name
