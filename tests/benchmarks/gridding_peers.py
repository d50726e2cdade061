"""Read, weight, grid and combine the spokes of `gridding.write_spokes` with BART or SigPy.

python gridding_peers.py bart|sigpy FOLDER

Both read BART's plain arrays, which costs less than ISMRMRD, and are given the density weights.
Each leaves the root-sum-of-squares images in FOLDER as NAME.npy, (x, y, volume).
"""

import subprocess
import sys
from pathlib import Path

import numpy as np


def shape_of(path):
    """The sizes of a BART array, the fastest first."""
    return tuple(map(int, path.with_suffix(".hdr").read_text().splitlines()[1].split()))


def read_cfl(path):
    """A BART array with its axes reversed, and without those of length 1."""
    return (
        np.fromfile(path.with_suffix(".cfl"), np.complex64).reshape(shape_of(path)[::-1]).squeeze()
    )


def with_bart(folder):
    """All volumes in one call, so that BART sets up its operator once."""
    size = shape_of(folder / "weights")[1] // 2
    for step in (
        "fmac samples weights weighted",
        f"nufft -a -d {size}:{size}:1 k weighted channels",
        "rss 8 channels combined",
    ):
        subprocess.run(["bart", *step.split()], cwd=folder, check=True, capture_output=True)
    return read_cfl(folder / "combined").real.T


def with_sigpy(folder):
    import sigpy

    k, weights = read_cfl(folder / "k").real[..., :2], read_cfl(folder / "weights").real
    _, n_samples, n_spokes, n_channels, *_, n_volumes = shape_of(folder / "samples")
    shape, images = (n_channels, n_samples // 2, n_samples // 2), []
    with (folder / "samples.cfl").open("rb") as file:
        for _ in range(n_volumes):
            samples = np.fromfile(file, np.complex64, n_channels * n_spokes * n_samples)
            channels = sigpy.nufft_adjoint(samples.reshape(-1, *weights.shape) * weights, k, shape)
            images.append(np.linalg.norm(channels, axis=0))
    return np.stack(images, axis=-1)


PEERS = {"bart": with_bart, "sigpy": with_sigpy}

if __name__ == "__main__":
    name, folder = sys.argv[1], Path(sys.argv[2])
    np.save(folder / f"{name}.npy", PEERS[name](folder))
