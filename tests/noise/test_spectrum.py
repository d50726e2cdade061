"""Noise whose power slopes along the readout, and noise that comes in very long lines."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.noise.measure import measure_own_noise
from rawsnr.noise.model import load_noise
from tests import editing
from tests.support import complex_noise

SLOPE = 0.75  # per cycle per sample: the power rises by 46% over the central half


def coloured(generator, shape, power):
    """Lines in time order, with `power` as a function of cycles per sample."""
    spectrum = complex_noise(generator, shape) * np.sqrt(power(np.fft.fftfreq(shape[-1])))
    return np.fft.ifft(spectrum, norm="ortho").astype(np.complex64)


def measured(noise):
    """Of (line, channel, sample) noise at 5 µs."""
    kspace = np.ones((4, noise.shape[1], 8), complex)
    options = {"axes": "phase channel read", "dwell_us": 5, "noise_dwell_us": 5}
    return measure_own_noise(rawsnr.Scan.from_arrays(kspace, noise=noise, **options))


def tilt(samples):
    factors = np.sqrt(1 + SLOPE * np.fft.fftfreq(samples.shape[-1]))
    samples[:] = np.fft.ifft(np.fft.fft(samples) * factors)


def sides(saved):
    """tSNR over SNR₀ in the two outer thirds of the readout: 1 if the noise is known."""
    snr0, tsnr = saved["snr0"], saved["tsnr"]
    bright = snr0 > 15
    thirds = np.array_split(np.arange(len(snr0)), 3)[::2]
    return [np.mean((tsnr[third] / snr0[third].clip(1))[bright[third]]) for third in thirds]


def block_scan(noise, image_power, n_samples=64, seed=0, **options):
    """A bar that fills the readout's field of view, in 60 volumes with coloured noise."""
    image = np.zeros((32, n_samples))
    image[4:28, n_samples // 2 - 16 : n_samples // 2 + 16] = 60
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(image), norm="ortho"))
    backward = options.get("reversed_lines", np.zeros(32, bool))
    kspace[backward] = kspace[backward, ::-1]
    lines = coloured(np.random.default_rng(seed), (60, 32, 2, n_samples), image_power)
    return rawsnr.Scan.from_arrays(
        kspace[:, None] + lines,
        axes="volume phase channel read",
        noise=noise,
        readout_oversampling=n_samples / 32,
        **options,
    )


def sloping(frequencies):
    return 1 + SLOPE * frequencies


def one_sided(frequencies):
    return 1 + 0.6 * np.exp(-(((frequencies - 0.2) / 0.12) ** 2))


