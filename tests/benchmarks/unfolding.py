"""g and aliasing beside other libraries at their defaults. Needs the `benchmark` extra.

RAWSNR_DATA=... python -m tests.benchmarks.unfolding

Every method gets the same whitened data and 24 reference lines. g comes from added noise. Aliasing
is the error against the fully sampled image, averaged over 5×5 voxels to take the noise out.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
import sigpy.mri
from pygrappa import mdgrappa, slicegrappa
from scipy.ndimage import uniform_filter

import rawsnr
from tests.recon.unfold.test_grappa import REAL, noise_of_air, real_kspace
from tests.support import centred_fft, complex_noise, relative_error


def image_of(kspace):
    return np.linalg.norm(centred_fft(kspace, (0, 1), inverse=True), axis=-1)


def with_rawsnr(draws, central, **options):
    scan = rawsnr.Scan.from_arrays(draws, axes="volume read phase channel", reference=central)
    result = rawsnr.reconstruct(
        scan, noise=np.eye(draws.shape[-1]), noise_dwell=1, discard=0, **options
    )
    return np.moveaxis(result.maps["image"][:, :, 0], 2, 0)


def with_sense(draws, central):
    return with_rawsnr(draws, central, unfold="sense")


def with_pygrappa(draws, central):
    block, weights, images = central[:, np.abs(central).sum(axis=(0, 2)) > 0], None, []
    for kspace in draws:
        filled, weights = mdgrappa(kspace, block, weights=weights, ret_weights=True)
        images.append(image_of(filled))
    return np.array(images)


def with_sigpy(draws, central):
    maps = sigpy.mri.app.EspiritCalib(np.moveaxis(central, 2, 0), show_pbar=False).run()
    apps = (
        sigpy.mri.app.SenseRecon(each, maps, show_pbar=False) for each in np.moveaxis(draws, 3, 1)
    )
    return np.abs([each.run() for each in apps])


def in_plane(name, factor):
    full = real_kspace(lambda file: Path(os.environ["RAWSNR_DATA"], file), name)
    full = (full @ np.linalg.inv(np.linalg.cholesky(noise_of_air(full))).T).astype(np.complex64)
    rows = np.arange(full.shape[1])[:, None] - full.shape[1] // 2
    added = 0.1 * complex_noise(np.random.default_rng(0), (4, *full.shape))
    draws = np.array([full, *(full + added)], np.complex64)
    whole = np.array([image_of(each) for each in draws])
    inside = whole[0] > 0.3 * np.percentile(whole[0], 98)

    def variance(images):
        return uniform_filter(np.mean((images[1:] - images[0]) ** 2, axis=0), 5)[inside]

    print(f"{name}, R = {factor}")
    for method in (with_rawsnr, with_sense, with_pygrappa, with_sigpy):
        images = method(draws * (rows % factor == 0), full * ((rows >= -12) & (rows < 12)))
        g = np.median(np.sqrt(variance(images) / variance(whole) / factor))
        error = uniform_filter((images[0] - whole[0]) * inside, 5)[inside]
        aliasing = np.linalg.norm(error) / np.linalg.norm(whole[0][inside])
        print(f"  {method.__name__[5:]:10} g {g:.2f}, aliasing {aliasing:.2%}", flush=True)


def multiband():
    """Cartesian lines, since slicegrappa knows no ghost. Its reference has the same contrast."""
    settings = {"sequence": "cartesian", "slices": 3, "slice_mm": 40.0, "multiband": 3, "snr": 300}
    with tempfile.TemporaryDirectory() as folder:
        run = rawsnr.simulate_run(Path(folder, "run.dat"), **settings)
        ours = rawsnr.reconstruct(run.path).maps["image"]
    truth = np.linalg.norm(run.signal, axis=-1)
    shifted = np.stack([np.roll(run.signal[:, :, z], 16 * z, 1) for z in range(3)], axis=-1)
    kspace, generator = centred_fft(shifted, (0, 1)), np.random.default_rng(0)
    root = np.linalg.cholesky(run.noise_covariance / 2)
    noise = root @ complex_noise(generator, (*kspace.shape[:3], 4))
    apart = slicegrappa(
        kspace.sum(axis=3, keepdims=True) + noise[..., :1], kspace + noise[..., 1:], split=True
    )
    theirs = np.stack([np.roll(image_of(apart[:, :, :, 0, z]), -16 * z, 1) for z in range(3)], -1)
    inside = run.maps["labels"] > 0
    for name, image in (("rawsnr", ours), ("slicegrappa", theirs)):
        print(f"3 bands, {name}: error {relative_error(image[inside], truth[inside]):.2%}")


if __name__ == "__main__":
    multiband()
    for case in REAL:
        in_plane(*case)
