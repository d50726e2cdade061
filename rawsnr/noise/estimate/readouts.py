"""Spokes and spiral arms, laid out so that they can be cut into tiles as rows of k-space are.

Noise is the same however they are ordered. Signal gathers in few cells only where neighbouring
rows are neighbours in k-space.
"""

import numpy as np

from rawsnr.scan.noncartesian import Trajectory

_TILE_ROWS, _TILES = 32, 5  # as `cells` cuts a frame
_MOST_READOUTS = 512
_SHORTEST_STRETCH, _LONGEST_STRETCH = 32, 192  # samples; tiles cover the longest without gaps
_FRAME_ROWS = 96  # the same for rows


def by_angle(trajectory: Trajectory, indices: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The order of the lines `indices` by their direction. Of very many, only some fans are taken.

    `kept` are the samples that count.
    """
    parts = np.array_split(indices, -(-len(indices) // _MOST_READOUTS))
    ends = np.concatenate([trajectory.of(part)[:, kept[[0, -1]]] for part in parts])
    order = np.argsort(np.angle((ends[:, 1] - ends[:, 0]) @ [1, 1j]), kind="stable")
    if len(order) <= _MOST_READOUTS:
        return order
    starts = np.linspace(0, len(order) - _TILE_ROWS, _TILES).round().astype(int)
    return order[(starts[:, None] + np.arange(_TILE_ROWS)).ravel()]


def are_few_and_long(n_readouts: int, n_samples: int) -> bool:
    return n_readouts < _TILE_ROWS and n_samples >= 2 * _LONGEST_STRETCH


def as_rows(samples: np.ndarray) -> list[np.ndarray]:
    """(readout, channel, sample) as frames of (row, channel, sample).

    A few long arms would give few tiles. They are cut into stretches, which become the rows in
    their order along the arm, so that each frame holds a ring of k-space.
    """
    n_readouts, n_channels, n_samples = samples.shape
    length = int(
        np.clip(n_readouts * n_samples // _FRAME_ROWS, _SHORTEST_STRETCH, _LONGEST_STRETCH)
    )
    count = n_samples // length
    length = n_samples // count
    stretches = samples[..., : count * length].reshape(n_readouts, n_channels, count, length)
    rows = stretches.transpose(2, 0, 1, 3).reshape(-1, n_channels, length)
    return np.array_split(rows, -(-len(rows) // _FRAME_ROWS))
