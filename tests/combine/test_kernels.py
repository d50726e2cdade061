import numpy as np
import pytest

from rawsnr.combine import root_sum_of_squares, weighted_magnitude
from tests.support import complex_noise, relative_error


@pytest.mark.parametrize("seed", range(10))
def test_the_kernels_match_numpy_at_scanner_scale(seed):
    generator = np.random.default_rng(seed)
    shape = generator.integers(1, 40, 3)
    images, weights = 1e-6 * complex_noise(generator, shape), complex_noise(generator, shape)
    assert relative_error(root_sum_of_squares(images), np.linalg.norm(images, axis=-1)) < 1e-6
    for each in (weights, weights[0], weights[0, 0]):
        expected = np.abs(np.sum(each.conj() * images, axis=-1))
        assert relative_error(weighted_magnitude(images, each), expected) < 1e-5
