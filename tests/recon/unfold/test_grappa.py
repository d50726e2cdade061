"""Accelerated scans: the images, and what the kernel does to noise."""

import shutil
import subprocess

import h5py
import numpy as np
import pytest
import scipy.io
from pytest import approx
from scipy import ndimage

import rawsnr
from rawsnr.combine.methods import BUILT_IN
from tests import editing
from tests.support import BOTH_FORMATS, centred_fft, relative_error, rms

ARRAY = {"channels": 16, "matrix": (48, 48), "snr": 1500, "noise_lines": 256}


def magnitude(run):
    return np.linalg.norm(run.signal, axis=-1)


@pytest.mark.parametrize("sequence", ["cartesian", "epi"])
@pytest.mark.parametrize("factor", [2, 3, 4])
def test_snr0_holds_under_acceleration(simulate, figure, long_only, factor, sequence):
    long_only((factor, sequence) not in ((2, "epi"), (4, "cartesian")))
    run = simulate(**ARRAY, acceleration=factor, sequence=sequence, volumes=60, phase_drift=3.0)
    inside = run.maps["labels"] > 0
    air = ~ndimage.binary_dilation(inside, iterations=4)
    folded = np.any([np.roll(inside, 48 * n // factor, 1) for n in range(1, factor)], axis=0)
    for combine in ("rss", "optimal"):
        maps = rawsnr.measure_snr(run.path, combine=combine, replicas=30).maps
        snr0 = maps["snr0"][inside]
        assert figure("to tSNR", rms(snr0 / maps["tsnr"][inside])) == approx(1, abs=0.02)
        assert figure("to replicas", rms(snr0 / maps["snr0_replica"][inside])) == approx(
            1, abs=0.02
        )
    lost = run.maps["snr0_optimal"][inside] / (snr0 * np.sqrt(factor))
    assert np.median(maps["gfactor"][inside] / lost) == approx(1, abs=0.02)
    leaks = []
    for combine in [*BUILT_IN, "channel:3"]:
        snr0 = rawsnr.measure_snr(run.path, combine=combine).maps["snr0"]
        leaks.append(snr0[air & folded].mean() / snr0[inside].mean())
    assert figure("air over object", max(leaks)) < 0.05


@pytest.mark.parametrize("format", BOTH_FORMATS)
@pytest.mark.parametrize(
    "settings",
    [
        {"reference": "integrated", "sequence": "cartesian"},
        {"reference": "integrated", "sequence": "cartesian", "acceleration": 3, "first_line": 2},
        {"reference": "flash", "centre_mm": (15.0, 0.0, 0.0)},
        {"first_line": 1, "slices": 3},
        {"partial_fourier": 0.75},
        {"phase_resolution": 0.75, "sequence": "cartesian"},
        {"phase_oversampling": 0.25, "sequence": "cartesian"},
        {"matrix": (48, 38), "acceleration": 3},
        {"matrix": (64, 64), "acceleration": 5, "channels": 32, "reference_lines": 40},
    ],
    ids=lambda settings: "-".join(map(str, settings.values())),
)
def test_each_kind_of_sampling_gives_the_true_image(simulate, format, settings):
    run = simulate(**ARRAY | {"acceleration": 2, "format": format} | settings)
    assert relative_error(rawsnr.reconstruct(run.path).maps["image"], magnitude(run)) < 0.03


def real_kspace(real_file, name):
    """(read, phase, channel)."""
    if name.endswith(".mat"):
        return scipy.io.loadmat(real_file(name))["S"]
    scan = rawsnr.open_scan(real_file(name))
    return scan.read(np.argsort(scan.lines["line"])).transpose(2, 0, 1)


def undersampled(full, factor, **arguments):
    rows = np.arange(full.shape[1])[:, None] - full.shape[1] // 2
    sampled, central = full * (rows % factor == 0), full * ((rows >= -12) & (rows < 12))
    return rawsnr.Scan.from_arrays(
        sampled, axes="read phase channel", reference=central, **arguments
    )


def noise_of_air(full, margin=3):
    """The channels' covariance so many voxels from the object. It holds some ringing too."""
    images = centred_fft(full, (0, 1), inverse=True)
    level = np.linalg.norm(images, axis=-1)
    air = images[
        ~ndimage.binary_dilation(level > 0.1 * np.percentile(level, 98), iterations=margin)
    ]
    return air.T @ air.conj() / len(air)


# The error of release 0.1.0 against the fully sampled image, and the most that the median g may be.
REAL = {
    ("phantom_16ch_with_noise.mat", 2): (0.01176, np.inf),
    ("phantom_16ch_with_noise.mat", 3): (0.02172, np.inf),
    ("xa61_pulseq_16ch.dat", 2): (0.01939, np.inf),
    ("xa61_pulseq_16ch.dat", 3): (0.028, np.inf),
    ("ve11_pulseq_32ch.dat", 2): (0.005858, 1.15),
    ("ve11_pulseq_32ch.dat", 3): (0.01244, 1.56),
}


@pytest.mark.parametrize(("name", "factor"), REAL)
def test_real_data_that_are_undersampled_afterwards(real_file, figure, name, factor):
    full, (released, most_g) = real_kspace(real_file, name), REAL[name, factor]
    truth, scan = (
        np.linalg.norm(centred_fft(full, (0, 1), inverse=True), axis=-1),
        undersampled(full, factor),
    )
    noise = {"noise": noise_of_air(full), "noise_dwell": 1}

    def error(**options):
        return relative_error(rawsnr.reconstruct(scan, **options).maps["image"][..., 0], truth)

    assert error(regularization=3e-5) == approx(released, rel=0.002)
    assert figure("error over the release's", error() / released) < 1.2
    assert figure("the same with noise", error(**noise) / released) < 1.2
    assert error(noise=9 * noise["noise"], noise_dwell=1) < 1.3 * released  # overstated noise
    g = rawsnr.measure_snr(scan, combine="whitened-rss", **noise).maps["gfactor"][..., 0]
    assert figure("g", np.median(g[truth > 0.3 * np.percentile(truth, 98)])) < most_g


@pytest.mark.skipif(
    not shutil.which("ismrmrd_generate_cartesian_shepp_logan"), reason="needs ismrmrd-tools"
)
def test_the_ismrmrd_generators_accelerated_file(tmp_path, figure):
    path, options = tmp_path / "generated.h5", "-m 64 -c 8 -r 2 -a 2 -w 24 -n 0.005 -C -o"
    subprocess.run(["ismrmrd_generate_cartesian_shepp_logan", *options.split(), path], check=True)
    with h5py.File(path) as file:
        coils = file["dataset/coil_images"][0].view(np.complex64)
    truth = np.linalg.norm(coils, axis=0).T[32:96]
    for volume in np.moveaxis(rawsnr.reconstruct(path).maps["image"][:, :, 0], -1, 0):
        assert figure("error", relative_error(volume, truth)) < 0.1


def test_what_cannot_be_calibrated_is_refused(simulate, refusal, results):
    fast = {"acceleration": 3, "channels": 8, "volumes": 20}
    bare, run = simulate(reference="none", **fast).path, simulate(**fast).path
    assert "no reference lines" in refusal("snr", bare)
    assert "only 4 consecutive" in refusal("snr", simulate(reference_lines=4, **fast).path)
    assert "hold no signal" in refusal("recon", simulate(flip_angle=0, **fast).path)
    borrowed = results("snr", bare, "--calibration", run)["gfactor"]
    assert relative_error(borrowed, results("snr", run)["gfactor"]) < 1e-5


def test_too_few_channels_and_shifting_lines_are_noticed(simulate, refusal, results):
    assert "cannot unfold" in refusal("snr", simulate(acceleration=3, channels=2).path)
    assert "are few for R = 3" in results("snr", simulate(acceleration=3).path).warnings
    path = simulate(acceleration=2, sequence="cartesian", volumes=2).path
    with editing.twix(path) as measurement:
        for record in measurement.images:
            record.head["line"] += record.head["repetition"]
    assert "other lines from one volume to the next" in results("snr", path).warnings
