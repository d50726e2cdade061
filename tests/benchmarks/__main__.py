"""Speed and memory, as ratios within one run. Needs Linux and the `benchmark` extra.

python -m tests.benchmarks [--folder DIR] [NAME ...]

Without names, every benchmark but `hcp`, `slab` and `paper` runs. Simulated files
stay in DIR if it is given.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import nibabel
import numpy as np

import rawsnr
from tests.benchmarks.cartesian import cartesian
from tests.benchmarks.gridding import gridding
from tests.benchmarks.processes import RAWSNR, compare, ours, plain_read

HERE = Path(__file__).parent
OPTIMAL = "--combine", "optimal"
JOB = {"channels": 32, "matrix": (80, 80), "slices": 30, "volumes": 60, "phase_drift": 3.0}


def simulated(folder, name, **settings):
    if not (folder / name).exists():
        rawsnr.simulate_run(folder / name, **JOB | settings)
    path = folder / name
    print(f"{name}, {path.stat().st_size / 1e9:.1f} GB")
    return path


def peer(folder, reader, path):
    return sys.executable, HERE / "numpy_peer.py", reader, path, folder / "peer", JOB["slices"]


def require_same_maps(folder):
    for name in ("snr0", "tsnr"):
        mine, theirs = (
            nibabel.load(folder / who / f"{name}.nii.gz").get_fdata() for who in ("out", "peer")
        )
        assert np.median(np.abs(theirs[mine > 50] / mine[mine > 50] - 1)) < 0.01, name


def twix(folder):
    path = simulated(folder, "job.dat")
    compare(
        {
            "rawsnr snr": ours(folder, "snr", path),
            "plain read": plain_read(path),
            "numpy with twixtools": peer(folder, "twixtools", path),
            "numpy with turbotwix": peer(folder, "turbotwix", path),
        }
    )
    require_same_maps(folder)


def options(folder):
    """The same run with other options, formats and commands."""
    path, tenth = simulated(folder, "job.dat"), simulated(folder, "tenth.dat", volumes=6)
    compare(
        {
            "rawsnr snr": ours(folder, "snr", path),
            "rawsnr snr, a tenth": ours(folder, "snr", tenth),
            "--combine optimal": ours(folder, "snr", path, "--combine", "optimal"),
            "with the report": ours(folder, "snr", path)[:-1],
            "as ISMRMRD": ours(folder, "snr", simulated(folder, "job.h5")),
            "rawsnr recon": ours(folder, "recon", path),
            "rawsnr pnc": ours(folder, "pnc", path, "--lambda", 0.01),
            "rawsnr info": (*RAWSNR, "info", path),
            "rawsnr snr --jobs 1": ours(folder, "snr", path, "--jobs", 1),
        }
    )


def ismrmrd(folder):
    path = simulated(folder, "job.h5")
    compare({"rawsnr snr": ours(folder, "snr", path), "plain read": plain_read(path)})
    slow = {"numpy with ismrmrd": peer(folder, "ismrmrd", path)}
    compare({"rawsnr snr": ours(folder, "snr", path)} | slow, rounds=1)
    require_same_maps(folder)


def bart(folder):
    """Cartesian k-space, since BART's fft does not regrid. It does less: no noise, no maps."""
    if not shutil.which("bart"):
        return print("BART is not installed")
    path = simulated(folder, "cartesian.dat", sequence="cartesian", volumes=20)
    scan = rawsnr.open_scan(path)
    order = np.lexsort([scan.lines[name] for name in ("line", "slice", "repetition")])
    with (folder / "k.cfl").open("wb") as file:
        for frame in order.reshape(-1, 80):
            file.write(scan.read(frame).swapaxes(0, 1).tobytes())
    (folder / "k.hdr").write_text(f"# Dimensions\n160 80 1 32 {len(order) // 80}\n")
    steps = "sh", "-c", 'cd "$0" && bart fft -u 3 k images && bart rss 8 images rss', folder
    compare({"rawsnr snr": ours(folder, "snr", path), "bart fft, then bart rss": steps})


def pnc(folder):
    path = simulated(folder, "fine.dat", matrix=(192, 192), slices=4, volumes=60)
    commands = {f"rawsnr pnc, {n} runs": ["pnc", *[path] * n, "--lambda", 0.01] for n in (1, 3)}
    compare({name: ours(folder, *own) for name, own in ({"snr": ["snr", path]} | commands).items()})


def grappa(folder):
    path = simulated(folder, "r2.dat", sequence="cartesian", acceleration=2, slices=4, volumes=100)
    theirs = sys.executable, HERE / "pygrappa_peer.py", path
    compare({"rawsnr recon": ours(folder, "recon", path), "pygrappa": theirs}, rounds=1)


def multiband(folder):
    """Four bands a third of the field of view apart, which is no whole number of the 80 rows."""
    single = simulated(folder, "job.dat")
    path = simulated(folder, "bands4.dat", multiband=4, fov_shift=3, slices=48)
    commands = {"single band": [single], "4 bands": [path], "4 bands, optimal": [path, *OPTIMAL]}
    seconds = compare({name: ours(folder, "snr", *own) for name, own in commands.items()})
    per_byte = {name: seconds[name] / own[0].stat().st_size for name, own in commands.items()}
    for name in list(commands)[1:]:
        print(
            f"  {name}, per byte over single band: {per_byte[name] / per_byte['single band']:.2f}"
        )


def hcp(folder):
    settings = {"matrix": (104, 90), "slices": 72, "slice_mm": 2.0, "fov_mm": 208.0, "volumes": 30}
    path = simulated(folder, "hcp.dat", **settings, multiband=8, subject="brain", snr=60.0)
    compare({"optimal": ours(folder, "snr", path, *OPTIMAL)}, rounds=1, warm=False)
    maps = {
        n: nibabel.load(folder / "out" / f"{n}.nii.gz").get_fdata()
        for n in ("mean", "gfactor", "leakage")
    }
    inside = maps["mean"] > 0.3 * np.percentile(maps["mean"], 98)
    for name in ("gfactor", "leakage"):
        print(f"  {name}: median and 95th percentile", np.percentile(maps[name][inside], [50, 95]))


def slab(folder):
    settings = {"matrix": (128, 128), "slices": 64, "slice_mm": 2.0, "three_d": True, "volumes": 50}
    path = simulated(folder, "slab.dat", **settings, acceleration=2, partition_acceleration=2)
    compare({"optimal": ours(folder, "snr", path, *OPTIMAL)}, rounds=1, warm=False)


def montecarlo(folder):
    print("10 million fits")
    compare({"rawsnr montecarlo": ours(folder, "montecarlo")})


def paper(folder):
    """A run of the size of Hutton's, from a cold cache."""
    path = simulated(folder, "paper.dat", matrix=(68, 68), slices=49, volumes=205)
    compare({"rawsnr snr": ours(folder, "snr", path), "plain read": plain_read(path)}, 3, path)


def main():
    usual = {
        each.__name__: each
        for each in (
            twix,
            options,
            ismrmrd,
            bart,
            cartesian,
            pnc,
            grappa,
            multiband,
            gridding,
            montecarlo,
        )
    }
    known = usual | {each.__name__: each for each in (hcp, slab, paper)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    parser.add_argument("--folder", type=Path)
    given = parser.parse_args()
    if unknown := set(given.names) - set(known):
        parser.error(f"there is no benchmark {min(unknown)}")
    for name in given.names or usual:
        with tempfile.TemporaryDirectory(prefix="rawsnr-") as temporary:
            known[name](given.folder or Path(temporary))


main()
