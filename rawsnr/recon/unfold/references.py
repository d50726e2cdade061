"""Calibration data as one block of k-space, however the scanner acquired it."""

from dataclasses import dataclass

import numpy as np

from rawsnr.recon.epi.ghost_fit import Lines, fit_ghost, spread_columns
from rawsnr.recon.epi.image_ghost import without_ghost
from rawsnr.recon.fourier.images import FourierImages

_INTERLEAVED_REACH, _INTERLEAVED_PARTITIONS = 16, 24
_FLOOR = 1e-4  # of the brightest power: ghosts under 1% still pull


@dataclass(frozen=True, eq=False)
class Reference:
    images: FourierImages
    trains: np.ndarray | None = None  # of segmented EPI: each row's train, and its place in it
    volumes: np.ndarray | None = None  # of a run whose volumes take turns to cover k-space
    reach: float = np.inf
    fits_ghost: bool = False  # also take out the ghost that the straight line leaves

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows, and the lines as (partition, row, x, channel)."""
        if self.volumes is not None:
            return _run_mean(self.images, self.volumes)
        images = without_ghost(self.images, 0)
        parts = images.hybrid(0, self.reach, range(images.frames.spans.shape[2]))
        rows, hybrid = parts[0][0], np.array([lines for _, lines in parts])
        if self.trains is not None:
            hybrid = _aligned(hybrid[0], self.trains)[None]
        is_whole_slice = len(hybrid) == 1 and len(rows) == len(images.signs(0)) == np.ptp(rows) + 1
        if self.fits_ghost and images.frames.is_epi and is_whole_slice:
            lines = Lines(hybrid[0], rows, images.signs(0), images.readout.sign)
            if phase := fit_ghost(lines, spread_columns(images.shape[0])):
                hybrid = lines.corrected(phase).astype(hybrid.dtype)[None]
        return rows, hybrid


def _aligned(hybrid: np.ndarray, trains: np.ndarray) -> np.ndarray:
    """Each train turned, in phase and rate, so that the image has the least ghost.

    Navigators cannot tell the time that passes before the train, and there may be none.
    """
    n_rows, size = len(hybrid), 2 * len(hybrid)
    lines = hybrid * np.hanning(n_rows + 2)[1:-1, None, None] / (np.abs(hybrid).max() or 1)
    products = np.einsum("rxc,sxc->xrs", lines.conj(), lines, optimize=True)
    apart = np.subtract.outer(np.arange(n_rows), np.arange(n_rows)) % size
    member = trains[:, :1] == np.arange(1, trains[:, 0].max() + 1)
    time = (trains[:, 1] - trains[:, 1].mean()) / np.ptp(trains[:, 1])
    basis, angles = np.c_[member, member * time[:, None]], np.zeros(n_rows)
    for floor in np.geomspace(1e-2, _FLOOR, 12):
        power = np.sum(
            np.abs(np.fft.fft(lines * np.exp(1j * angles)[:, None, None], size, 0)) ** 2, axis=2
        )
        weights = np.fft.ifft(1 / (power + floor * power.max() + 1e-30), axis=0)
        form = np.einsum("xrs,rsx->rs", products, weights[apart]) * np.exp(
            -1j * np.subtract.outer(angles, angles)
        )
        curvature = basis.T @ (form.real - np.diag(form.real.sum(axis=1))) @ basis
        values, vectors = np.linalg.eigh(curvature)
        step = vectors @ (
            vectors.T
            @ (basis.T @ form.imag.sum(axis=1))
            / np.abs(values).clip(1e-3 * np.abs(values).max() + 1e-30)
        )
        angles -= (basis @ step).clip(-0.5, 0.5)
    return hybrid * np.exp(1j * angles)[:, None, None]


def _run_mean(images: FourierImages, volumes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """TGRAPPA (Breuer 2005, doi:10.1002/mrm.20430). A whole run's mean shares no volume's noise."""
    count = images.frames.spans.shape[2]
    partitions = range(max(0, count - _INTERLEAVED_PARTITIONS) // 2, count)[
        :_INTERLEAVED_PARTITIONS
    ]
    firsts: dict[bytes, np.ndarray] = {}
    sums: dict[bytes, np.ndarray] = {}
    angles: dict[bytes, list[tuple[int, float]]] = {}
    places = {}
    for volume in volumes.tolist():
        parts = images.hybrid(volume, _INTERLEAVED_REACH, partitions)
        lines = np.concatenate([each for _, each in parts]).astype(complex)
        key = b"".join(rows.tobytes() for rows, _ in parts)
        places[key] = np.concatenate(
            [np.c_[0 * rows + z, rows] for z, (rows, _) in enumerate(parts)]
        )
        angle = float(np.angle(np.vdot(firsts.setdefault(key, lines), lines)))
        sums[key] = sums.get(key, 0) + lines * np.exp(-1j * angle)
        angles.setdefault(key, []).append((volume, angle))
    # The phase drifts, so each turn's first volume had its own; the first turn's course tells it.
    times, course = np.transpose(next(iter(angles.values())))
    seen = np.concatenate([each[:, 1] for each in places.values()])
    low, high = int(seen.min()), int(seen.max())
    total = np.zeros((len(partitions), high - low + 1, *lines.shape[1:]), complex)
    counts = np.zeros(total.shape[:2])
    for key, (z, rows) in ((key, each.T) for key, each in places.items()):
        own_times, own = np.transpose(angles[key])
        inside = own_times <= max(times[-1], own_times[0])
        offset = np.sum(np.exp(1j * (np.interp(own_times, times, np.unwrap(course)) - own))[inside])
        total[z, rows - low] += sums[key] * np.exp(-1j * np.angle(offset))
        counts[z, rows - low] += len(own)
    return np.arange(low, high + 1), total / counts.clip(1)[..., None, None]
