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
from rawsnr.io.pulseq.extensions import UNDERSTOOD, Extensions, split_extensions
from rawsnr.io.pulseq.finding import read_bytes

_MOST_SHAPE_SAMPLES = 10**7


@dataclass(frozen=True, eq=False)
class Blocks:
    distinct: list[Any]  # pypulseq's, without their extensions
    order: np.ndarray  # for each block of the file, its place among the distinct ones
    events: np.ndarray  # (distinct, 5): the ids of the RF, the three gradients and the ADC
    definitions: dict[str, Any]
    raster_s: float
    extensions: Extensions


def read_blocks(path: Path) -> Blocks:
    """A run repeats a few hundred blocks up to a million times; pypulseq sees each once."""
    text = read_bytes(path).replace(b"\r\n", b"\n")
    before, found, rest = text.partition(b"[BLOCKS]")
    require(
        found and b"[VERSION]" in before, f"{path} is not a Pulseq sequence. Give the .seq file."
    )
    stated = re.search(rb"^RequiredExtensions[ \t]+(.*)", before, re.MULTILINE)
    unknown = set(stated[1].decode("ascii", "replace").split()) - UNDERSTOOD if stated else set()
    require(
        not unknown,
        f"{path} requires the extension {', '.join(sorted(unknown))}, which rawsnr does not know, "
        "so its samples cannot be placed. Write the sequence without it.",
    )
    end = re.search(rb"\n[ \t]*[\n#\[]|\Z", rest)
    assert end is not None
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return _read(before, rest[: end.start()], rest[end.start() :])
    except Exception as error:  # pypulseq raises whatever a damaged line leads to
        raise RawSnrError(
            f"{path}: rawsnr cannot read this sequence ({error!s:.200}). Give the file that the "
            "scanner played."
        ) from None


def _read(before: bytes, listing: bytes, after: bytes) -> Blocks:
    from pypulseq import Sequence

    sizes = [float(size) for size in re.findall(rb"num_samples[ \t]+(\S+)", after)]
    if max(sizes, default=0) > _MOST_SHAPE_SAMPLES:
        raise ValueError("a shape is too long")
    table = np.loadtxt(io.BytesIO(listing), np.int64, ndmin=2)[:, 1:]
    if table.min() < 0:  # pypulseq would take such an event for none
        block = np.argmin(table.min(axis=1)) + 1
        raise ValueError(f"block {block} has a negative duration or event number")
    list_ids = table[:, 6:].sum(axis=1)  # format 1.2 has no such column
    after, extensions = split_extensions(after + b"\n", list_ids)
    table[:, 6:] = 0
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
    for number, block in enumerate(distinct, 1):
        # Before format 1.4, a block that pypulseq has cached lasts only as long as its delay.
        block.block_duration = sequence.block_durations[number]
    raster_s = float(sequence.grad_raster_time)
    return Blocks(distinct, rank[order], rows[:, 1:6], sequence.definitions, raster_s, extensions)
