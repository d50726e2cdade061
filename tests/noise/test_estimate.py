"""Noise from a scan's own image lines, against the simulator's truth and real noise."""

from contextlib import suppress

import finufft
import numpy as np
import pytest
import scipy.io
from pytest import approx
from scipy import ndimage

import rawsnr
from tests.noise.estimate_scans import against_truth
from tests.support import centred_fft, complex_noise, random_covariance

REAL_SCANS = "ve11_gre ve11_gre_2rep ve11_epi ve11_pulseq_32ch xa61_pulseq_16ch vb19_pulseq_1ch "
REAL_SCANS += "pulseq/gre pulseq/gre_labels pulseq/gre_short_protocol pulseq/gre_dicom pulseq/epi "
REAL_SCANS += "pulseq/gre_3echo_bipolar pulseq/gre_3seg pulseq/epi_one_adc pulseq/epi96"


def median_ratio(estimated, measured):
    inside = measured > 0.3 * np.percentile(measured, 98)
    return np.median(estimated[inside]) / np.median(measured[inside])


def test_scans_of_every_kind(simulate, draws, figure):
    seeds, found = draws(0, 1, 5, 200), []
    for seed in seeds:
        with suppress(rawsnr.RawSnrError):  # it counts as a scan without an estimate
            found.append(against_truth(simulate, seed))
    ratios, uncertainties = np.transpose(found)
    errors = np.abs(ratios - 1)
    # Nine in ten; of a quick share, three standard deviations fewer.
    least = 0.9 - (3 * 0.3 / len(seeds) ** 0.5 if len(seeds) < 200 else 0)
    assert figure("estimated", len(found) / len(seeds)) >= least
    assert figure("within 3%", np.mean(errors < 0.03)) >= least
    assert figure("within twice the uncertainty", np.mean(errors < 2 * uncertainties)) >= least
    assert figure("largest error", errors.max()) < 0.1


def test_whitening_with_few_samples_does_not_flatter_the_optimal_combine(simulate):
    run = simulate(channels=64, sequence="cartesian", matrix=(32, 32), noise="none")
    result, inside = rawsnr.measure_snr(run.path, combine="optimal"), run.maps["labels"] > 0
    bias = result.summary["noise"]["whitening_bias"]
    ratio = np.median(result.maps["snr0"][inside] / run.maps["snr0_optimal"][inside])
    # Such weights really reach 1 / √bias of the optimum, while they seem to reach √bias of it.
    assert bias > 1.05 and ratio == approx(bias**-0.5, abs=0.03)


@pytest.mark.parametrize("combine", ["rss", "optimal"])
def test_real_images_against_their_independent_noise(real_file, combine, figure):
    arrays = scipy.io.loadmat(real_file("phantom_16ch_with_noise.mat"))
    scan = rawsnr.open_scan(real_file("ve11_gre_2rep.dat"))
    lines = scan.lines[scan.lines["kind"] == 0]
    kspace = np.zeros((2, 160, 2, 320), np.complex64)
    kspace[lines["repetition"], lines["line"]] = scan.read(np.flatnonzero(scan.lines["kind"] == 0))
    difference = (kspace[0] - kspace[1])[np.r_[:40, 120:160]] / np.sqrt(2)
    for name, images, layout, noise in (
        (
            "16 channels",
            arrays["S"],
            {"axes": "read phase channel", "dwell_us": 10},
            {"noise": arrays["N"], "noise_dwell_us": 5},
        ),
        (
            "2 channels",
            kspace[0],
            {"axes": "phase channel read", "readout_oversampling": 2},
            {"noise": difference},
        ),
    ):
        estimated, measured = (
            rawsnr.measure_snr(rawsnr.Scan.from_arrays(images, **layout, **more), combine=combine)
            for more in ({}, noise)
        )
        assert estimated.summary["noise"]["estimated"]
        assert not measured.summary["noise"]["estimated"]
        ratio = median_ratio(estimated.maps["snr0"], measured.maps["snr0"])
        assert figure(name, ratio) == approx(1, abs=0.04)


def test_every_real_scan_has_an_estimate(real_file, figure):
    density = {}
    for name in REAL_SCANS.split():
        result = rawsnr.estimate_noise(real_file(f"{name}.dat"))
        noise = result.summary["noise"]
        assert noise["estimated"]
        figure("uncertainty", noise["uncertainty"])
        assert noise["bandwidth"] == approx(0.793, abs=0.015)
        density[name] = result.covariance.trace().real * noise["dwell_us"]
    # One coil and phantom have one noise power per Hz, whatever the sequence.
    for first, second in (
        ("ve11_epi", "ve11_gre"),
        ("pulseq/epi", "pulseq/epi_one_adc"),
        ("pulseq/gre_3seg", "pulseq/gre"),
    ):
        ratio = np.sqrt(density[first] / density[second])
        assert figure("same coil", ratio) == approx(1, abs=0.04)


