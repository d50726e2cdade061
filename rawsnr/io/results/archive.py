"""The `.npz` files that users keep: noise and weights. They never hold pickles."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from rawsnr.errors import RawSnrError
from rawsnr.io.detect import PathLike, reading

MAX_EXPANSION = 100
_ALWAYS_ALLOWED_BYTES = 2**28


def read_archive(path: PathLike, what: str, newest: int, keys: set[str]) -> dict[str, np.ndarray]:
    """The arrays of an `.npz` file that rawsnr wrote, by name.

    The file must hold `keys` and a format number of at most `newest`. `what` names the expected
    kind of file in the error, such as "a noise file".
    """
    path = Path(path)
    try:
        with reading(path), path.open("rb") as file:
            unpacked_bytes = sum(entry.file_size for entry in zipfile.ZipFile(file).infolist())
            if unpacked_bytes > max(_ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * path.stat().st_size):
                raise ValueError(f"it would unpack to {unpacked_bytes} bytes")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
        format_number = int(arrays.get("format", 0))
        if format_number <= newest and (missing := (keys | {"format"}) - set(arrays)):
            raise ValueError(f"it lacks {', '.join(sorted(missing))}")
    except RawSnrError:
        raise
    except (ValueError, TypeError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        reason = "it holds pickled objects" if "pickle" in str(error) else error
        raise RawSnrError(
            f"{path} is not {what} that rawsnr wrote ({reason}). Write it again with rawsnr."
        ) from None
    if format_number > newest:
        raise RawSnrError(
            f"{path} has format {format_number}, and this release reads up to {newest}. "
            "Upgrade rawsnr."
        )
    return arrays
