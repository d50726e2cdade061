"""Speed and memory, as ratios within one run. Needs Linux and the `benchmark` extra.

python -m tests.benchmarks [--folder DIR] [NAME ...]

Without names, every benchmark but `paper` runs. Simulated files stay in DIR if it is given.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import nibabel
import numpy as np

import rawsnr
from tests.benchmarks.processes import cost, forget, plain_read, python

HERE = Path(__file__).parent
JOB = {"channels": 32, "matrix": (80, 80), "slices": 30, "volumes": 60, "phase_drift": 3.0}


def simulated(folder, name, **settings):
    if not (folder / name).exists():
        rawsnr.simulate_run(folder / name, **JOB | settings)
    path = folder / name
    print(f"{name}, {path.stat().st_size / 1e9:.1f} GB")
    return path


def run(folder, *arguments, repeats=3):
    output = "-o", folder / "out", "--force", "--no-report"
    return python("-m", "rawsnr", *arguments, *output, repeats=repeats)


def show(name, measured, base=None):
    ratio = f" {measured.seconds / base.seconds:7.2f} ×" if base else ""
    print(f"  {name:34}{measured}{ratio}", flush=True)
    return measured


def against_peers(folder, path, readers):
    read = plain_read(path, repeats=2)
    ours = show("rawsnr snr", run(folder, "snr", path))
    show("plain read", read, ours)
    for reader in readers:
        theirs = python(HERE / "numpy_peer.py", reader, path, folder / "peer", JOB["slices"])
        show(f"numpy with {reader}", theirs, ours)
        for name in ("snr0", "tsnr"):
            maps = [
                nibabel.load(folder / f"{who}/{name}.nii.gz").get_fdata() for who in ("out", "peer")
            ]
            inside = maps[0] > 50
            assert np.median(np.abs(maps[1][inside] / maps[0][inside] - 1)) < 0.01, name
    show("rawsnr snr --jobs 1", run(folder, "snr", path, "--jobs", 1), ours)
    return ours


def twix(folder):
    path = simulated(folder, "job.dat")
    ours = against_peers(folder, path, ["twixtools", "turbotwix"])
    show("rawsnr recon", run(folder, "recon", path), ours)
    show("rawsnr pnc", run(folder, "pnc", path, "--lambda", 0.01, repeats=2), ours)
    show("rawsnr info", python("-m", "rawsnr", "info", path, repeats=3), ours)
    tenth = simulated(folder, "tenth.dat", volumes=6)
    show("rawsnr snr", run(folder, "snr", tenth), ours)


def ismrmrd(folder):
    against_peers(folder, simulated(folder, "job.h5"), ["ismrmrd"])


def bart(folder):
    """Cartesian k-space, since BART's fft does not regrid. It does less: no noise, no maps."""
    if not shutil.which("bart"):
        return print("  BART is not installed")
    path = simulated(folder, "cartesian.dat", sequence="cartesian", volumes=20)
    scan = rawsnr.open_scan(path)
    order = np.lexsort([scan.lines[name] for name in ("line", "slice", "repetition")])
    with (folder / "k.cfl").open("wb") as file:
        for frame in order.reshape(-1, 80):
            file.write(scan.read(frame).swapaxes(0, 1).tobytes())
    (folder / "k.hdr").write_text(f"# Dimensions\n160 80 1 32 {len(order) // 80}\n")
    ours = show("rawsnr snr", run(folder, "snr", path))
    steps = 'cd "$0" && bart fft -u 3 k images && bart rss 8 images combined'
    show("bart fft, then bart rss", cost("sh", "-c", steps, folder, repeats=2), ours)
    for name in ("k", "images"):
        (folder / f"{name}.cfl").unlink()


def pnc(folder):
    path = simulated(folder, "fine.dat", matrix=(192, 192), slices=4, volumes=60)
    ours = show("rawsnr snr", run(folder, "snr", path))
    show("rawsnr pnc", run(folder, "pnc", path, "--lambda", 0.01, repeats=2), ours)


def grappa(folder):
    path = simulated(folder, "r2.dat", sequence="cartesian", acceleration=2, slices=1, volumes=100)
    ours = show("rawsnr recon", run(folder, "recon", path))
    show("pygrappa, calibrated once", python(HERE / "pygrappa_peer.py", path), ours)


def montecarlo(folder):
    print("10 million fits")
    show("rawsnr montecarlo", run(folder, "montecarlo", repeats=2))


def paper(folder):
    """A run of the size of Hutton's, from a cold cache."""
    path = simulated(folder, "paper.dat", matrix=(68, 68), slices=49, volumes=205)
    forget(path)
    read = show("plain read, cold", plain_read(path))
    forget(path)
    show("rawsnr snr, cold", run(folder, "snr", path, repeats=1), read)


def main():
    usual = {each.__name__: each for each in (twix, ismrmrd, bart, pnc, grappa, montecarlo)}
    known = usual | {"paper": paper}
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
