"""`rawsnr weights`: coil combinations side by side, judged on held-out volumes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from rawsnr.analysis.limits import record_one_run
from rawsnr.analysis.method_ranks import REFERENCE, rank_methods
from rawsnr.combine.held_out import FOLDS, Verdict, held_out_blocks, judge
from rawsnr.combine.methods import BUILT_IN, Combine, Method, resolve
from rawsnr.combine.response import DEFAULT_PERCENT, Probe
from rawsnr.combine.stored import Weights
from rawsnr.engine.detection import detect_activation, detection_bytes
from rawsnr.engine.masks import given_regions
from rawsnr.engine.passes import analyse
from rawsnr.engine.response_check import run_digest
from rawsnr.engine.streaming import stack_slices
from rawsnr.engine.unit import Wanted
from rawsnr.errors import require
from rawsnr.io.detect import PathLike
from rawsnr.io.tables.events import read_events
from rawsnr.models.task import TaskDesign
from rawsnr.option import takes
from rawsnr.runtime.parallel import Workers
from rawsnr.stats.covariance import covariance_bytes
from rawsnr.stats.regions import find_object
from rawsnr.study.contents import Contents
from rawsnr.study.masks import OBJECT, union
from rawsnr.study.options import Analysing, Source, listed
from rawsnr.study.run import Run
from rawsnr.study.study import Study, open_study
from rawsnr.study.task import Task
from rawsnr.warning import WarningKind
from rawsnr.workflows.result import WeightsResult

Methods = Combine | Sequence[Combine] | Mapping[str, Combine] | None

_LEAST_DOF = 15


@dataclass(frozen=True, eq=False)
class WeightsSettings(Analysing):
    run: Source
    """FILE: A TWIX or ISMRMRD file."""
    _: KW_ONLY
    combine: Methods = None
    """[NAME=]M: A further method, repeatable: a weights file or channel:K; in Python also an array
    or a function of a SliceStatistics."""
    methods: Sequence[str] = tuple(BUILT_IN)
    """M,M...: The built-in methods to try. Default: all."""
    response: float = DEFAULT_PERCENT
    """PERCENT: The size of the probe with which response_kept is measured."""
    events: PathLike | Mapping[str, Any] | None = None
    """FILE: The BIDS events of the run that is judged, for maps of effect and t; in Python also
    their columns. Onsets count from the file's first volume, also with --discard."""
    condition: str | None = None
    """NAME: The trial_type to test, with the others as confounds. Default: all events as one."""
    test: Source | None = None
    """RUN: Another run of the same protocol, on which to judge the weights."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.condition is None or self.events is not None,
            "--condition names a trial_type of the events. Give those with --events.",
        )
        require(
            isinstance(self.response, Real) and 0.01 <= self.response <= 100,
            f"--response is a percentage of the signal, from 0.01 to 100, not {self.response}.",
        )


@takes(WeightsSettings)
def compare_weights(settings: WeightsSettings) -> WeightsResult:
    """Each way to combine the channels: its held-out tSNR, the response kept, and a verdict."""
    study = _open(settings)
    contents = study.contents
    task = None
    if settings.events is not None:
        task = Task(read_events(settings.events, study.warnings), settings.condition)
        task.designs(study.runs[-1], study.warnings)  # refuses unfit events before the long work
    chosen = _choose(listed(settings.methods), settings.combine)
    given, analyses = given_regions(study)[0], analyse(study, Wanted())
    analysis = analyses[0]
    regions = given or {OBJECT: find_object(analysis.amplitude)}
    record_one_run(study, analysis, regions)
    if study.options.realign:
        study.warnings.add(
            WarningKind.METHOD_LIMIT,
            "Channel images cannot be realigned, so the methods are compared on the series as "
            "acquired, with the motion parameters as confounds.",
        )
    run, judged = analysis.run, analyses[-1].run
    contents.add_maps({"mean": analysis.raw["mean"]}, run.grid, regions)
    probe, task_designs = Probe.in_blocks(judged.design, settings.response), None
    if task:
        task_designs = task.designs(judged, study.warnings)
        probe = Probe.along(task.course(judged), settings.response)
        contents.entries["task"] = task.summary(judged)
    if probe.estimator(judged.design) is None:
        study.warnings.add(
            WarningKind.NOT_COMPUTED,
            f"{judged.name}: the trend and the confounds explain the probe's time course, so "
            "response_kept is undefined and no method can win. Use fewer of them.",
        )
    by_slice = _judge_slices(study, run, judged, chosen, union(regions), probe, task_designs)
    weights, squares = {}, {}
    for name, method in chosen.items():
        verdicts = [verdicts.pop(name) for verdicts in by_slice]
        _add_maps(contents, run, regions, name, method, [verdict.maps for verdict in verdicts])
        squares[name] = np.stack([verdict.squares for verdict in verdicts], axis=-1)
        kept = contents.maps[f"response_kept_{_file_name(name)}"]
        weights[name] = _whole_weights(run, verdicts, kept[union(regions)])
        contents.writers[f"weights_{_file_name(name)}.npz"] = weights[name].save
    _compare(contents, run, regions, chosen, squares)
    contents.entries["folds"] = FOLDS if judged is run else 1
    return WeightsResult(contents, weights)


def _open(settings: WeightsSettings) -> Study:
    """The run, and after it any --test run, which gets its unfolding."""
    inputs = [settings.run, *listed(settings.test)]
    require(len(inputs) <= 2, "--test takes one run. Give only that.")
    study = open_study("weights", inputs, settings, first_calibrates=True, combine="rss")
    study.require_channel_images("`weights`")
    study.require_one_series_each()
    study.require_volumes(_LEAST_DOF)
    study.require_one_grid()
    study.require_alike_channels()
    for other in study.runs[1:]:
        require(
            other.brightness != study.runs[0].brightness,
            f"{other.name} holds the same data as {study.runs[0].name}, so it cannot test weights "
            "that were fitted there. Give another run, or leave out --test.",
        )
    return study


def _judge_slices(
    study: Study,
    run: Run,
    judged: Run,
    chosen: dict[str, Method],
    inside: np.ndarray,
    probe: Probe,
    task_designs: list[TaskDesign] | None,
) -> list[dict[str, Verdict]]:
    """For each slice, each method's verdict. Weights are fitted in the voxels of `inside`.

    They are fitted to `run`, and `judged` is that or the --test run.
    """
    series, design, workers = run.series, run.design, study.options.workers
    slices = series.slices(workers)
    shortest = design.subset(np.concatenate(held_out_blocks(design)[1:]))
    makers = {}
    for name, method in chosen.items():
        method.check(series, shortest if judged is run else design)
        makers[name] = method.for_run(series, slices, design, study.warnings)
    test_slices = None if judged is run else judged.series.slices(workers)
    voxels = [np.flatnonzero(inside[..., z]) for z in range(len(slices))]
    tasks = [
        partial(
            judge,
            source,
            design,
            z,
            {name: by_slice[z] for name, by_slice in makers.items()},
            voxels[z],
            probe,
            (test_slices[z], judged.design) if test_slices else None,
            partial(detect_activation, task_designs[z], voxels[z]) if task_designs else None,
        )
        for z, source in enumerate(slices)
    ]
    size = covariance_bytes(slices[0].n_voxels, 2 * slices[0].n_channels, design)
    size = 3 * size // 2 + 8 * FOLDS * len(chosen) * slices[0].n_voxels * slices[0].n_channels
    if task_designs:
        size += detection_bytes(slices[0].n_voxels, judged.design.n_volumes, len(chosen))
    return workers.run("Comparing weights", tasks, 2 * slices[0].working_bytes + size)


def _add_maps(
    contents: Contents,
    run: Run,
    regions: dict[str, np.ndarray],
    name: str,
    method: Method,
    by_slice: list[dict[str, np.ndarray]],
) -> None:
    """Keep a method's maps, and list their means under each region's `methods`."""
    maps = stack_slices(by_slice, run, Workers(jobs=1))
    if method.fits_time_series:
        maps = {key: np.where(union(regions), values, np.nan) for key, values in maps.items()}
    suffix = "_" + _file_name(name)
    contents.add_maps(maps, run.grid, regions, suffix)
    for region in contents.regions.values():
        means = {key: region[key + suffix] for key in maps}
        means.setdefault("false_positive_rate", None)
        region.setdefault("methods", {}).setdefault(name, {}).update(means)


def _compare(
    contents: Contents,
    run: Run,
    regions: dict[str, np.ndarray],
    chosen: dict[str, Method],
    squares: dict[str, np.ndarray],
) -> None:
    """Add ratio maps and verdicts. `squares` are those of `Verdict`, as (stretch, voxel, slice)."""
    tsnr = {name: contents.maps[f"tsnr_held_out_{_file_name(name)}"] for name in chosen}
    for name in chosen:
        if name != REFERENCE and REFERENCE in chosen:
            with np.errstate(invalid="ignore", divide="ignore"):
                ratio = np.where(union(regions), tsnr[name] / tsnr[REFERENCE], np.nan)
            contents.add_maps({"tsnr_ratio": ratio}, run.grid, regions, "_" + _file_name(name))
    cross_fitted = [name for name, method in chosen.items() if method.may_use_covariance]
    for region, mask in regions.items():
        inside = mask.reshape(-1, mask.shape[2])
        in_region = {name: values[:, inside] for name, values in squares.items()}
        rank_methods(contents.regions[region], in_region, cross_fitted)


def _whole_weights(run: Run, verdicts: list[Verdict], kept: np.ndarray) -> Weights:
    """One method's weights for all slices. `kept` is its response in the regions' voxels."""
    grid = run.grid
    values = np.stack([verdict.weights for verdict in verdicts], axis=1).reshape(*grid.shape, -1)
    affine = grid.affine if grid.located else None
    mean_kept = float(np.nanmean(kept)) if np.isfinite(kept).any() else np.nan
    labels = run.series.channel_labels
    return Weights(values, verdicts[0].kind, labels, affine, run_digest(run), mean_kept)


def _file_name(name: str) -> str:
    return re.sub(r"[^\w.-]+", "-", name)[:100]


def _choose(built_in: list[str], own: Methods) -> dict[str, Method]:
    chosen = {name: resolve(name) for name in built_in}
    named = own.items() if isinstance(own, Mapping) else [(None, each) for each in listed(own)]
    for name, combine in named:
        method = resolve(combine)
        if name in (None, method.name) and method.name in BUILT_IN:
            chosen[method.name] = method
            continue
        from_file = method.stored is not None and method.name != "weights"
        name = name or (
            Path(method.name).stem if from_file else getattr(combine, "__name__", method.name)
        )
        require(
            _file_name(name).lower() not in {_file_name(other).lower() for other in chosen},
            f"Two methods are named {name}. Name them apart, as in --combine NAME=FILE.",
        )
        chosen[name] = method
    require(chosen, "There is no method to compare. Name at least one.")
    return chosen
