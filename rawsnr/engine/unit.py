"""The unit of work: slices that alias together, streamed through time into accumulators."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rawsnr.combine.combiner import Combiner, Thermal
from rawsnr.combine.kernels import weighted_magnitude
from rawsnr.combine.methods import Make
from rawsnr.engine.held import HeldImages
from rawsnr.recon.slices import Slice, stream_unit
from rawsnr.recon.steps import Unfolding
from rawsnr.recon.unfold.leakage import Band, leakage
from rawsnr.runtime.scratch import Scratch
from rawsnr.stats.design import Design
from rawsnr.stats.magnitude import MagnitudeStatistics, MotionTrace
from rawsnr.stats.slice_statistics import SliceData

MATRIX_BYTES = 340 * 2**20  # of the slices that are streamed together

Maps = dict[str, np.ndarray]
Inspect = Callable[[SliceData, Thermal | None], tuple[Maps, Any]]


@dataclass(frozen=True)
class Wanted:
    """What to collect beside the mean and the variance."""

    thermal: bool = True  # if the noise is known
    squares: bool = False  # the variance of M²
    series: bool = False
    channel_images: bool = False
    foreign: bool = False  # those two also hold the volumes that statistics leave out
    covariance: bool = False
    replicas: int = 0
    leakage: bool = False  # for a multiband run
    phase: bool = False  # of the series; its weights are each slice's extra
    inspect: Inspect | None = None  # further maps, and anything else, from a finished slice


@dataclass(frozen=True, eq=False)
class SliceOutcome:
    maps: Maps  # each (voxel,)
    trace: MotionTrace
    extra: Any = None
    band: Band | None = None


@dataclass(frozen=True, eq=False)
class SliceTask:
    """One slice's share of a unit."""

    source: Slice
    design: Design
    stored: np.ndarray  # the volumes of the two scratch files
    index: int
    make: Make
    wanted: Wanted
    series: Scratch | None  # (volume, slice, phase, read)
    channel_images: Scratch | None  # (channel, volume, slice, phase, read)
    replicas: Slice | None
    phase: Scratch | None = None  # as the series


class _Accumulator:
    """Takes each stored volume of `streamed`."""

    def __init__(self, task: SliceTask, source: Slice, held: HeldImages) -> None:
        self.task, wanted = task, task.wanted

        def mean() -> np.ndarray:
            return source.through_steps(held.mean[None].astype(np.complex64))[0].astype(complex)

        self.streamed = source = replace(source, images=held)
        data = SliceData(source, task.design, task.index, None if source.lattice_moves else mean)
        self._combiner = combiner = task.make(data, np.arange(source.n_voxels))
        self._rows = {volume: row for row, volume in enumerate(task.design.volumes)}
        self._place, self._noise = 0, _Noise({}, None, None)
        self._extra = combiner.values if wanted.phase else None
        self._data: SliceData | None = data
        self._listen = None
        last = source.steps[-1] if source.steps else None
        needs_channels = wanted.channel_images or wanted.inspect is not None
        if isinstance(last, Unfolding) and combiner.kind == "complex" and not needs_channels:
            # The weights join the unfolding, whose matrices are then done with.
            assert combiner.values is not None
            self._noise, self._data = _noise_of(task, source, data, combiner, None), None
            steps = *source.steps[:-1], last.combined(combiner.values)
            self.streamed = replace(source, steps=steps, noise=None, n_channels=1)
            self._combiner = Combiner("complex", np.ones(1, np.complex64))
        elif wanted.inspect or (wanted.thermal and source.noise is not None):
            self._listen = data.listener(wanted.covariance)

    def add(self, image: np.ndarray) -> None:
        task, values, shape = self.task, self._combiner.apply(image), self.streamed.shape
        place, self._place = self._place, self._place + 1
        if task.series is not None:
            task.series.write((place, task.index), values.reshape(shape).T)
        if task.phase is not None:
            task.phase.write((place, task.index), self._combiner.phase(image).reshape(shape).T)
        if task.channel_images is not None:
            for channel, plane in enumerate(image.reshape(*shape, -1).T):
                task.channel_images.write((channel, place, task.index), plane)
        if (row := self._rows.get(task.stored[place])) is None:
            return
        if not row:
            first = values.reshape(shape)
            self._statistics = MagnitudeStatistics(task.design, first, task.wanted.squares)
        self._statistics.add(row, values)
        if self._listen is not None:
            self._listen(image)

    def outcome(self) -> SliceOutcome:
        task, data, noise = self.task, self._data, self._noise
        maps, further, extra = self._statistics.maps(), Maps(), self._extra
        if data is not None:
            noise = _noise_of(task, self.streamed, data, self._combiner, maps["mean_square"])
            if task.wanted.inspect:
                further, extra = task.wanted.inspect(data, noise.thermal)
        maps |= noise.maps
        if task.source.leaves_out_air:
            maps = {k: np.where(maps["mean"] > 0, v, np.nan) for k, v in maps.items()}
        return SliceOutcome(maps | further, self._statistics.trace(), extra, noise.band)


