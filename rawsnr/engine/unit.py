"""Stream one unit through time, and make the maps of its slices.

A unit is one slice, or all slices of a multiband group, which are made from the same lines.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rawsnr.combine.combiner import Combiner, Thermal
from rawsnr.combine.kernels import root_sum_of_squares, weighted_magnitude
from rawsnr.combine.methods import Make
from rawsnr.engine.held import HeldImages
from rawsnr.recon.slices import Slice, stream_unit
from rawsnr.recon.steps import Unfolding
from rawsnr.recon.unfold.leakage import Band, leakage
from rawsnr.runtime.scratch import Scratch
from rawsnr.stats.design import Design
from rawsnr.stats.magnitude import MagnitudeStatistics, MotionTrace, SingleImageStatistics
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
    """The results of streaming one slice."""

    maps: Maps  # each (voxel,)
    trace: MotionTrace
    extra: Any = None  # from `Wanted.inspect`, or the weights if the phase is wanted
    band: Band | None = None  # until the leakage of its unit has been worked out


@dataclass(frozen=True, eq=False)
class SliceTask:
    """One slice to stream: what to collect from it, and where to write its images."""

    source: Slice
    design: Design
    stored: np.ndarray  # the volumes that are streamed, and written to the scratch files
    index: int  # of the slice
    make: Make  # makes its combiner
    wanted: Wanted
    series: Scratch | None  # (volume, slice, phase, read)
    channel_images: Scratch | None  # (channel, volume, slice, phase, read)
    replicas: Slice | None
    phase: Scratch | None = None  # as the series


class _NoiseResults(NamedTuple):
    """What follows from a slice's thermal noise; empty if that is unknown or not wanted."""

    maps: Maps
    thermal: Thermal | None
    band: Band | None


class _Accumulator:
    """Combines one slice's channel images as they arrive, and gathers their statistics.

    Give `add` the volumes `task.stored` of the slice `streamed` in order, then call `outcome`.
    """

    def __init__(self, task: SliceTask, opened: Slice, held: HeldImages) -> None:
        self.task, wanted = task, task.wanted

        def mean_image() -> np.ndarray:
            """The (voxel, channel) mean over time. Steps are linear, so they act on it once."""
            return opened.through_steps(held.mean).astype(complex)

        self.streamed = opened = replace(opened, images=held)
        mean = None if opened.lattice_moves else mean_image
        data = SliceData(opened, task.design, task.index, mean)
        self._data: SliceData | None = data
        self._combiner = task.make(data, np.arange(opened.n_voxels))
        self._extra = self._combiner.values if wanted.phase else None
        self._design_row_of_volume = {volume: row for row, volume in enumerate(task.design.volumes)}
        self._n_added = 0
        self._streamed_combiner = self._combiner  # for the images as `streamed` gives them
        self._noise = _NoiseResults({}, None, None)
        self._add_channel_image: Callable[[np.ndarray], object] | None = None
        last_step = opened.steps[-1] if opened.steps else None
        needs_channels = wanted.channel_images or wanted.inspect is not None
        unfolding = last_step if isinstance(last_step, Unfolding) and not needs_channels else None
        needs_signal = wanted.thermal and opened.noise is not None
        if unfolding and self._combiner.kind == "complex":
            self._combine_while_unfolding(unfolding, data)
        elif unfolding and self._combiner.kind == "rss" and mean and not wanted.covariance:
            self._stream_combined(replace(opened, combine=root_sum_of_squares))
            if needs_signal:
                held.take_mean_in_passing()
        elif wanted.inspect or needs_signal:
            # With no step, and no image after it, nothing overwrites the source's own image.
            is_only_image = len(task.stored) == 1 and not (opened.steps or wanted.inspect)
            keeps = is_only_image and self._combiner.kind == "rss" and not wanted.covariance
            self._add_channel_image = (
                data.keep_only_image if keeps else data.listener(wanted.covariance)
            )

    def _combine_while_unfolding(self, unfolding: Unfolding, data: SliceData) -> None:
        """Multiply the weights into the unfolding, which then gives one channel and is smaller.

        The noise needs the whole matrices, so it is worked out first.
        """
        self._noise = _noise_results(self.task, data, self._combiner, None)
        self._data = None
        thermal, weights = self._noise.thermal, self._combiner.values
        assert weights is not None
        rows = thermal.rows if thermal else unfolding.matrices.combined(weights)
        assert rows is not None
        steps = *self.streamed.steps[:-1], unfolding.with_rows(rows)
        self._stream_combined(replace(self.streamed, steps=steps, n_channels=1))

    def _stream_combined(self, combined: Slice) -> None:
        """Stream a slice that gives one value per voxel, so that its channels stay in the cache."""
        self.streamed = replace(combined, noise=None)
        self._streamed_combiner = Combiner("complex", np.ones(1, np.complex64))

    def add(self, image: np.ndarray) -> None:
        """Take the (voxel, channel) image of the next stored volume."""
        task, position = self.task, self._n_added
        self._n_added += 1
        combined = self._streamed_combiner.apply(image)
        self._store(position, image, combined)
        row = self._design_row_of_volume.get(task.stored[position])
        if row is None:  # it is stored, but statistics leave it out
            return
        if row == 0:
            first, squares = combined.reshape(self.streamed.shape), task.wanted.squares
            self._statistics = (
                MagnitudeStatistics(task.design, first, squares)
                if task.design.n_volumes > 1
                else SingleImageStatistics(squares)
            )
        self._statistics.add(row, combined)
        if self._add_channel_image is not None:
            self._add_channel_image(image)

    def _store(self, position: int, image: np.ndarray, combined: np.ndarray) -> None:
        """Write a (voxel, channel) image and its (voxel,) combination to the task's files."""
        task, shape = self.task, self.streamed.shape
        if task.series is not None:
            task.series.write((position, task.index), combined.reshape(shape).T)
        if task.phase is not None:
            phase = self._streamed_combiner.phase(image)
            task.phase.write((position, task.index), phase.reshape(shape).T)
        if task.channel_images is not None:
            for channel, plane in enumerate(image.reshape(*shape, -1).T):
                task.channel_images.write((channel, position, task.index), plane)

    def outcome(self) -> SliceOutcome:
        """The slice's results, once all its volumes have been added."""
        task, data, noise = self.task, self._data, self._noise
        maps, inspected_maps, extra = self._statistics.maps(), Maps(), self._extra
        if data is not None:
            noise = _noise_results(task, data, self._combiner, maps["mean_square"])
            if task.wanted.inspect:
                inspected_maps, extra = task.wanted.inspect(data, noise.thermal)
        maps |= noise.maps
        if task.source.leaves_out_air:
            is_object = maps["mean"] > 0
            maps = {name: np.where(is_object, values, np.nan) for name, values in maps.items()}
        return SliceOutcome(maps | inspected_maps, self._statistics.trace(), extra, noise.band)


