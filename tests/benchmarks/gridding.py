"""`rawsnr recon` of golden-angle spokes beside BART and SigPy, with the same density weights."""

import shutil
import sys
from pathlib import Path

import h5py
import nibabel
import numpy as np

import rawsnr
from tests.benchmarks.processes import compare
from tests.support import relative_error

PEERS = Path(__file__).with_name("gridding_peers.py")


def _write_cfl(path, shape, parts):
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, shape))}\n")
    with path.with_suffix(".cfl").open("wb") as file:
        for part in parts:
            np.asarray(part, np.complex64).tofile(file)


def write_spokes(folder, size, n_spokes, n_channels, n_volumes):
    """One simulated volume, repeated: as spokes.h5, and as BART's k, weights and samples.

    The weights are the ramp times each spoke's share of the angle. The ISMRMRD file holds them too.
    """
    path = folder / "spokes.h5"
    settings = {"sequence": "radial", "subject": "brain", "vendor": "other", "noise": "none"}
    settings |= {"matrix": (size, size), "undersampling": np.pi / 2 * size / (n_spokes - 0.5)}
    rawsnr.simulate_run(path, channels=n_channels, force=True, **settings)
    with h5py.File(path, "r+") as file:
        records = file["dataset/data"][:]
        k = np.stack(records["traj"]).reshape(n_spokes, -1, 2)
        samples = np.stack(records["data"]).view(np.complex64).reshape(n_spokes, n_channels, -1)
        weights = _areas(size * k)
        records["head"]["trajectory_dimensions"] = 3
        for record, values in zip(records, np.dstack([k, weights]), strict=True):
            record["traj"] = values.astype("f4").ravel()
        file["dataset/data"].resize((n_volumes * n_spokes,))
        for volume in range(n_volumes):
            records["head"]["idx"]["repetition"] = volume
            file["dataset/data"][volume * n_spokes : (volume + 1) * n_spokes] = records
            records["head"]["acquisition_time_stamp"] += round(
                rawsnr.simulate.Simulation.tr_s * 400
            )
    frame = (2 * size, n_spokes)
    _write_cfl(folder / "k", (3, *frame), [np.dstack([size * k, 0 * weights])])
    _write_cfl(folder / "weights", (1, *frame), [weights])
    shape = (1, *frame, n_channels, *[1] * 6, n_volumes)
    _write_cfl(
        folder / "samples", shape, [np.ascontiguousarray(samples.swapaxes(0, 1))] * n_volumes
    )
    return path


def _areas(k):
    """(spoke, sample) areas of samples half a step apart, from k in cycles per field of view."""
    angles = np.arctan2(k[:, 0, 1], k[:, 0, 0]) % np.pi
    order, shares = np.argsort(angles), np.empty(len(k))
    gaps = np.diff(angles[order], append=angles.min() + np.pi)
    shares[order] = (gaps + np.roll(gaps, 1)) / 2
    return shares[:, None] * np.linalg.norm(k, axis=-1).clip(1 / 8) / 2


def gridding(folder, size=256, n_spokes=400, n_channels=32, n_volumes=20, rounds=1):
    path = write_spokes(folder, size, n_spokes, n_channels, n_volumes)
    print(f"{path.name}, {path.stat().st_size / 1e9:.1f} GB")
    output = "-o", folder / "out", "--force", "--no-report"
    peers = ["bart"] * bool(shutil.which("bart")) + ["sigpy"]
    commands = {"rawsnr recon": (sys.executable, "-m", "rawsnr", "recon", path, *output)}
    # The last argument only has `compare` bring the samples into the page cache.
    commands |= {n: (sys.executable, PEERS, n, folder, folder / "samples.cfl") for n in peers}
    compare(commands, rounds)
    ours = nibabel.load(folder / "out" / "image.nii.gz").get_fdata()[:, :, 0]
    for name in peers:
        error = relative_error(ours, np.load(folder / f"{name}.npy"))
        print(f"  rawsnr's images differ from {name}'s by {error:.2%}")
        assert error < 0.01
