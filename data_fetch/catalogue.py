"""The public data sets."""

import tomllib
from dataclasses import dataclass
from importlib.resources import files


@dataclass(frozen=True)
class DataSet:
    name: str
    content: str
    credit: str
    licence: str
    url: str
    checksum: str  # sha256, md5 or git (a blob's SHA-1), a colon, and the digest
    tests: bool


def read_catalogue() -> list[DataSet]:
    entries = tomllib.loads(files("data_fetch").joinpath("catalogue.toml").read_text("utf-8"))
    return [DataSet(name, **entry) for name, entry in entries.items()]