class _Noise(NamedTuple):
    maps: Maps
    thermal: Thermal | None
    band: Band | None


def _noise_of(
    task: SliceTask,
    source: Slice,
    data: SliceData,
    combiner: Combiner,
    mean_square: np.ndarray | None,
) -> _Noise:
    if not task.wanted.thermal or source.noise is None:
        return _Noise({}, None, None)
    thermal = combiner.thermal(data, mean_square)
    maps = {"sd": thermal.sd, "floor": thermal.floor, "floor_variance": thermal.floor_variance}
    if source.unfolder is not None:
        # Zero-filled images hold 1/R of the noise power of a fully sampled scan.
        unfolded, folded = (data.noise.variance(thermal.weights, each) for each in (True, False))
        with np.errstate(invalid="ignore", divide="ignore"):
            maps["gfactor"] = np.sqrt(unfolded / folded) / source.acceleration
    if task.replicas is not None:
        count, weights = task.wanted.replicas, thermal.weights.astype(np.complex64)
        draws = replace(source, images=task.replicas.images).volumes(range(count))
        power = sum(weighted_magnitude(draw, weights).astype(float) ** 2 for draw in draws)
        maps["replica_sd"] = np.sqrt(power / (2 * count))
    return _Noise(maps, thermal, _band(source, data, thermal) if task.wanted.leakage else None)


def _band(source: Slice, data: SliceData, thermal: Thermal) -> Band:
    unfolder, matrices, signal = source.unfolder, data.noise.unfolding, data.signal
    assert unfolder is not None and matrices is not None
    gain = np.vecdot(thermal.weights, signal)
    weights = (thermal.weights * np.exp(1j * np.angle(gain))[:, None]).astype(np.complex64)
    if (seen := source.witness()) is not None:
        signal = next(seen.volumes(data.design.volumes[:1]))
    rows = (weights.conj()[:, None] @ matrices)[:, 0]
    return Band(unfolder.place, signal.astype(np.complex64), rows, np.abs(gain))


def run_unit(tasks: list[SliceTask]) -> dict[int, SliceOutcome]:
    """By slice. It is picklable with its tasks, and safe to run twice."""
    outcomes: dict[int, SliceOutcome] = {}
    for key in dict.fromkeys(id(task.source.images) for task in tasks):
        outcomes |= _run_alike([task for task in tasks if id(task.source.images) == key])
    bands = [each.band for each in outcomes.values() if each.band]
    if bands:
        acquired = tasks[0].source.acquired_rows
        for outcome, values in zip(outcomes.values(), leakage(bands, acquired), strict=True):
            outcome.maps["leakage"] = values
    return {index: replace(each, band=None) for index, each in outcomes.items()}


def _run_alike(tasks: list[SliceTask]) -> dict[int, SliceOutcome]:
    """Slices that share their source read it together, as far as their matrices fit in memory."""
    outcomes, batch, held = dict[int, SliceOutcome](), [], None
    for task in tasks:
        source = task.source.open()
        held = held or HeldImages(source.images, task.design.volumes)
        batch.append(_Accumulator(task, source, held))
        del source
        taken = sum(each.streamed.matrix_bytes for each in batch)
        if task is tasks[-1] or taken + task.source.matrix_bytes > MATRIX_BYTES:
            for place, image in stream_unit([each.streamed for each in batch], task.stored):
                batch[place].add(image)
            outcomes |= {each.task.index: each.outcome() for each in batch}
            batch = []
    return outcomes
