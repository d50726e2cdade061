"""Each way to the Fourier transform, forced at small sizes and held against plain sums."""

import numpy as np
import pytest

import rawsnr
from rawsnr.noise.quadratic_form import QuadraticForm
from rawsnr.recon.fourier import slab, slab_in_memory, transforms
from rawsnr.recon.fourier.fft import fft_of_size
from rawsnr.recon.fourier.readout import Readout
from rawsnr.recon.fourier.row_transform import row_transform
from rawsnr.sampling.axes import Axis
from tests.support import centred_fft, complex_noise, relative_error


def channel_images(scan):
    return rawsnr.reconstruct(scan, channel_images=True).maps["channel_images"]


@pytest.mark.parametrize("apart", [1, 2, 3])
@pytest.mark.parametrize("size", [1, 2, 3, 8, 15, 16, 29, 40.5, 46, 49, 75, 96, 143, 320, 323, 512])
def test_any_steps_and_offset_give_the_plain_sum_in_place(size, apart):
    generator = np.random.default_rng([int(size), apart])
    n_lines, n_values = int(size) // 2 + 1, generator.integers(1, 100)
    axis, offset = Axis(n_lines // 2 + 1, size * apart, 0, 1.0), generator.normal(0, 5)
    steps = apart * (generator.permutation(int(size))[:n_lines] - n_lines) + generator.integers(3)
    values, lines = complex_noise(generator, (3, n_lines, n_values)), generator.permutation(n_lines)
    y = np.arange(axis.size) - axis.size // 2 - offset
    waves = np.exp(2j * np.pi * np.outer(y, steps) / axis.period) / axis.period**0.5
    expected, values = waves @ values[:, lines], values.astype("c8")
    target = values.ravel()[: expected.size].reshape(expected.shape)
    row_transform(axis, steps, lines, n_values, offset).apply(values, target)
    assert relative_error(target, expected) < 1e-6


@pytest.mark.parametrize("size", [29, 62, 40.5])
def test_large_primes_and_fractions_have_no_fft(size):
    assert fft_of_size(size) is None


@pytest.mark.parametrize("by_fft", [True, False])
@pytest.mark.parametrize("seed", range(12))
def test_frames_of_any_shape_give_numpys_transform(seed, by_fft, monkeypatch):
    monkeypatch.setattr(transforms, "_READ_BYTES", 2**13)
    if by_fft:
        monkeypatch.delattr(transforms, "multiply_lines")
    else:
        monkeypatch.setattr(Readout, "by_fft", None)
    generator = np.random.default_rng(seed)
    n_read, n_phase = generator.integers(12, 29, 2)
    oversampling, is_3d = 1 + seed % 2, seed % 3 == 0
    shape = n_read * oversampling, n_phase, *generator.integers(1, 6, 2), generator.integers(1, 70)
    kspace = complex_noise(generator, shape)
    kspace[: generator.integers(4)] = kspace[:, : generator.integers(4)] = 0
    first = shape[0] // 2 - n_read // 2
    expected = centred_fft(kspace, (0, 1, 2)[: 2 + is_3d], inverse=True)[first : first + n_read]
    axes = f"read phase {'partition' if is_3d else 'slice'} volume channel"
    scan = rawsnr.Scan.from_arrays(kspace, axes=axes, readout_oversampling=oversampling)
    assert relative_error(channel_images(scan), expected) < 1e-5


@pytest.mark.parametrize("budget", [0, 2**30])
@pytest.mark.parametrize("n_partitions", [18, 29])
def test_slabs_on_disk_and_in_parts_give_numpys_transform(budget, n_partitions, monkeypatch):
    monkeypatch.setattr(slab_in_memory, "SLAB_BYTES", budget)
    monkeypatch.setattr(slab, "_PART_VALUES", 1000)
    kspace = complex_noise(np.random.default_rng(0), (9, 8, n_partitions, 2, 3))
    scan = rawsnr.Scan.from_arrays(kspace, axes="read phase partition volume channel")
    assert relative_error(channel_images(scan), centred_fft(kspace, (0, 1, 2), inverse=True)) < 1e-5


@pytest.mark.parametrize("n_channels", [1, 3, 8, 13, 32])
def test_variance_along_the_signal_is_the_quadratic_form(n_channels):
    generator = np.random.default_rng(n_channels)
    mixing = complex_noise(generator, (n_channels, n_channels)) * 1e-6
    mixing[1:2] = 0  # a dead channel
    covariance = mixing @ mixing.conj().T
    signal = complex_noise(generator, (101, n_channels)).astype("c8") * np.float32(1e-4)
    quadratic = QuadraticForm(covariance)
    found, power = quadratic.with_power(signal)
    np.testing.assert_allclose(power, np.sum(np.abs(signal) ** 2, axis=1), rtol=1e-5)
    form = np.einsum("vi,ij,vj->v", signal.conj(), covariance, signal).real
    np.testing.assert_allclose(found, form, rtol=1e-5)
    for unit in (1e-30, 1e30):  # squares that single precision cannot hold
        np.testing.assert_allclose(
            quadratic(unit * signal.astype("c16")), unit**2 * form, rtol=1e-5
        )
    assert not np.any(quadratic(0 * signal))
