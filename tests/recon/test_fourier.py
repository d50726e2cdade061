"""The transform, on k-space arrays of random shapes."""

import numpy as np
import pytest

import rawsnr
from rawsnr.recon.fourier.row_transform import polarity_transforms
from rawsnr.sampling.axes import Axis
from rawsnr.sampling.frames import ENTRY
from tests.support import centred_fft, complex_noise, relative_error


def channel_images(scan):
    return rawsnr.reconstruct(scan, channel_images=True).maps["channel_images"]


@pytest.mark.parametrize("seed", range(20))
def test_any_shape_gives_numpys_unitary_inverse_fft(seed):
    generator = np.random.default_rng(seed)
    shape = *generator.integers(4, 40, 2), *generator.integers(1, 6, 2), generator.integers(1, 20)
    kspace, is_3d = complex_noise(generator, shape), seed % 3 == 0
    axes = f"read phase {'partition' if is_3d else 'slice'} volume channel"
    expected = centred_fft(kspace, (0, 1, 2) if is_3d else (0, 1), inverse=True)
    assert (
        relative_error(channel_images(rawsnr.Scan.from_arrays(kspace, axes=axes)), expected) < 1e-5
    )


@pytest.mark.parametrize("seed", range(24))
def test_any_rows_period_and_offset_give_the_plain_sum_of_waves(seed):
    generator = np.random.default_rng(seed)
    size, step, sign = generator.integers(3, 30), 1 + seed % 3, (-1) ** seed
    axis = Axis(size, size * generator.choice([1, 1, 2, 1.37]), 0, 1.0)
    offset = generator.choice([0, 0, 4, generator.normal(0, 10)])
    lines = np.zeros(9, ENTRY)
    lines["row"] = step * generator.permutation(np.arange(-7, 7))[:9] + generator.integers(2)
    values = complex_noise(generator, (9, 8))
    (transform,) = polarity_transforms(axis, sign, lines, False, 8, offset)
    image = np.empty((1, size, 8), "c8")
    transform.apply(values[None].astype("c8"), image)
    y = np.arange(size) - size // 2 - offset
    waves = np.exp(sign * 2j * np.pi * np.outer(y, lines["row"]) / axis.period)
    assert relative_error(image[0], waves @ values / axis.period**0.5) < 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_oversampling_is_cropped_and_missing_edges_are_zero_filled(seed):
    generator = np.random.default_rng(seed)
    kspace = complex_noise(generator, (3, 20, 48))
    kspace[:, : generator.integers(7)] = kspace[..., : generator.integers(12)] = 0
    expected = centred_fft(kspace, (1, 2), inverse=True).T[12:36]
    scan = rawsnr.Scan.from_arrays(kspace, readout_oversampling=2)
    assert relative_error(channel_images(scan)[:, :, 0, 0], expected) < 1e-5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"kspace": np.ones((2, 8, 8))}, "is real"),
        ({"kspace": np.ones((8, 8), complex), "axes": "read phase channel"}, "does not fit"),
        ({"kspace": np.ones((8, 8), complex), "noise": np.ones((8, 16), complex)}, "dwell"),
    ],
)
def test_unclear_arrays_are_refused(arguments, cause):
    with pytest.raises(rawsnr.RawSnrError, match=cause):
        rawsnr.Scan.from_arrays(**arguments)
