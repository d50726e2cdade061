"""Single images with large matrices, and a slab: against a SciPy script and against BART."""

import shutil
import sys
from itertools import repeat
from pathlib import Path
from timeit import timeit

import nibabel
import numpy as np
from scipy import fft

import rawsnr
from rawsnr.study.options import Options
from rawsnr.study.study import open_study
from tests.benchmarks.processes import compare, ours

PEER = sys.executable, Path(__file__).with_name("cartesian_peer.py")
SCANS = {
    "cartesian512.dat": {"matrix": (512, 512), "slices": 8},
    "cartesian_slab.dat": {"matrix": (256, 256), "slices": 64, "three_d": True, "slice_mm": 2.0},
    "cartesian128.dat": {"matrix": (128, 128), "slices": 128, "slice_mm": 1.0},
    "cartesian_tiny.dat": {"matrix": (128, 128), "slices": 1},
}
BART = """cd "$0" && bart twixread -A "$1" k && bart fft -u 3 k wide &&
bart resize -c 0 512 wide images && bart rss 8 images rss"""


def cartesian(folder):
    for name, settings in SCANS.items():
        if not (folder / name).exists():
            rawsnr.simulate_run(
                folder / name, channels=32, sequence="cartesian", volumes=1, **settings
            )
    large, slab, small, tiny = (folder / name for name in SCANS)
    for path in (large, slab):
        print(f"{path.name}, {path.stat().st_size / 1e9:.1f} GB")
        script = *PEER, path, folder / "peer.npy"
        compare({"rawsnr snr": ours(folder, "snr", path), "scipy with turbotwix": script})
        require_same_map(folder)
    against_bart(folder, large)
    growth(folder, tiny, small, large)
    against_scipy(large)


def require_same_map(folder):
    """The script's map has another order and scale, so their distributions are compared."""
    mine = nibabel.load(folder / "out" / "snr0.nii.gz").get_fdata()
    ratios = np.divide(
        *(np.percentile(m, [80, 90, 99]) for m in (mine, np.load(folder / "peer.npy")))
    )
    assert np.ptp(ratios) < 0.03 * ratios.mean(), ratios


def against_bart(folder, path):
    if not shutil.which("bart"):
        return print("BART is not installed")
    print(path.name)
    steps = "sh", "-c", BART, folder, path.resolve()
    compare({"rawsnr recon": ours(folder, "recon", path), "bart, four steps": steps})
    for name in ("k", "wide", "images", "rss"):
        (folder / f"{name}.cfl").unlink()


def against_scipy(path):
    """One slice from the file to channel images, beside scipy.fft on samples already in memory."""
    images = open_study("snr", [path], Options()).runs[0].series.fourier.images[0]
    kspace, frames = np.ones((32, 512, 1024), np.complex64), images.volumes(repeat(0))
    steps = {
        "rawsnr's own": lambda: next(frames),
        "scipy.fft": lambda: fft.fft(fft.fft(kspace)[..., :512], axis=1, overwrite_x=True),
    }
    turns = [[timeit(step, number=1) for step in steps.values()] for _ in range(9)]
    print("one slice of 512×512, on one thread")
    for name, seconds in zip(steps, np.median(turns, axis=0), strict=True):
        print(f"  {name:26}{seconds:8.3f} s")


def growth(folder, tiny, small, large):
    """Time per byte at 512² over that at 128². A scan of one small slice gives the start-up."""
    print("rawsnr snr on 1.1 GB, and on one slice")
    paths = {"128×128": small, "512×512": large, "start-up": tiny}
    seconds = compare({name: ours(folder, "snr", path) for name, path in paths.items()})
    at_128, at_512 = (
        (seconds[name] - seconds["start-up"]) / (paths[name].stat().st_size - tiny.stat().st_size)
        for name in ("128×128", "512×512")
    )
    print(f"  time per byte, less start-up, at 512² over 128²: {at_512 / at_128:.2f}")
