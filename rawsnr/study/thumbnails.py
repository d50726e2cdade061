"""Coarse magnitudes of a few slices, straight from the lines: folded, and with their ghost."""

import numpy as np

from rawsnr.sampling.frames import Frames
from rawsnr.sampling.plan import Plan
from rawsnr.scan.model import Scan

_SLICES = 5
_REACH, _PARTITION_REACH = 16, 4  # steps from the centre of k-space; they bound what is read


def thumbnails(scan: Scan, plan: Plan, volumes: np.ndarray) -> np.ndarray | None:
    """(volume, slice, y, x) root sums of squares, in no particular orientation.

    None if the volumes are sampled differently, since their aliasing and ghost then differ too.
    """
    count = 1 if plan.is_3d else _SLICES
    places = np.unique(((np.arange(count) + 0.5) * len(plan.excitations) / count).astype(int))
    distances = np.abs(plan.partitions)
    partitions = np.flatnonzero(distances <= max(_PARTITION_REACH, distances.min())).tolist()
    along_z = _waves(plan.partitions[partitions], _PARTITION_REACH if plan.is_3d else 0)
    n_columns = plan.sweeps.axis.size
    along_x = _waves(plan.sweeps.k * n_columns, min(_REACH, n_columns // 2))
    along_x *= plan.sweeps.width[..., None]
    images, patterns = [], set()
    for volume in volumes:
        slices, pattern = [], []
        for frames in (plan.excitations[place].frames for place in places):
            entries = [_central(frames, volume, partition) for partition in partitions]
            pattern += [part[name].tobytes() for part in entries for name in ("row", "sweep")]
            with np.errstate(all="ignore"):  # damaged samples get their error later
                planes = np.array([_plane(scan, plan, part, along_x) for part in entries])
                slices.append(np.linalg.norm(np.tensordot(along_z, planes, (0, 0)), axis=2))
        patterns.add(tuple(pattern))
        if len(patterns) > 1:
            return None
        images.append(np.concatenate(slices))
    return np.array(images, float) if np.isfinite(images).all() else None


def _central(frames: Frames, volume: int, partition: int) -> np.ndarray:
    entries = frames.entries[slice(*frames.spans[volume, 0, partition])]
    distances = np.abs(entries["row"])
    return np.asarray(entries[distances <= max(_REACH, distances.min())])


def _plane(scan: Scan, plan: Plan, entries: np.ndarray, along_x: np.ndarray) -> np.ndarray:
    """(y, channel, x) of one frame's lines. `along_x` is (sweep, sample, x)."""
    shape, first = (scan.n_channels, plan.sweeps.n_samples), plan.sweeps.first
    block = scan.store.fetch(entries["offset"], entries["corrected"], shape)
    lines = np.stack([block.line(index, *shape) for index in range(len(entries))])
    profiles = lines[..., first : first + along_x.shape[1]] @ along_x[entries["sweep"]]
    along_y = _waves(entries["row"], min(_REACH, int(plan.phase_axis.period) // 2))
    return np.tensordot(along_y, profiles, (0, 0))


def _waves(k: np.ndarray, reach: int) -> np.ndarray:
    """(..., position) Fourier sums over one field of view, tapered so that they hardly ring."""
    positions = np.arange(-reach, reach + 1) / (2 * reach + 1)
    taper = np.cos(np.pi / 2 * (k / (reach + 1)).clip(-1, 1)) ** 2 if reach else np.ones(k.shape)
    waves = taper[..., None] * np.exp(2j * np.pi * k[..., None] * positions)
    return np.asarray(waves, np.complex64)
