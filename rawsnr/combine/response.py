"""How much of a response survives when the weights are fitted to the run that holds it.

Fixed weights pass a change along S whole. Fitted ones take the response for noise, and cancel part
of it. So a probe is added to the channel images, and the weights are fitted again.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rawsnr.combine.combiner import Combiner
from rawsnr.combine.methods import Make
from rawsnr.recon.slices import Slice
from rawsnr.recon.steps import Unfolding
from rawsnr.stats.design import Design
from rawsnr.stats.slice_statistics import SliceData

DEFAULT_PERCENT = 2.0
BLOCK_VOLUMES = 10
NOTABLE_KEPT = 0.95  # below this, the loss is pointed out
_LEAST_DETECTABLE = 1e-3  # of the probe's variance, once the trend and confounds are taken out


@dataclass(frozen=True, eq=False)
class Probe:
    """An artificial response."""

    change: np.ndarray  # (kept volume,): as a fraction of the signal, with a mean of zero

    @classmethod
    def along(cls, course: np.ndarray, percent: float) -> "Probe":
        """With the shape of a (kept volume,) course, and `percent` from its lowest to its peak."""
        return cls((course - course.mean()) / (np.ptp(course) or 1) * percent / 100)

    @classmethod
    def in_blocks(cls, design: Design, percent: float) -> "Probe":
        """Off for ten volumes, then on for ten, and so on."""
        return cls.along((np.arange(design.n_volumes) // BLOCK_VOLUMES % 2).astype(float), percent)

    def estimator(self, design: Design) -> np.ndarray | None:
        """(kept volume,) factors that sum a series to the least-squares size of the probe in it.

        None if the design's trend and confounds explain the probe.
        """
        residual = self.change - design.basis @ (design.basis.T @ self.change)
        power = residual @ residual
        return residual / power if power > _LEAST_DETECTABLE * (self.change @ self.change) else None


@dataclass(frozen=True, eq=False)
class _ProbedSlice:
    """An open slice whose channel images hold the probe. All else is that of the slice."""

    source: Slice
    signal: np.ndarray  # (voxel, channel)
    direction: np.ndarray  # (voxel, channel): of the probe
    change_by_volume: dict[int, float]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.source, name)

    def with_probe(self, number: int, image: np.ndarray) -> np.ndarray:
        turn = np.exp(1j * np.angle(np.vdot(self.signal, image)))  # the volume's global phase
        return image + np.complex64(self.change_by_volume[number] * turn) * self.direction

    def volumes(self, numbers: np.ndarray) -> Iterator[np.ndarray]:
        return map(self.with_probe, numbers, self.source.volumes(numbers))


def response_kept(
    source: Slice,
    design: Design,
    index: int,
    signal: np.ndarray,
    combiners: dict[str, Combiner],
    makers: dict[str, Make],
    voxels: np.ndarray,
    probe: Probe,
) -> dict[str, np.ndarray]:
    """For each method, the (voxel,) share of the probe that a linear model finds afterwards.

    `source` is open, and `signal` is its (voxel, channel) mean. `combiners` were made by `makers`
    without the probe. What the model finds with them is chance, or the run's own activation, and
    is taken off. All voxels get the probe at once, so that a fit which pools neighbours cannot
    dilute it.
    """
    estimator = probe.estimator(design)
    if estimator is None:
        return {name: np.full(source.n_voxels, np.nan) for name in makers}
    signal, numbers = signal.astype(np.complex64), design.volumes.tolist()
    change_by_volume = dict(zip(numbers, probe.change, strict=True))
    probed_slice = _ProbedSlice(source, signal, _own_signal(source, signal), change_by_volume)
    data = SliceData(probed_slice, design, index)
    refitted = {name: make(data, voxels) for name, make in makers.items()}
    del data
    # Without and with the probe: its size, and the mean.
    sizes, means = ({name: np.zeros((2, source.n_voxels)) for name in makers} for _ in range(2))
    for number, factor, image in zip(numbers, estimator, source.volumes(numbers), strict=True):
        probed = probed_slice.with_probe(number, image)
        for name in makers:
            values = np.array([combiners[name].apply(image), refitted[name].apply(probed)], float)
            sizes[name] += factor * values
            means[name] += values / len(numbers)
    with np.errstate(invalid="ignore", divide="ignore"):
        return {name: np.diff(sizes[name] / means[name], axis=0)[0] for name in makers}


def _own_signal(source: Slice, signal: np.ndarray) -> np.ndarray:
    """The part of each voxel's (voxel, channel) signal that comes from the voxel itself.

    An unfolded image also holds a little of the voxels that alias. They do not respond with it,
    so the voxel's signal is folded alone, and unfolded again.
    """
    if source.unfolder is None:
        return signal
    unfolding = next(step for step in source.steps if isinstance(step, Unfolding))
    n_rows = np.array([len(rows) for rows in source.acquired_rows])  # of each polarity
    shares = source.unfolder.place.turns.conj().T * n_rows / (n_rows.sum() * source.acceleration)
    folded = shares[:, None, :, None].astype(np.complex64) * signal.reshape(*source.shape, 1, -1)
    return unfolding.matrices.times(folded.reshape(1, len(signal), -1))[0].astype(folded.dtype)
