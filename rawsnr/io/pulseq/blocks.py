"""A `.seq` file as its distinct blocks, which pypulseq reads, and the order that they play in."""

import io
import re
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.io.pulseq.finding import read_bytes

_MOST_SHAPE_SAMPLES = 10**7


@dataclass(frozen=True, eq=False)
class Blocks:
    distinct: list[Any]  # pypulseq's
    order: np.ndarray
    events: np.ndarray  # (distinct, 5): the ids of the RF, the three gradients and the ADC
    definitions: dict[str, Any]
    raster_s: float
    states_rf_use: bool


def read_blocks(path: Path) -> Blocks:
    """A run repeats a few hundred blocks up to a million times; pypulseq sees each once."""
    text = read_bytes(path).replace(b"\r\n", b"\n")
    before, found, rest = text.partition(b"[BLOCKS]")
    require(
        found and b"[VERSION]" in before, f"{path} is not a Pulseq sequence. Give the .seq file."
    )
    require(
        b"extension ROTATIONS" not in rest,
        f"{path} rotates its gradients, as for a radial or spiral trajectory. rawsnr reconstructs "
        "Cartesian and EPI scans.",
    )
    end = re.search(rb"\n[ \t]*[\n#\[]|\Z", rest)
    assert end is not None
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return _read(before, rest[: end.start()], rest[end.start() :])
    except Exception as error:  # pypulseq raises whatever a damaged line leads to
        raise RawSnrError(
            f"{path}: pypulseq cannot read this sequence ({error!s:.200}). Give the file that the "
            "scanner played, or upgrade pypulseq."
        ) from None


def _read(before: bytes, listing: bytes, after: bytes) -> Blocks:
    from pypulseq import Sequence

    sizes = [float(size) for size in re.findall(rb"num_samples[ \t]+(\S+)", after)]
    if max(sizes, default=0) > _MOST_SHAPE_SAMPLES:
        raise ValueError("a shape is too long")
    _require_no_loop(after)
    table = np.loadtxt(io.BytesIO(listing), np.int64, ndmin=2)[:, 1:]
    key = table @ np.random.default_rng(0).integers(1, 2**62, table.shape[1])
    _, first, order = np.unique(key, return_index=True, return_inverse=True)
    # In playing order, since older files leave a gradient's first value to the block before.
    rank = np.argsort(np.argsort(first))
    rows = table[np.sort(first)]
    listed = "".join(f"{n} {' '.join(map(str, row))}\n" for n, row in enumerate(rows.tolist(), 1))
    sequence = Sequence()
    with tempfile.TemporaryDirectory(prefix="rawsnr-") as folder:
        short = Path(folder, "distinct.seq")
        # Without a blank line at its end, pypulseq reads a last shape for ever.
        text = before + b"[BLOCKS]\n" + listed.encode() + after + b"\n\n"
        short.write_bytes(text.decode("ascii", "ignore").encode())
        sequence.read(str(short), detect_rf_use=False, remove_duplicates=False)
    distinct = [sequence.get_block(number) for number in range(1, len(rows) + 1)]
    uses = {getattr(block.rf, "use", "undefined") for block in distinct if block.rf is not None}
    return Blocks(
        distinct,
        rank[order],
        rows[:, 1:6],
        sequence.definitions,
        float(sequence.grad_raster_time),
        "excitation" in uses,
    )


def _require_no_loop(text: bytes) -> None:
    """pypulseq follows a block's list of extensions for ever if it leads back to itself."""
    listing = text.partition(b"[EXTENSIONS]\n")[2].partition(b"\n\n")[0]
    rows = [line.split() for line in listing.split(b"\n")]
    following = {float(row[0]): float(row[3]) for row in rows if len(row) > 3 and row[0] != b"#"}
    for entry in following:
        for _ in range(1000):
            if not (entry := following.get(entry, 0)):
                break
        else:
            raise ValueError("its extensions form a loop")
