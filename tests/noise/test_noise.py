"""Measuring noise, and noticing what is wrong with it."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.noise import noise_covariance, whitening_matrix
from rawsnr.simulate.coils import receiver_filter
from tests import editing
from tests.support import complex_noise, random_covariance


@pytest.mark.parametrize("seed", range(10))
def test_whitening_gives_twice_the_identity(seed):
    generator = np.random.default_rng(seed)
    n_channels = generator.integers(1, 65)
    covariance = random_covariance(generator, n_channels) * 10 ** generator.uniform(-14, 4)
    whitener = whitening_matrix(covariance)
    assert np.allclose(whitener @ covariance @ whitener.conj().T, 2 * np.eye(n_channels))


def test_the_covariance_is_numpys_about_zero():
    samples = complex_noise(np.random.default_rng(0), (50, 5, 200))
    flat = samples.swapaxes(0, 1).reshape(5, -1)
    assert np.allclose(noise_covariance(samples), np.cov(np.c_[flat, -flat], bias=True))


def test_fresh_noise_is_whitened_to_unit_sd(simulate, results, figure):
    first, second = (simulate(channels=32, flip_angle=0, volumes=100, seed=n) for n in (1, 2))
    stored, scan = (
        np.load(results("noise", first.path).folder / "noise.npz"),
        rawsnr.open_scan(second.path),
    )
    whitened = stored["whitener"] @ scan.read(range(len(scan.lines)))
    for part in (whitened.real, whitened.imag):
        # Each channel's SD has a sampling error of 0.3%.
        assert part.std(axis=(0, 2)) == approx(np.ones(32), abs=0.012)
        assert figure("SD", part.std()) == approx(1, abs=0.002)
    assert stored["bandwidth"] == approx(receiver_filter(48).mean(), abs=0.005)


def edited_no_rf(simulate, change, **settings):
    path = simulate(
        **{"flip_angle": 0, "volumes": 20, "noise": "none", "channels": 6} | settings
    ).path
    with editing.twix(path) as measurement:
        for number, record in enumerate(r for r in measurement.records if r.head["channels"]):
            change(number, record.samples)
    return path


def test_clean_noise_raises_no_flag(simulate, results):
    assert results("noise", edited_no_rf(simulate, lambda *_: None)).warnings == ""


def test_spikes_are_flagged_and_left_out(simulate, results):
    def spike(number, samples):
        samples[:, 3] += 1e-3 * (number % 108 == 10)

    clean = results("noise", edited_no_rf(simulate, lambda *_: None)).summary["noise"]
    noise = results("noise", edited_no_rf(simulate, spike)).summary["noise"]
    assert noise["spiking_lines"] == 5
    assert noise["channel_sd"] == approx(clean["channel_sd"], rel=0.005)


def test_interference_is_found_at_its_frequency(simulate, results):
    def tone(number, samples):
        samples += 1e-6 * np.exp(2j * np.pi * (6 * np.arange(48) / 48 + 0.37 * number))

    noise = results("noise", edited_no_rf(simulate, tone)).summary["noise"]
    assert noise["interference_khz"] == approx([6 / (48 * 3.1e-3)])


@pytest.mark.parametrize("fault", ["dead", "duplicates"])
@pytest.mark.parametrize("combine", ["optimal", "whitened-rss"])
def test_a_singular_covariance_gives_the_snr_of_the_other_channels(
    simulate, results, fault, combine
):
    def spoil(_, samples):
        samples[5] = 0 if fault == "dead" else samples[0]

    settings = {"flip_angle": 90, "noise": "inline", "noise_lines": 1024, "sequence": "cartesian"}
    saved = results("snr", edited_no_rf(simulate, spoil, **settings), "--combine", combine)
    run = simulate(channels=6, **settings)
    signal = run.signal[12, 12, 0, :5]
    expected = np.sqrt(2 * signal.conj() @ np.linalg.solve(run.noise_covariance[:5, :5], signal))
    assert saved["snr0"][12, 12, 0] == approx(expected.real, rel=0.02)
    assert fault in saved.warnings


def test_unusable_noise_is_refused_by_cause(simulate, refusal, results):
    run = simulate(noise="none").path
    assert "8 channels, but" in refusal("snr", run, "--noise", simulate(channels=8).path)
    for snr in (180, 5):
        signal = simulate(noise="none", snr=snr, volumes=4).path
        assert "holds signal" in refusal("snr", run, "--noise", signal)
    assert "non-finite" in refusal("noise", edited_no_rf(simulate, lambda _, s: s.fill(np.nan)))
    assert "zero" in refusal("noise", edited_no_rf(simulate, lambda _, s: s.fill(0)))
    few = {"noise": "inline", "noise_lines": 1}
    assert "too few noise samples" in refusal("snr", simulate(channels=48, **few).path)
    assert (
        "overstate it by about 20.0%" in results("snr", simulate(channels=8, **few).path).warnings
    )