def test_the_estimate_is_said_in_words_and_can_be_stored(simulate, cli, results, tmp_path):
    path = simulate(noise="none", matrix=(48, 48)).path
    status, text, _ = cli("snr", path, "-o", tmp_path / "snr")
    page = (tmp_path / "snr/report.html").read_text("utf-8")
    assert status == 0 and "estimated from the parts" in text
    assert "estimated from the parts" in page and "from the image lines themselves" in page
    direct, stored = results("snr", path), results("noise", path)
    again = results("snr", path, "--noise", stored.folder / "noise.npz")
    assert again["snr0"] == approx(direct["snr0"], rel=1e-5)
    for key in ("estimated", "uncertainty"):
        assert again.summary["noise"][key] == direct.summary["noise"][key]
    assert results("recon", path, "--combine", "optimal").summary["noise"]["estimated"]
    assert results("recon", path).summary["noise"] is None


@pytest.mark.parametrize("command", ["kappa", "pnc"])
def test_ground_truth_needs_consent(command, simulate, refusal, results):
    runs = [simulate(noise="none", volumes=12, flip_angle=a, seed=a).path for a in (30, 90)]
    assert "--estimate-noise" in refusal(command, *runs)
    stored = results("noise", runs[0]).folder / "noise.npz"
    assert "is an estimate" in refusal(command, *runs, "--noise", stored)
    assert results(command, *runs, "--estimate-noise").summary["noise"]["estimated"]


def test_a_forced_estimate_checks_the_dwell_time_of_noise_lines(simulate, results, refusal):
    path = simulate(matrix=(48, 48), volumes=4).path
    sound = results("snr", path, "--estimate-noise")
    dwell_us = sound.summary["noise"]["measured"]["dwell_us"]
    assert sound.summary["noise"]["measured"]["estimated_over_measured_sd"] == approx(1, abs=0.03)
    assert "would explain" not in sound.warnings
    wrong = results("snr", path, "--estimate-noise", "--noise-dwell", 2 * dwell_us)
    assert wrong.summary["noise"]["measured"]["implied_dwell_us"] == approx(dwell_us, rel=0.06)
    assert "would explain" in wrong.warnings and np.array_equal(wrong["snr0"], sound["snr0"])
    assert "has none" in refusal("snr", simulate(noise="none").path, "--noise-dwell", 5)


def coil_images(generator, n_channels, size=64):
    y, x = np.mgrid[-0.5 : 0.5 : size * 1j, -0.5 : 0.5 : size * 1j]
    angles = 2 * np.pi * (np.arange(n_channels) + generator.random())[:, None, None] / n_channels
    apart = x - 0.7 * np.cos(angles) + 1j * (y - 0.7 * np.sin(angles))
    return 1 / apart, np.hypot(x, y)


def with_noise(generator, images, sd):
    covariance = random_covariance(generator, len(images))
    noise = np.linalg.cholesky(covariance) @ complex_noise(generator, images.shape).swapaxes(0, 1)
    return centred_fft(images, (1, 2)) + sd * noise.swapaxes(0, 1), 2 * sd**2 * covariance


@pytest.mark.parametrize("n_channels", [1, 2, 8, 32])
@pytest.mark.parametrize("texture", ["white", "real", "fading", "uniform coils"])
def test_signal_everywhere_is_refused(n_channels, texture):
    generator = np.random.default_rng([n_channels, len(texture)])
    coils, radius = coil_images(generator, n_channels)
    image = complex_noise(generator, radius.shape)
    if texture == "real":
        image = generator.uniform(0.5, 1.5, radius.shape)
    elif texture == "fading":
        image = 3 + centred_fft(image / (0.02 + radius), (0, 1), inverse=True) / 20
    elif texture == "uniform coils":
        coils, image = coils[:, :1, :1] + 0 * radius, 1 + 0.3 * image.real
    kspace, _ = with_noise(generator, coils * image, 0.002)
    with pytest.raises(rawsnr.RawSnrError, match="cannot be estimated from its own samples"):
        rawsnr.measure_snr(rawsnr.Scan.from_arrays(kspace))


def test_a_smooth_object_that_fills_the_field_of_view_leaves_outer_k_space():
    generator = np.random.default_rng(3)
    coils, radius = coil_images(generator, 8)
    kspace, covariance = with_noise(generator, coils * np.cos(radius), 0.02)
    result = rawsnr.estimate_noise(rawsnr.Scan.from_arrays(kspace))
    assert result.covariance.trace().real == approx(covariance.trace().real, rel=0.08)


def test_a_scan_without_noise_is_refused():
    coils, radius = coil_images(np.random.default_rng(0), 4)
    scan = rawsnr.Scan.from_arrays(centred_fft(coils * (radius < 0.3), (1, 2)))
    with pytest.raises(rawsnr.RawSnrError, match="hold no noise"):
        rawsnr.measure_snr(scan)


def test_spikes_and_a_zipper_are_not_noise():
    generator = np.random.default_rng(5)
    coils, radius = coil_images(generator, 4, 96)
    kspace, covariance = with_noise(generator, coils * (radius < 0.3), 0.02)
    kspace[:, 14, 70] += 3
    kspace += 0.05 * np.exp(2j * np.pi * (0.41 * np.arange(96) + generator.random((96, 1))))
    result = rawsnr.estimate_noise(rawsnr.Scan.from_arrays(kspace))
    assert result.covariance.trace().real == approx(covariance.trace().real, rel=0.06)