CASES = {
    "the same lines": ((200, 2, 64), sloping, sloping, {}),
    "falling": ((200, 2, 64), lambda f: sloping(-f), lambda f: sloping(-f), {}),
    "one long line": ((1, 2, 20000), sloping, sloping, {}),
    "a hump on one side": ((800, 2, 64), one_sided, one_sided, {}),
    "all reversed": ((200, 2, 64), sloping, sloping, {"reversed_lines": np.ones(32, bool)}),
    "EPI": ((200, 2, 64), sloping, sloping, {"reversed_lines": np.arange(32) % 2 == 1}),
    "half the dwell time": (
        (400, 2, 128),
        lambda f: 2 * sloping(2 * f / 1.5),
        lambda f: sloping(f / 1.5),
        {"noise_dwell_us": 0.5},
    ),
    "oversampling removed": (
        (200, 2, 64),
        lambda f: 2 * sloping(f),
        lambda f: sloping(f / 2),
        {"noise_dwell_us": 0.5, "n_samples": 32},
    ),
    "a slope that follows the band": (
        (200, 2, 64),
        lambda f: 2 * sloping(f),
        sloping,
        {"noise_dwell_us": 0.5},
    ),
    "mirrored lines": ((200, 2, 64), sloping, lambda f: sloping(-f), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_snr0_follows_the_noise_from_side_to_side(case):
    shape, noise_power, image_power, options = CASES[case]
    noise = coloured(np.random.default_rng(1), shape, noise_power)
    result = rawsnr.measure_snr(block_scan(noise, image_power, **{"noise_dwell_us": 1} | options))
    # 260 voxels of 60 volumes give 0.6%, and the noise lines 0.5%. An SD from 60 is 1.3% low.
    assert sides(result.maps) == approx([1.013, 1.013], abs=0.025)
    assert not [text for text in result.warnings if "noise" in text]


@pytest.mark.parametrize(
    "settings",
    [{}, {"acceleration": 2, "channels": 8}, {"sequence": "epi"}],
    ids=["full", "grappa", "epi"],
)
def test_a_siemens_scan_and_its_stored_noise(simulate, results, settings):
    plain = {"sequence": "cartesian", "noise": "inline", "noise_lines": 512, "volumes": 60}
    path = simulate(**plain | settings).path
    before = sides(results("snr", path))
    with editing.twix(path) as measurement:
        for record in measurement.records:
            if record.head["channels"]:
                tilt(record.samples)
    saved = results("snr", path)
    assert sides(saved) == approx(before, rel=0.012)
    stored = results("noise", path).folder / "noise.npz"
    assert results("snr", path, "--noise", stored)["snr0"] == approx(saved["snr0"], rel=1e-5)


def test_a_file_from_before_the_tilt_was_stored_shows_it_in_its_filter(tmp_path):
    measured(coloured(np.random.default_rng(0), (400, 4, 64), np.ones_like)).model.save(
        path := tmp_path / "noise.npz"
    )
    old = {name: values for name, values in np.load(path).items() if name != "tilt"}
    np.savez(path, **old)
    assert load_noise(path).tilt is None
    frequencies = (np.arange(32) - 15.5) / 32
    old["filter_shape"] = np.where(np.abs(frequencies) < 0.25, 1, sloping(frequencies))
    np.savez(path, **old)
    model = load_noise(path)
    density = model.density(64) * model.tilt_over(64, 1) * model.bandwidth
    assert density == approx(sloping(np.fft.fftfreq(64)), abs=1e-6)


@pytest.mark.parametrize("turned", [False, True])
def test_reversed_lines_of_a_no_rf_run_are_put_in_time_order(turned):
    lines, backward = coloured(np.random.default_rng(0), (400, 4, 64), sloping), np.arange(400) % 2
    if turned:
        lines[1::2] = lines[1::2, :, ::-1]
    scan = rawsnr.Scan.from_arrays(lines, axes="phase channel read", reversed_lines=backward)
    ratio = rawsnr.estimate_noise(scan).summary["noise"]["tilt"]
    assert ratio == approx(sloping(0.25) / sloping(-0.25), rel=0.02)


@pytest.mark.parametrize("shape", [(1, 1, 20000), (1, 8, 20000), (1, 1, 512), (2, 2, 64)])
def test_gaussian_noise_has_neither_interference_nor_a_tilt(shape):
    for seed in range(20):
        measurement = measured(coloured(np.random.default_rng(seed), shape, np.ones_like))
        assert measurement.interference_khz == () and measurement.model.tilt is None


@pytest.mark.parametrize(("n_samples", "amplitude"), [(20000, 0.08), (20000, 3), (512, 0.5)])
def test_a_tone_in_one_line_is_found_and_is_no_tilt(n_samples, amplitude):
    noise = coloured(np.random.default_rng(0), (1, 1, n_samples), np.ones_like)
    noise += amplitude * np.exp(2j * np.pi * 0.12341 * np.arange(n_samples))
    measurement = measured(noise)
    assert measurement.interference_khz == approx([24.682], abs=200 / n_samples)
    assert measurement.model.tilt is None


def test_a_narrow_band_in_a_long_line_is_found():
    def power(frequencies):
        return 1 + 3 * (np.abs(frequencies + 0.1) < 0.003)

    khz = measured(coloured(np.random.default_rng(0), (1, 1, 20000), power)).interference_khz
    assert khz == approx([-20], abs=0.7)


def test_a_spike_costs_only_its_stretch_of_a_long_line():
    noise = coloured(np.random.default_rng(0), (1, 2, 20000), np.ones_like)
    variance = np.mean(np.abs(noise) ** 2)
    noise[..., 5000] = 300
    assert measured(noise).model.covariance.trace().real / 2 == approx(variance, rel=0.005)
