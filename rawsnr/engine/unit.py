"""The unit of work: slices that alias together, streamed through time into accumulators."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rawsnr.combine.combiner import Thermal
from rawsnr.combine.kernels import weighted_magnitude
from rawsnr.combine.methods import Make
from rawsnr.io.scratch import Scratch
from rawsnr.recon.fourier import FourierImages
from rawsnr.recon.slices import Slice, batches_of, stream_unit
from rawsnr.recon.unfold.leakage import Band, leakage
from rawsnr.recon.unfold.unfolders import SenseUnfolder
from rawsnr.stats.design import Design
from rawsnr.stats.magnitude import MagnitudeStatistics, MotionTrace
from rawsnr.stats.slice_statistics import SliceData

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

    def accumulate(self, source: Slice) -> Generator[SliceOutcome | None, np.ndarray, None]:
        """Is sent each stored volume of the open slice, and answers the last with the outcome."""
        wanted, data = self.wanted, SliceData(source, self.design, self.index)
        combiner = self.make(data, np.arange(source.n_voxels))
        has_thermal = wanted.thermal and source.noise is not None
        listen = data.listener(wanted.covariance) if has_thermal or wanted.inspect else None
        rows = {volume: row for row, volume in enumerate(self.design.volumes)}
        for place, volume in enumerate(self.stored):
            image = yield None
            values = combiner.apply(image)
            self._store(place, values, image)
            if (row := rows.get(volume)) is None:
                continue
            if not row:
                first = values.reshape(source.shape)
                statistics = MagnitudeStatistics(self.design, first, wanted.squares)
            statistics.add(row, values)
            if listen is not None:
                listen(image)
        maps = statistics.maps()
        thermal = combiner.thermal(data, maps["mean_square"]) if has_thermal else None
        if thermal is not None:
            maps |= self._thermal_maps(source, data, thermal)
        further, extra = wanted.inspect(data, thermal) if wanted.inspect else ({}, None)
        if isinstance(source.unfolder, SenseUnfolder):  # its maps leave air out
            maps = {k: np.where(maps["mean"] > 0, v, np.nan) for k, v in maps.items()}
        band = self._band(source, data, thermal) if thermal and wanted.leakage else None
        yield SliceOutcome(maps | further, statistics.trace(), extra, band)

    def _band(self, source: Slice, data: SliceData, thermal: Thermal) -> Band:
        unfolder, matrices, signal = source.unfolder, data.noise.unfolding, data.signal
        assert unfolder is not None and matrices is not None
        gain = np.vecdot(thermal.weights, signal)
        weights = (thermal.weights * np.exp(1j * np.angle(gain))[:, None]).astype(np.complex64)
        if isinstance(unfolder, SenseUnfolder) and unfolder.witness is not None:
            seen = replace(source, steps=(*source.steps[:-1], unfolder.witness.step()))
            signal = next(seen.volumes(self.design.volumes[:1]))
        rows = (weights.conj()[:, None] @ matrices)[:, 0]
        return Band(unfolder.place, signal.astype(np.complex64), rows, np.abs(gain))

    def _store(self, row: int, values: np.ndarray, image: np.ndarray) -> None:
        shape = self.source.shape
        if self.series is not None:
            self.series.write((row, self.index), values.reshape(shape).T)
        if self.channel_images is not None:
            for channel, plane in enumerate(image.reshape(*shape, -1).T):
                self.channel_images.write((channel, row, self.index), plane)

    def _thermal_maps(self, source: Slice, data: SliceData, thermal: Thermal) -> Maps:
        maps = {"sd": thermal.sd, "floor": thermal.floor, "floor_variance": thermal.floor_variance}
        if source.unfolder is not None:
            # Zero-filled images hold 1/R of the noise power of a fully sampled scan.
            folded = data.noise.variance(thermal.weights, unfolded=False)
            with np.errstate(invalid="ignore", divide="ignore"):
                maps["gfactor"] = (
                    np.sqrt(data.noise.variance(thermal.weights) / folded) / source.acceleration
                )
        if self.replicas is not None:
            count, weights = self.wanted.replicas, thermal.weights.astype(np.complex64)
            draws = replace(source, images=self.replicas.images).volumes(range(count))
            power = sum(weighted_magnitude(draw, weights).astype(float) ** 2 for draw in draws)
            maps["replica_sd"] = np.sqrt(power / (2 * count))
        return maps


def run_unit(tasks: list[SliceTask]) -> dict[int, SliceOutcome]:
    """By slice. It is picklable with its tasks, and safe to run twice."""
    outcomes: dict[int, SliceOutcome] = {}
    for batch in batches_of([task.source for task in tasks]):
        outcomes |= _run_batch([tasks[place] for place in batch])
    bands = [each.band for each in outcomes.values() if each.band]
    if bands:
        images, example = tasks[0].source.images, tasks[0].source.example
        assert isinstance(images, FourierImages)
        lines = images.frames.entries[slice(*images.frames.spans[example, 0, 0])]
        sides = lines["sweep"] % 2 * images.split
        acquired = [lines["row"][sides == side] for side in range(1 + images.split)]
        for outcome, values in zip(outcomes.values(), leakage(bands, acquired), strict=True):
            outcome.maps["leakage"] = values
    return {index: replace(each, band=None) for index, each in outcomes.items()}


def _run_batch(tasks: list[SliceTask]) -> dict[int, SliceOutcome]:
    unit = [task.source.open() for task in tasks]
    sinks = [task.accumulate(source) for task, source in zip(tasks, unit, strict=True)]
    outcomes = [next(sink) for sink in sinks]
    for place, image in stream_unit(unit, tasks[0].stored):
        outcomes[place] = sinks[place].send(image)
    return {task.index: each for task, each in zip(tasks, outcomes, strict=True) if each}
