"""Fetch one data set. A file appears only once its checksum is right."""

import hashlib
import tempfile
from pathlib import Path

import pooch

from data_fetch.catalogue import DataSet
from rawsnr.errors import RawSnrError, require

_TIMEOUT_S = 30


def is_intact(path: Path, checksum: str) -> bool:
    algorithm, _, expected = checksum.partition(":")
    # Git hashes a length prefix with the content, which pooch cannot do.
    prefix = f"blob {path.stat().st_size}\0".encode() if algorithm == "git" else b""
    digest = hashlib.new("sha1" if prefix else algorithm, prefix)
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: digest).hexdigest() == expected


def download(data_set: DataSet, folder: Path, force: bool) -> bool:
    """Whether the file had to be fetched."""
    target = folder / data_set.name
    try:
        if target.exists() and is_intact(target, data_set.checksum):
            return False
        require(
            force or not target.exists(),
            f"{target} exists with another checksum, and is kept. Add --force to replace it.",
        )
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".fetch-", dir=folder) as staging:
            partial = Path(staging, target.name)
            pooch.HTTPDownloader(timeout=_TIMEOUT_S)(data_set.url, str(partial), None)
            require(
                is_intact(partial, data_set.checksum),
                f"{data_set.url} did not give the published file: its checksum differs. Nothing "
                "was saved; try again later.",
            )
            partial.replace(target)
    except OSError as error:  # which includes every failure of the network
        raise RawSnrError(
            f"{data_set.url} cannot be saved as {target} ({error}). Check the connection and the "
            "folder, or download it by hand."
        ) from None
    return True
