"""Volumes as text that the page can decode, with as many digits as its size allows."""

import base64
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from isal import isal_zlib


class Precision(NamedTuple):
    bits: int  # of the mantissa
    object_only: bool = False
    stride: int = 1  # within a slice

    @property
    def note(self) -> str:
        text = f"Values are rounded by at most {100 * 2.0 ** -(self.bits + 1):.1g}%."
        if self.object_only:
            text += " To keep this page small, air is left out"
            text += f", and only 1 in {self.stride} rows and columns is shown" * (self.stride > 1)
            text += "; the files are complete."
        return text


_LADDER = [
    *(Precision(bits) for bits in (15, 10, 7)),
    *(Precision(bits, True) for bits in (7, 5)),
    *(Precision(7, True, 2**power) for power in range(1, 8)),
]
_TRIAL_VALUES = 30_000


def pack(values: np.ndarray, bits: int) -> str:
    """Float32 cut to so many mantissa bits, as deflated byte planes of differences.

    The first axis runs fastest. `unpack` in viewer.js is the inverse.
    """
    raw = np.ascontiguousarray(values.T, "<f4").view("<u4").ravel()
    codes = (raw + np.uint32(1 << (22 - bits))) >> (23 - bits)
    # The offset keeps small steps of either sign within the lowest byte.
    steps = (np.diff(codes, prepend=np.uint32(0)) + np.uint32(128)) & np.uint32(2 ** (9 + bits) - 1)
    planes = steps.astype("<u4", copy=False).view(np.uint8).reshape(-1, 4).T[: (16 + bits) // 8]
    return base64.b64encode(isal_zlib.compress(planes.tobytes(), 1)).decode()


def pack_mask(mask: np.ndarray) -> str:
    """One bit for each voxel, deflated. The first axis runs fastest, from the lowest bit."""
    bits = np.packbits(mask.T.ravel(), bitorder="little")
    return base64.b64encode(isal_zlib.compress(bits.tobytes(), 1)).decode()


def pack_within(
    volumes: Sequence[np.ndarray], inside: Callable[[int], np.ndarray], budget: int
) -> tuple[list[str], Precision]:
    """The best precision that fits so many characters. `inside` gives a volume's object."""

    def packed(index: int, precision: Precision, step: int) -> str:
        part = np.s_[:: precision.stride, :: precision.stride, step // 2 :: step]
        values = volumes[index][part]
        if precision.object_only:
            values = np.where(inside(index)[part], values, np.float32("nan"))
        return pack(values, precision.bits)

    steps = [min(each.size // _TRIAL_VALUES + 1, -(-each.shape[2] // 4)) for each in volumes]
    for precision in _LADDER:
        trial = sum(step * len(packed(index, precision, step)) for index, step in enumerate(steps))
        if trial <= budget or precision is _LADDER[-1]:
            texts = [packed(index, precision, 1) for index in range(len(volumes))]
            if sum(map(len, texts)) <= budget:
                break
    return texts, precision
