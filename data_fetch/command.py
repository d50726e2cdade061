"""The command line. Without a choice of files it only lists them."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from data_fetch.catalogue import DataSet, read_catalogue
from data_fetch.download import download
from rawsnr.errors import RawSnrError

_GENERATED = "shepp_logan_8ch.h5"
_GENERATOR = "ismrmrd_generate_cartesian_shepp_logan -m 64 -c 8 -r 6 -C -o"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m data_fetch", description="List or download public raw scanner data."
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="files to download")
    parser.add_argument("--tests", action="store_true", help="the files that the tests read")
    parser.add_argument("--all", action="store_true", help="every file")
    parser.add_argument("--list", action="store_true", help="describe, but do not download")
    parser.add_argument("--force", action="store_true", help="replace files that differ")
    parser.add_argument(
        "--to",
        metavar="DIR",
        default=os.environ.get("RAWSNR_DATA"),
        help="the folder to fill (default: $RAWSNR_DATA)",
    )
    return parser


def _describe(data_set: DataSet) -> None:
    print(f"{data_set.name}: {data_set.content}{' (read by the tests)' * data_set.tests}")
    print(f"  From {data_set.credit}. Licence: {data_set.licence}.\n  {data_set.url}")


def main(arguments: Sequence[str] | None = None, catalogue: list[DataSet] | None = None) -> int:
    parser = _parser()
    given, catalogue = parser.parse_args(arguments), catalogue or read_catalogue()
    if unknown := set(given.names) - {each.name for each in catalogue}:
        parser.error(f"there is no data set {min(unknown)}; --list shows them")
    chosen = [e for e in catalogue if given.all or e.name in given.names or e.tests & given.tests]
    if given.list or not chosen:
        for data_set in chosen or catalogue:
            _describe(data_set)
        print("To download, give names, --tests or --all, without --list.")
        return 0
    if not given.to:
        parser.error("set RAWSNR_DATA to the folder for the data, or give --to DIR")
    folder, status = Path(given.to), 0
    for data_set in chosen:
        _describe(data_set)
        try:
            state = "Downloaded" if download(data_set, folder, given.force) else "Already there"
            print(f"  {state}, and its checksum is right.")
        except RawSnrError as error:
            print(f"Error: {error}", file=sys.stderr)
            status = 2
    if given.tests and not (folder / _GENERATED).exists():
        print(f"The tests also read a file from the ISMRMRD tools:\n  {_GENERATOR} {_GENERATED}")
    return status
