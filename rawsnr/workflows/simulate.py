"""`rawsnr simulate`: studies with a known truth."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from rawsnr.errors import require
from rawsnr.grid import Grid
from rawsnr.io.tables.table import write_table
from rawsnr.option import narrowed, require_count, takes
from rawsnr.runtime.parallel import Progress, Workers
from rawsnr.simulate.run import SimulatedRun, truth, write_raw
from rawsnr.simulate.scene import Scene
from rawsnr.simulate.settings import FORMATS, Simulation
from rawsnr.simulate.subjects import TISSUES
from rawsnr.simulate.task import task_events
from rawsnr.study.contents import Contents
from rawsnr.study.masks import OBJECT
from rawsnr.study.options import listed
from rawsnr.workflows.result import Result


@dataclass(frozen=True, eq=False)
class StudySettings(Simulation):
    flip_angles: Sequence[float] = (90.0,)
    """One run for each, in degrees."""
    _: KW_ONLY
    format: str = ""
    """By default twix, or ismrmrd for a radial or spiral scan."""
    noise_volumes: int = 10
    """The length of the no-RF run; 0 for none."""
    progress: Progress | None = None
    """Called as the volumes are written."""

    def __post_init__(self) -> None:
        usual = "ismrmrd" if self.has_trajectory else "twix"
        object.__setattr__(self, "format", self.format or usual)
        super().__post_init__()


@takes(StudySettings)
def simulate_study(settings: StudySettings) -> Result:
    """A run at each flip angle, a no-RF run and the true maps. `save` writes the raw files.

    The other keywords are the fields of `rawsnr.simulate.Simulation`.
    """
    noise_volumes, progress = settings.noise_volumes, settings.progress
    require_count("--noise-volumes", noise_volumes, 0, 65535)
    flip_angles = listed(settings.flip_angles)
    require(flip_angles, "--flip-angles needs at least one angle, such as 17,37,90.")
    base = narrowed(settings, Simulation)
    stated = {name: value for name, value in asdict(base).items() if name != "flip_angle"}
    stated |= {"flip_angles": flip_angles, "noise_volumes": noise_volumes}
    contents = Contents("simulate", [], stated)
    scenes = scenes_of(base, flip_angles, noise_volumes)
    workers = Workers(progress=progress)
    contents.writers = {
        name: partial(write_scene, scene, workers) for name, scene in scenes.items()
    }
    contents.entries["raw_files"] = {
        name: each.settings.flip_angle for name, each in scenes.items()
    }
    for number, name in enumerate(list(scenes)[: len(flip_angles)], 1):
        run = truth(Path(name), scenes[name])
        grid, labels = true_grid(run), run.maps["labels"]
        regions = {OBJECT: labels > 0}
        if base.subject == "brain":
            regions = {tissue: labels == label for label, tissue in enumerate(TISSUES, 1)}
        per_run = {f"truth_{key}": run.maps[key] for key in ("snr0", "snr0_optimal")}
        contents.add_maps(per_run, grid, regions, f"_run-{number}")
    brightest = list(scenes)[int(np.argmax(flip_angles))]
    shared = truth(Path(brightest), scenes[brightest]).maps
    contents.add_maps(
        {f"truth_{k}": shared[k] for k in ("kappa", "lambda", "alpha")}, grid, regions
    )
    contents.add_maps({"labels": labels}, grid, {})
    if base.is_activated:
        contents.add_maps({"truth_activation": shared["activation"]}, grid, {})
    if base.response:
        events = task_events(base)
        rows = list(zip(*events.values(), strict=True))
        contents.writers["events.tsv"] = partial(write_table, list(events), rows)
    return Result(contents)


def scenes_of(
    base: Simulation, flip_angles: Sequence[float], noise_volumes: int
) -> dict[str, Scene]:
    """By file name, each with noise of its own."""
    runs = {f"run-{n}": replace(base, flip_angle=a) for n, a in enumerate(flip_angles, 1)}
    if noise_volumes:
        runs["no-rf"] = replace(
            base,
            flip_angle=0,
            volumes=noise_volumes,
            motion=None,
            frequency_hz=None,
            activation=None,
            response=0,
            no_rf_volumes=0,
        )
    return {
        name + FORMATS[base.format]: Scene(replace(run, seed=1000 * base.seed + number))
        for number, (name, run) in enumerate(runs.items())
    }


def write_scene(scene: Scene, workers: Workers, path: Path) -> None:
    scene.on_volume = partial(workers.report, f"Simulating {path.name}")
    write_raw(path, scene)


def true_grid(run: SimulatedRun) -> Grid:
    return Grid(run.settings.shape, run.affine, True, run.settings.tr_s)