@pytest.mark.parametrize("slope", [-0.45, 0.45])
def test_a_sloping_spectrum_keeps_its_sign(slope):
    generator = np.random.default_rng(7)
    coils, radius = coil_images(generator, 8, 96)
    power = 1 + slope * (np.arange(96) / 96 - 0.5)
    images = coils * (radius < 0.35)
    noisy = images + 0.02 * np.sqrt(power) * complex_noise(generator, (2, *images.shape))
    scan = rawsnr.Scan.from_arrays(centred_fft(noisy, (2, 3)), axes="volume channel phase read")
    ratio = rawsnr.measure_snr(scan).maps["snr0"][..., 0].T
    ratio = ratio / (np.linalg.norm(images, axis=0) / 0.02 / np.sqrt(power) + 1e-9)
    sides = [np.median(ratio[38:58, columns]) for columns in (slice(18, 26), slice(70, 78))]
    assert sides == approx([1, 1], abs=0.025)


@pytest.mark.parametrize(
    "settings",
    [
        {"sequence": "radial", "channels": 4},
        {"sequence": "radial", "channels": 4, "volumes": 2, "turning": True},
        {"sequence": "spiral", "channels": 20, "arms": 2, "undersampling": 1.8},
        {"sequence": "spiral", "channels": 4, "arms": 1, "volumes": 2},
    ],
)
def test_spokes_and_spirals(simulate, figure, settings):
    """The same samples, once with 256 lines of measured noise."""
    path = simulate(format="ismrmrd", matrix=(64, 64), **settings).path
    measured, estimated = (rawsnr.measure_snr(path, estimate_noise=own) for own in (False, True))
    ratio = median_ratio(estimated.maps["snr0"], measured.maps["snr0"])
    assert figure("estimated / measured", ratio) == approx(1, abs=0.03)


def test_a_spiral_whose_band_is_full_of_signal_is_refused():
    """A mottled disc, read at one sample for each step of k, looks like filtered noise."""
    random, turns = np.random.default_rng(0), np.sqrt(np.linspace(1e-4, 1, 1800))
    k = 64 * turns * np.exp(2j * np.pi * (8.9 * turns + np.arange(4)[:, None] / 4))
    x, y = np.indices((384, 384)) / 384 - 0.5
    mottle = np.sign(ndimage.gaussian_filter(random.normal(size=x.shape), 5))
    angles = np.arange(20)[:, None, None] * np.pi / 10
    distance = np.hypot(x - 0.6 * np.cos(angles), y - 0.6 * np.sin(angles))
    coils = np.exp(1j * (angles + 3 * x * np.cos(angles))) / (0.1 + distance**2)
    images = (np.hypot(x, 1.1 * y) < 0.42) * (1 + 0.3 * mottle) * coils
    radians = 2 * np.pi * k.ravel() / 384
    signal = finufft.nufft2d2(radians.real.copy(), radians.imag.copy(), images, nthreads=1)
    samples = 0.007 * signal.reshape(20, 4, -1) + complex_noise(random, (20, 4, 1800))
    response = (1 + (np.fft.fftfreq(1800) / 0.39) ** 12) ** -0.5  # a receiver's filter
    scan = rawsnr.Scan.from_arrays(
        np.fft.ifft(np.fft.fft(samples) * response),
        trajectory=np.stack([k.real, k.imag], -1),
        matrix=128,
    )
    with pytest.raises(rawsnr.RawSnrError, match="signal fills the band"):
        rawsnr.estimate_noise(scan)


def test_other_ways_to_whiten_allow_for_the_same_bias(simulate):
    run = simulate(channels=48, sequence="cartesian", matrix=(32, 32), noise="none")
    inside = run.maps["labels"] > 0
    optimal = rawsnr.measure_snr(run.path, combine="optimal", replicas=8)
    virtual = rawsnr.measure_snr(run.path, virtual_channels=24).maps["snr0"]
    snr0, by_replicas = (optimal.maps[name][inside] for name in ("snr0", "snr0_replica"))
    assert optimal.summary["noise"]["whitening_bias"] > 1.05
    assert np.mean((snr0 / by_replicas) ** 2) ** 0.5 == approx(1, abs=0.03)
    assert np.median(virtual[inside] / snr0) == approx(1, abs=0.02)


def test_a_calibration_scans_noise_lines_leave_an_estimated_run_alone(simulate):
    settings = {"channels": 24, "sequence": "cartesian", "matrix": (32, 32), "acceleration": 2}
    runs = [simulate(noise=noise, **settings).path for noise in ("none", "prescan")]
    alone, calibrated = (
        rawsnr.measure_snr(runs[0], unfold="sense", calibration=path).maps["snr0"] for path in runs
    )
    assert np.nanmedian(calibrated[alone > 0] / alone[alone > 0]) == approx(1, abs=0.02)
