"""`rawsnr simulate` and `rawsnr demo`: studies with a known truth."""

import tempfile
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rawsnr.engine.masks import OBJECT
from rawsnr.engine.options import WORK, Options, listed, require_count
from rawsnr.engine.result import Contents, Result
from rawsnr.errors import RawSnrError, require
from rawsnr.grid import Grid
from rawsnr.io.raw import open_scan
from rawsnr.runtime.parallel import Progress, Workers
from rawsnr.simulate.run import SimulatedRun, truth, write_raw
from rawsnr.simulate.scene import Scene
from rawsnr.simulate.settings import FORMATS, Simulation
from rawsnr.simulate.subjects import TISSUES
from rawsnr.stats.regions import find_object
from rawsnr.workflows.kappa import kappa_contents

# Hutton's phantom study: SNR₀ near 60, 120 and 180, and 1/λ = 1800.
_DEMO_ANGLES = (17.0, 37.0, 90.0)
_DEMO_NOISE_VOLUMES = 20
_DEMO = {"volumes": 200, "instability": 1 / 1800, "phase_drift": 3.0, "noise": "none"}


def simulate_study(
    flip_angles: Sequence[float] = (90.0,),
    *,
    noise_volumes: int = 10,
    progress: Progress | None = None,
    **settings: Any,
) -> Result:
    """A run at each flip angle, a no-RF run and the true maps. `save` writes the raw files.

    Parameters
    ----------
    noise_volumes
        The length of the no-RF run; 0 for none.
    **settings
        The fields of `rawsnr.simulate.Simulation`, less `flip_angle`.
    """
    require_count("--noise-volumes", noise_volumes, 0, 65535)
    flip_angles = listed(flip_angles)
    require(flip_angles, "--flip-angles needs at least one angle, such as 17,37,90.")
    base = Simulation(**settings)
    recorded = {name: value for name, value in asdict(base).items() if name != "flip_angle"}
    recorded |= {"flip_angles": flip_angles, "noise_volumes": noise_volumes}
    contents = Contents("simulate", [], recorded)
    scenes = _scenes(base, flip_angles, noise_volumes)
    workers = Workers(progress=progress)
    contents.writers = {name: partial(_write, scene, workers) for name, scene in scenes.items()}
    contents.entries["raw_files"] = {
        name: each.settings.flip_angle for name, each in scenes.items()
    }
    for number, name in enumerate(list(scenes)[: len(flip_angles)], 1):
        run = truth(Path(name), scenes[name])
        grid, labels = _grid(run), run.maps["labels"]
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
    return Result(contents)


def run_demo(*, seed: int = 0, **options: Any) -> Result:
    """Simulate Hutton's phantom study as raw files, and run `fit_kappa` on them.

    The files take 0.8 GB in the temporary folder meanwhile. `options` are `jobs` and `progress`.
    """
    settings = Options.parse(options, tuple(name for name in WORK if name != "executor"))
    base = Simulation(seed=seed, coil_seed=seed, **_DEMO)  # type: ignore[arg-type]
    scenes = _scenes(base, _DEMO_ANGLES, _DEMO_NOISE_VOLUMES)
    try:
        with tempfile.TemporaryDirectory(prefix="rawsnr-") as folder:
            *runs, noise = paths = [Path(folder, name) for name in scenes]
            for path in paths:
                _write(scenes[path.name], settings.workers, path)
            named = [replace(open_scan(path), name=path.name) for path in (*runs, noise)]
            contents = kappa_contents(
                named[:-1], replace(settings, noise=named[-1]), False, False, False
            )
    except OSError as error:
        raise RawSnrError(
            f"The temporary folder cannot hold the demo's 0.8 GB ({error}). Point TMPDIR at a "
            "folder with more room."
        ) from None
    true = truth(runs[-1], scenes[runs[-1].name])
    inside = true.maps["labels"] > 0
    contents.command = "demo"
    contents.settings = {
        "seed": seed,
        "flip_angles": list(_DEMO_ANGLES),
        "channels": base.channels,
    } | _DEMO
    known = {f"truth_{name}": true.maps[name] for name in ("kappa", "snr0")}
    region = {OBJECT: find_object(contents.maps["snr0"] * contents.maps["kappa_true"])}
    contents.add_maps(known, _grid(true), region)
    kappa = contents.maps["kappa_true"][inside] / true.maps["kappa"][inside]
    contents.entries["truth"] = {
        "kappa_true_rms_error": np.sqrt(np.mean((kappa - 1) ** 2)),
        "snr0_median_ratio": np.median(contents.maps["snr0"][inside] / true.maps["snr0"][inside]),
    }
    return Result(contents)


def _scenes(base: Simulation, flip_angles: Sequence[float], noise_volumes: int) -> dict[str, Scene]:
    """By file name, each with noise of its own."""
    runs = {f"run-{n}": replace(base, flip_angle=a) for n, a in enumerate(flip_angles, 1)}
    if noise_volumes:
        runs["no-rf"] = replace(base, flip_angle=0, volumes=noise_volumes, motion=None)
    return {
        name + FORMATS[base.format]: Scene(replace(run, seed=1000 * base.seed + number))
        for number, (name, run) in enumerate(runs.items())
    }


def _write(scene: Scene, workers: Workers, path: Path) -> None:
    scene.on_volume = partial(workers.report, f"Simulating {path.name}")
    write_raw(path, scene)


def _grid(run: SimulatedRun) -> Grid:
    return Grid(run.settings.shape, run.affine, True, run.settings.tr_s)