def _noise_results(
    task: SliceTask, data: SliceData, combiner: Combiner, mean_square: np.ndarray | None
) -> _NoiseResults:
    """The thermal noise of the combined slice, with its g-factor and the SD of any replicas.

    `mean_square` is the (voxel,) mean of the squared combined image, if it has been streamed.
    """
    opened = data.source
    assert isinstance(opened, Slice)
    if not task.wanted.thermal or opened.noise is None:
        return _NoiseResults({}, None, None)
    thermal = combiner.thermal(data, mean_square)
    maps = {"sd": thermal.sd, "floor": thermal.floor, "floor_variance": thermal.floor_variance}
    if thermal.rows is not None:
        unfolded_variance = thermal.linear_variance
        assert unfolded_variance is not None
        folded_variance = data.noise.variance(thermal.weights_without_folding, False)
        # Zero-filled images hold 1/R of the noise power of a fully sampled scan.
        with np.errstate(invalid="ignore", divide="ignore"):
            maps["gfactor"] = np.sqrt(unfolded_variance / folded_variance) / opened.acceleration
    if task.replicas is not None:
        replicas = replace(opened, images=task.replicas.images)
        replica_sd = _replica_sd(replicas, task.wanted.replicas, thermal.weights)
        maps["replica_sd"] = replica_sd * thermal.whitening_bias  # they are drawn from Ψ₀ too
    band = _leakage_band(opened, data, thermal) if task.wanted.leakage else None
    return _NoiseResults(maps, thermal, band)


def _replica_sd(replicas: Slice, n_replicas: int, weights: np.ndarray) -> np.ndarray:
    """(voxel,): the SD of the real part of pure noise, combined by (voxel, channel) weights."""
    weights = weights.astype(np.complex64)
    draws = replicas.volumes(range(n_replicas))
    power = sum(weighted_magnitude(draw, weights).astype(float) ** 2 for draw in draws)
    return np.sqrt(power / (2 * n_replicas))


def _leakage_band(opened: Slice, data: SliceData, thermal: Thermal) -> Band:
    """What `leakage` needs of one slice: its signal, and the operator that gives its magnitude."""
    unfolder, signal = opened.unfolder, data.signal
    assert unfolder is not None and thermal.rows is not None
    combined = np.vecdot(thermal.weights, signal)
    rows = thermal.rows * np.exp(-1j * np.angle(combined)).astype(np.complex64)[:, None]
    if (witness := opened.witness()) is not None:
        signal = next(witness.volumes(data.design.volumes[:1]))
    return Band(unfolder.place, signal.astype(np.complex64), rows, np.abs(combined))


def run_unit(tasks: list[SliceTask]) -> dict[int, SliceOutcome]:
    """Stream the slices of one unit, and give their outcomes by slice index.

    It is picklable with its tasks, and safe to run twice.
    """
    tasks_by_images: dict[int, list[SliceTask]] = {}
    for task in tasks:
        tasks_by_images.setdefault(id(task.source.images), []).append(task)
    outcomes: dict[int, SliceOutcome] = {}
    for sharing in tasks_by_images.values():
        outcomes |= _stream_together(sharing)
    bands = [outcome.band for outcome in outcomes.values() if outcome.band]
    if bands:
        leakage_maps = leakage(bands, tasks[0].source.acquired_rows)
        for outcome, leakage_map in zip(outcomes.values(), leakage_maps, strict=True):
            outcome.maps["leakage"] = leakage_map
    return {index: replace(outcome, band=None) for index, outcome in outcomes.items()}


def _stream_together(tasks: list[SliceTask]) -> dict[int, SliceOutcome]:
    """The outcomes, by slice index, of slices that share their source images.

    The images are read once for as many slices as have room for their matrices.
    """
    outcomes: dict[int, SliceOutcome] = {}
    batch: list[_Accumulator] = []
    held = None
    for task in tasks:
        opened = task.source.open()
        held = held or HeldImages(opened.images, task.design.volumes)
        batch.append(_Accumulator(task, opened, held))
        del opened  # frees its matrices, if the accumulator has replaced them by smaller ones
        batch_bytes = sum(member.streamed.matrix_bytes for member in batch)
        if task is tasks[-1] or batch_bytes + task.source.matrix_bytes > MATRIX_BYTES:
            for index, image in stream_unit([member.streamed for member in batch], task.stored):
                batch[index].add(image)
            outcomes |= {member.task.index: member.outcome() for member in batch}
            batch = []
    return outcomes
