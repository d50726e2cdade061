"""Coarse magnitudes of a few slices, straight from the lines: folded, and with their ghost."""

import numpy as np

from rawsnr.sampling.frames import Frames
from rawsnr.sampling.noncartesian.coverage import Coverage
from rawsnr.sampling.plan import Plan
from rawsnr.scan.model import Scan

_SLICES = 5
_FINER = 4  # than the steps of k-space
_REACH, _PARTITION_REACH = 16, 4  # steps from the centre of k-space; they bound what is read


def thumbnails(scan: Scan, plan: Plan, volumes: np.ndarray) -> np.ndarray | None:
    """Coarse root-sum-of-squares images (volume, slice, y, x) of `volumes`, in any orientation.

    None if a sample is not finite, or if the volumes are sampled differently, since their aliasing
    and ghost then differ too.
    """
    if plan.coverage is not None and plan.coverage.turns:
        return None
    n_slices = 1 if plan.is_3d else _SLICES
    slice_indices = np.unique(
        ((np.arange(n_slices) + 0.5) * len(plan.excitations) / n_slices).astype(int)
    )
    distances = np.abs(plan.partitions)
    partitions = np.flatnonzero(distances <= max(_PARTITION_REACH, distances.min())).tolist()
    along_z = _fourier_matrix(plan.partitions[partitions], _PARTITION_REACH if plan.is_3d else 0)
    n_columns = plan.sweeps.axis.size
    along_x = _fourier_matrix(plan.sweeps.k * n_columns, min(_REACH, n_columns // 2))
    along_x *= plan.sweeps.width[..., None]
    images, patterns = [], set()
    for volume in volumes:
        slices, pattern = [], []
        for frames in (plan.excitations[index].frames for index in slice_indices):
            entries = [_central_lines(frames, volume, partition) for partition in partitions]
            pattern += [part[name].tobytes() for part in entries for name in ("row", "sweep")]
            with np.errstate(all="ignore"):  # damaged samples get their error later
                if plan.coverage is None:
                    planes = [_coarse_plane(scan, plan, part, along_x) for part in entries]
                else:
                    lines = (frames.lines_of(volume, partition) for partition in partitions)
                    planes = [_binned_plane(scan, plan.coverage, part) for part in lines]
                slices.append(np.linalg.norm(np.tensordot(along_z, planes, (0, 0)), axis=2))
        patterns.add(tuple(pattern))
        if len(patterns) > 1:
            return None
        images.append(np.concatenate(slices))
    return np.array(images, float) if np.isfinite(images).all() else None


def _central_lines(frames: Frames, volume: int, partition: int) -> np.ndarray:
    """The entries of one volume's and partition's lines within 16 rows of k-space's centre."""
    entries = frames.entries[slice(*frames.spans[volume, 0, partition])]
    distances = np.abs(entries["row"])
    return np.asarray(entries[distances <= max(_REACH, distances.min())])


def _coarse_plane(scan: Scan, plan: Plan, entries: np.ndarray, along_x: np.ndarray) -> np.ndarray:
    """Read the lines `entries` and transform them to coarse channel images (y, channel, x).

    `along_x` (sweep, sample, x) is the transform along the readout.
    """
    shape, first = (scan.n_channels, plan.sweeps.n_samples), plan.sweeps.first
    block = scan.store.fetch(entries["offset"], entries["corrected"], shape)
    lines = np.stack([block.line(index, *shape) for index in range(len(entries))])
    profiles = lines[..., first : first + along_x.shape[1]] @ along_x[entries["sweep"]]
    along_y = _fourier_matrix(entries["row"], min(_REACH, int(plan.phase_axis.period) // 2))
    return np.tensordot(along_y, profiles, (0, 0))


def _binned_plane(scan: Scan, coverage: Coverage, lines: np.ndarray) -> np.ndarray:
    """As `_coarse_plane`, for the scan's `lines` that follow a trajectory and form one frame.

    Each central sample moves to the nearest point of a fine grid, which is exact enough here.
    """
    from scipy.sparse import csr_array

    k, weights = coverage.samples(lines)
    reach = min(_REACH, int(np.abs(k).max()))
    is_central, steps = np.abs(k) <= reach, np.arange(-_FINER * reach, _FINER * reach + 1) / _FINER
    samples = np.hstack(
        [
            scan.read([line])[0][:, coverage.window][:, central]
            for line, central in zip(lines, is_central, strict=True)
        ]
    )
    x, y = (np.round(_FINER * (part[is_central] + reach)).astype(int) for part in (k.real, k.imag))
    places = y * len(steps) + x, np.arange(len(x))
    binned = csr_array((weights[is_central], places), (len(steps) ** 2, len(x))) @ samples.T
    waves = _fourier_matrix(steps, reach)
    return np.asarray(
        np.tensordot(waves, binned.reshape(len(steps), len(steps), -1), (0, 0)).mT @ waves
    )


def _fourier_matrix(k: np.ndarray, reach: int) -> np.ndarray:
    """The matrix (*k.shape, position) from samples at `k` to 2 * reach + 1 image positions.

    `k` is in cycles per field of view. A Hann taper ends at `reach`, so the image hardly rings.
    """
    positions = np.arange(-reach, reach + 1) / (2 * reach + 1)
    taper = np.cos(np.pi / 2 * (k / (reach + 1)).clip(-1, 1)) ** 2 if reach else np.ones(k.shape)
    waves = taper[..., None] * np.exp(2j * np.pi * k[..., None] * positions)
    return np.asarray(waves, np.complex64)
