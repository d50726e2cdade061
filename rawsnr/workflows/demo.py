"""`rawsnr demo`: a simulated phantom study through `kappa`, beside its truth."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rawsnr.errors import RawSnrError
from rawsnr.io.raw import open_scan
from rawsnr.option import takes
from rawsnr.runtime.parallel import Workers
from rawsnr.simulate.run import truth
from rawsnr.simulate.settings import Simulation
from rawsnr.stats.regions import find_object
from rawsnr.study.masks import OBJECT
from rawsnr.study.options import Threads
from rawsnr.workflows.kappa import KappaSettings, kappa_contents
from rawsnr.workflows.result import Result
from rawsnr.workflows.simulate import scenes_of, true_grid, write_scene

# Hutton's phantom study: SNR₀ near 60, 120 and 180, and 1/λ = 1800.
_DEMO_ANGLES = (17.0, 37.0, 90.0)
_DEMO_NOISE_VOLUMES = 20
_DEMO = {"volumes": 200, "instability": 1 / 1800, "phase_drift": 3.0, "noise": "none"}


@dataclass(frozen=True, eq=False, kw_only=True)
class DemoSettings(Threads):
    seed: int = 0
    """N: Of the random numbers."""


@takes(DemoSettings)
def run_demo(settings: DemoSettings) -> Result:
    """Simulate Hutton's phantom study as raw files, and run `fit_kappa` on them.

    The files take 0.8 GB in the temporary folder meanwhile.
    """
    seed, jobs, progress = settings.seed, settings.jobs, settings.progress
    base = Simulation(seed=seed, coil_seed=seed, **_DEMO)  # type: ignore[arg-type]
    scenes = scenes_of(base, _DEMO_ANGLES, _DEMO_NOISE_VOLUMES)
    try:
        with tempfile.TemporaryDirectory(prefix="rawsnr-") as folder:
            *runs, noise = paths = [Path(folder, name) for name in scenes]
            for path in paths:
                write_scene(scenes[path.name], Workers(jobs, None, progress), path)
            opened = [replace(open_scan(path), name=path.name) for path in (*runs, noise)]
            contents = kappa_contents(
                KappaSettings(opened[:-1], noise=opened[-1], jobs=jobs, progress=progress)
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
    contents.add_maps(known, true_grid(true), region)
    kappa = contents.maps["kappa_true"][inside] / true.maps["kappa"][inside]
    contents.entries["truth"] = {
        "kappa_true_rms_error": np.sqrt(np.mean((kappa - 1) ** 2)),
        "snr0_median_ratio": np.median(contents.maps["snr0"][inside] / true.maps["snr0"][inside]),
    }
    return Result(contents)
