"""Judge weights on volumes that they were not fitted to."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rawsnr.combine.combiner import Combiner
from rawsnr.combine.methods import Make
from rawsnr.combine.response import Probe, response_kept
from rawsnr.recon.slices import Slice
from rawsnr.stats.design import Design
from rawsnr.stats.slice_statistics import SliceData
from rawsnr.stats.temporal import TemporalMoments

FOLDS = 3
_STRETCHES = 3 * FOLDS
_SIGNAL_STEP = 0.01


@dataclass(frozen=True, eq=False)
class Verdict:
    maps: dict[str, np.ndarray]  # tsnr_fitted, tsnr_held_out, signal_kept, response_kept
    kind: str
    weights: np.ndarray
    squares: np.ndarray  # (stretch of time, voxel): held-out squared residuals over the mean²


def held_out_blocks(design: Design) -> list[np.ndarray]:
    """Contiguous, because neighbouring volumes share slow noise."""
    return np.array_split(np.arange(design.n_volumes), FOLDS)


@dataclass(frozen=True, eq=False)
class Fold:
    """Each method's weights, and the rows of a design that they have not seen."""

    rows: np.ndarray
    combiners: dict[str, Combiner]


# Further (voxel,) maps for each method, from the open slice that is judged, its design and folds.
Examine = Callable[[Slice, Design, list[Fold]], dict[str, dict[str, np.ndarray]]]


def judge(
    source: Slice,
    design: Design,
    index: int,
    makers: dict[str, Make],
    voxels: np.ndarray,
    probe: Probe,
    test: tuple[Slice, Design] | None = None,
    examine: Examine | None = None,
) -> dict[str, Verdict]:
    """Each method's maps and weights for one slice. Weights are fitted in `voxels`.

    They are judged on each block of the run in turn, or on `test`, the same slice of another run.
    The `probe` goes into the run that is judged.
    """
    source = source.open()
    folds = [] if test else _folds_within(source, design, index, makers, voxels)
    data = SliceData(source, design, index)
    combiners = _fit(data, makers, voxels)
    fitted = _apply(source, design, combiners, [])
    kept = _signal_kept(data, combiners)
    signal = judged_signal = data.signal
    del data  # frees its covariances, before the probe needs its own
    if test:
        source, design = test[0].open(), test[1]
        folds = [Fold(np.arange(design.n_volumes), combiners)]
        makers = {name: partial(_already_fitted, combiners[name]) for name in makers}
        judged_signal = SliceData(source, design, index).signal
    squares = _held_out_squares(source, design, folds)
    further_maps = examine(source, design, folds) if examine else {}
    responses = response_kept(
        source, design, index, judged_signal, combiners, makers, voxels, probe
    )
    verdicts = {}
    for name, combiner in combiners.items():
        whole = fitted[name][0]
        with np.errstate(invalid="ignore", divide="ignore"):
            maps = {
                "tsnr_fitted": whole.mean / np.sqrt(whole.variance),
                "tsnr_held_out": np.sqrt(design.dof / np.sum(squares[name], axis=0)),
                "signal_kept": kept[name],
                "response_kept": responses[name],
            } | further_maps.get(name, {})
        by_stretch = np.array(squares[name], np.float32)
        if combiner.kind == "magnitude" and combiner.values is not None:
            verdicts[name] = Verdict(maps, "magnitude", combiner.values, by_stretch)
        else:
            weights = combiner.linear_weights(signal).astype(np.complex64)
            verdicts[name] = Verdict(maps, "complex", weights, by_stretch)
    return verdicts


def _folds_within(
    source: Slice, design: Design, index: int, makers: dict[str, Make], voxels: np.ndarray
) -> list[Fold]:
    """For each block of the run, the weights that the other blocks give."""
    folds = []
    for block in held_out_blocks(design):
        training = design.subset(np.setdiff1d(np.arange(design.n_volumes), block))
        folds.append(Fold(block, _fit(SliceData(source, training, index), makers, voxels)))
    return folds


def _held_out_squares(
    source: Slice, design: Design, folds: list[Fold]
) -> dict[str, list[np.ndarray]]:
    """For each method and stretch of time, the (voxel,) squared residuals over the mean²."""
    squares: dict[str, list[np.ndarray]] = {name: [] for name in folds[0].combiners}
    for fold in folds:
        stretches = np.array_split(fold.rows, _STRETCHES // len(folds))
        for name, (whole, *tested) in _apply(source, design, fold.combiners, stretches).items():
            # The trend comes from the whole run, so that slow noise counts as it does when fitted.
            with np.errstate(invalid="ignore", divide="ignore"):
                squares[name] += [
                    moments.residual_squares(whole, rows) / whole.mean**2
                    for moments, rows in zip(tested, stretches, strict=True)
                ]
    return squares


def _already_fitted(combiner: Combiner, data: SliceData, voxels: np.ndarray) -> Combiner:
    return combiner


def _fit(data: SliceData, makers: dict[str, Make], voxels: np.ndarray) -> dict[str, Combiner]:
    return {name: make(data, voxels) for name, make in makers.items()}


def _apply(
    source: Slice, design: Design, combiners: dict[str, Combiner], stretches: list[np.ndarray]
) -> dict[str, list[TemporalMoments]]:
    """Moments of the whole run, and then of each stretch of its rows alone."""
    place_of_row = {row: place for place, rows in enumerate(stretches, 1) for row in rows}
    moments = {}
    for row, image in enumerate(source.volumes(design.volumes)):
        for name, combiner in combiners.items():
            values = combiner.apply(image)
            if not row:
                moments[name] = [TemporalMoments(design, values) for _ in range(1 + len(stretches))]
            moments[name][0].add(row, values)
            if row in place_of_row:
                moments[name][place_of_row[row]].add(row, values)
    return moments


def _signal_kept(data: SliceData, combiners: dict[str, Combiner]) -> dict[str, np.ndarray]:
    """With the weights held fixed: the image's relative change when S changes by 1%, over 1%."""
    signal = data.signal.astype(np.complex64)
    before, after = ({name: np.zeros(len(signal)) for name in combiners} for _ in range(2))
    volumes = data.design.volumes
    for image in data.source.volumes(volumes[:: max(1, len(volumes) // 16)]):
        turn = np.exp(1j * np.angle(np.vdot(signal, image)))
        changed = image + np.complex64(_SIGNAL_STEP * turn) * signal
        for name, combiner in combiners.items():
            before[name] += combiner.apply(image)
            after[name] += combiner.apply(changed)
    with np.errstate(invalid="ignore", divide="ignore"):
        return {name: (after[name] / before[name] - 1) / _SIGNAL_STEP for name in combiners}
