"""Judge weights on volumes that they were not fitted to."""

from dataclasses import dataclass

import numpy as np

from rawsnr.combine.combiner import Combiner
from rawsnr.combine.methods import Make
from rawsnr.recon.slices import Slice
from rawsnr.stats.design import Design
from rawsnr.stats.slice_statistics import SliceData
from rawsnr.stats.temporal import TemporalMoments

FOLDS = 3
_PROBE = 0.01


@dataclass(frozen=True, eq=False)
class Verdict:
    maps: dict[str, np.ndarray]  # tsnr_fitted, tsnr_held_out, signal_kept
    kind: str
    weights: np.ndarray


def held_out_blocks(design: Design) -> list[np.ndarray]:
    """Contiguous, because neighbouring volumes share slow noise."""
    return np.array_split(np.arange(design.n_volumes), FOLDS)


def judge(
    source: Slice, design: Design, index: int, makers: dict[str, Make], voxels: np.ndarray
) -> dict[str, Verdict]:
    source = source.open()
    blocks = held_out_blocks(design)
    squares = {name: np.zeros(source.n_voxels) for name in makers}
    for block in blocks:
        training = design.subset(np.setdiff1d(np.arange(design.n_volumes), block))
        combiners = _fit(SliceData(source, training, index), makers, voxels)
        for name, (whole, tested) in _apply(source, design, combiners, block).items():
            # The trend comes from the whole run, so that slow noise counts as it does when fitted.
            with np.errstate(invalid="ignore", divide="ignore"):
                squares[name] += tested.residual_squares(whole, block) / whole.mean**2
    data = SliceData(source, design, index)
    combiners = _fit(data, makers, voxels)
    moments = _apply(source, design, combiners, blocks[0][:0])
    kept = _signal_kept(data, combiners)
    verdicts = {}
    for name, combiner in combiners.items():
        whole = moments[name][0]
        with np.errstate(invalid="ignore", divide="ignore"):
            maps = {
                "tsnr_fitted": whole.mean / np.sqrt(whole.variance),
                "tsnr_held_out": np.sqrt(design.dof / squares[name]),
                "signal_kept": kept[name],
            }
        if combiner.kind == "magnitude" and combiner.values is not None:
            verdicts[name] = Verdict(maps, "magnitude", combiner.values)
        else:
            weights = combiner.linear_weights(data.signal).astype(np.complex64)
            verdicts[name] = Verdict(maps, "complex", weights)
    return verdicts


def _fit(data: SliceData, makers: dict[str, Make], voxels: np.ndarray) -> dict[str, Combiner]:
    return {name: make(data, voxels) for name, make in makers.items()}


def _apply(
    source: Slice, design: Design, combiners: dict[str, Combiner], block: np.ndarray
) -> dict[str, tuple[TemporalMoments, TemporalMoments]]:
    """Moments of the whole run, and of the block alone."""
    moments = {}
    for row, image in enumerate(source.volumes(design.volumes)):
        for name, combiner in combiners.items():
            values = combiner.apply(image)
            if not row:
                moments[name] = TemporalMoments(design, values), TemporalMoments(design, values)
            for each in moments[name][: 1 + (row in block)]:
                each.add(row, values)
    return moments


def _signal_kept(data: SliceData, combiners: dict[str, Combiner]) -> dict[str, np.ndarray]:
    """The relative change of the image when S changes by 1%, over that 1%."""
    signal = data.signal.astype(np.complex64)
    before, after = ({name: np.zeros(len(signal)) for name in combiners} for _ in range(2))
    volumes = data.design.volumes
    for image in data.source.volumes(volumes[:: max(1, len(volumes) // 16)]):
        turn = np.exp(1j * np.angle(np.vdot(signal, image)))
        changed = image + np.complex64(_PROBE * turn) * signal
        for name, combiner in combiners.items():
            before[name] += combiner.apply(image)
            after[name] += combiner.apply(changed)
    with np.errstate(invalid="ignore", divide="ignore"):
        return {name: (after[name] / before[name] - 1) / _PROBE for name in combiners}
