"""Real scanner files, against other libraries and values that were measured without rawsnr."""

import h5py
import ismrmrd
import numpy as np
import pytest
import scipy.io
import twixtools
from pytest import approx

import rawsnr
from tests.support import centred_fft, relative_error, rms

CARTESIAN = {
    "ve11_gre.dat": (160, 2),
    "ve11_pulseq_32ch.dat": (64, 32),
    "xa61_pulseq_16ch.dat": (128, 16),
    "vb19_pulseq_1ch.dat": (256, 1),
}


def twixtools_lines(path):
    blocks = twixtools.read_twix(str(path), verbose=False, parse_geometry=False, parse_pmu=False)
    return [block for block in blocks[-1]["mdb"] if not block.is_flag_set("SYNCDATA")]


def bright(image):
    return image > 0.3 * np.percentile(image, 98)


@pytest.mark.parametrize(
    "name", [*CARTESIAN, "ve11_epi.dat", "ve11_gre_2rep.dat", "ve11_spectroscopy.twix"]
)
def test_samples_equal_those_of_twixtools(real_file, name):
    scan, blocks = rawsnr.open_scan(real_file(name)), twixtools_lines(real_file(name))
    assert len(scan.lines) == len(blocks)
    for index, block in enumerate(blocks):
        assert np.array_equal(scan.read([index], corrected=False)[0], block.data)


@pytest.mark.parametrize("name", CARTESIAN)
def test_images_equal_a_plain_fft(real_file, name):
    size, channels = CARTESIAN[name]
    blocks = [block for block in twixtools_lines(real_file(name)) if block.is_image_scan()]
    kspace = np.array([block.data for block in sorted(blocks, key=lambda block: block.cLin)])
    margin = (kspace.shape[2] - size) // 2
    expected = np.abs(centred_fft(kspace, (0, 2))).transpose(2, 0, 1)[margin : margin + size]
    images = rawsnr.reconstruct(real_file(name), channel_images=True).maps["channel_images"]
    assert images.shape == (size, size, 1, 1, channels)
    images = np.abs(images[:, :, 0, 0])
    gains = np.linalg.norm(images, axis=(0, 1)) / np.linalg.norm(expected, axis=(0, 1))
    assert relative_error(images, expected * gains) < 1e-5
    # Every line of the 32-channel file is flagged for a raw-data correction.
    assert gains == approx(np.ones(channels), abs=1e-4) or channels == 32


def test_the_geometry_of_the_gradient_echo(real_file):
    affine = rawsnr.reconstruct(real_file("ve11_gre.dat")).affines["image"]
    assert affine @ [80, 80, 0, 1] == approx([2.59, -53.92, -54.00, 1], abs=0.01)
    assert approx(np.array([[1, 0, 0], [0, -0.9993, -0.0384]]), abs=1e-3) == affine[:3, :2].T / 1.25


def test_the_epi_matches_the_gradient_echo_and_has_little_ghost(real_file, figure):
    epi, gre = (
        rawsnr.reconstruct(real_file(f"ve11_{name}.dat")).maps["image"][..., 0]
        for name in ("epi", "gre")
    )
    first, second = bright(epi), bright(gre[::2, ::2])
    assert figure("Dice", 2 * np.sum(first & second) / (first.sum() + second.sum())) >= 0.945
    ghost = np.roll(first, 40, axis=1) & ~first & ~second
    assert figure("ghost", epi[ghost].mean() / epi[first].mean()) < 0.12  # uncorrected: 0.20


def test_thermal_sd_matches_the_difference_of_two_repetitions(real_file, figure):
    path = real_file("ve11_gre_2rep.dat")
    kspace = np.zeros((2, 2, 160, 320), np.complex64)
    for block in twixtools_lines(path):
        kspace[block.cRep, :, block.cLin] = block.data
    noise = (kspace[0] - kspace[1])[:, np.r_[:40, 120:160]] / np.sqrt(2)
    scan = rawsnr.Scan.from_arrays(
        kspace, axes="volume channel phase read", noise=noise, readout_oversampling=2
    )
    maps, images = rawsnr.measure_snr(scan).maps, rawsnr.reconstruct(scan).maps["image"]
    inside = bright(maps["mean"])
    difference = (images[..., 0] - images[..., 1])[inside] / np.sqrt(2)
    ratio = rms(maps["mean"][inside] / maps["snr0"][inside]) / difference.std()
    assert figure("ratio", ratio) == approx(1, abs=0.03)


def test_the_16_channel_phantom(real_file, figure):
    arrays = scipy.io.loadmat(real_file("phantom_16ch_with_noise.mat"))
    scan = rawsnr.Scan.from_arrays(
        arrays["S"], axes="read phase channel", noise=arrays["N"], dwell_us=10, noise_dwell_us=5
    )
    result = rawsnr.measure_snr(scan)
    noise, kappa = result.summary["noise"], result.maps["kappa"][bright(result.maps["mean"])]
    assert figure("B", noise["bandwidth"]) == approx(0.792, abs=0.002)
    assert (noise["mean_correlation"], noise["max_correlation"]) == approx((0.14, 0.44), abs=0.006)
    found = [figure(f"κ, percentile {p}", np.percentile(kappa, p)) for p in (1, 50, 99)]
    assert found == approx([1.00, 1.23, 1.42], abs=0.015)
    assert result.warnings == []
    wrong = rawsnr.measure_snr(scan, noise_dwell=1.25)
    assert "SNR₀ is too high" in " ".join(wrong.warnings)


def test_the_ismrmrd_generators_file(real_file):
    path = real_file("shepp_logan_8ch.h5")
    scan = rawsnr.open_scan(path)
    with ismrmrd.File(str(path), "r") as file:
        for index, acquisition in enumerate(file["dataset"].acquisitions[:]):
            assert np.array_equal(scan.read([index])[0], acquisition.data)
    with h5py.File(path) as file:
        truth = file["dataset/coil_images"][0].view(np.complex64).T[32:96]
    images = rawsnr.reconstruct(path, channel_images=True).maps["channel_images"]
    assert (images[:, :, 0] - truth[:, :, None]).real.std() == approx(0.05, rel=0.01)
    result = rawsnr.measure_snr(path)
    expected = np.linalg.norm(truth, axis=-1) / 0.05
    inside = expected > 5
    assert result.summary["noise"]["bandwidth"] == 1
    # One noise line of 128 samples knows the SD to 4%.
    assert np.median(result.maps["snr0"][..., 0][inside] / expected[inside]) == approx(1, abs=0.08)


def test_spectroscopy_is_described_and_refused(real_file, cli, refusal):
    path = real_file("ve11_spectroscopy.twix")
    status, text, _ = cli("info", path)
    assert status == 0 and "34" in text and "spectroscopy" in text
    assert "spectroscopy" in refusal("recon", path)
    assert "spectroscopy" in refusal("snr", path)
