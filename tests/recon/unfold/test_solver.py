"""The regularised normal equations, against a solution from the singular values."""

import numpy as np
import pytest

from rawsnr.recon.unfold.taps import solve
from tests.support import complex_noise, relative_error


@pytest.mark.parametrize("weight", [1e-9, 1e-5, 1e-2])
@pytest.mark.parametrize("size", [1, 96, 250])
def test_a_nearly_singular_fit_is_tikhonovs_solution(size, weight):
    generator = np.random.default_rng(size)
    left, right = (np.linalg.qr(complex_noise(generator, (size, size)))[0] for _ in range(2))
    values = np.geomspace(1, 1e-12, size)
    patches, targets = left * values @ right, complex_noise(generator, (size, 7))
    filtered = values / (values**2 + weight * np.mean(values**2))
    expected = right.conj().T * filtered @ left.conj().T @ targets
    found = solve(patches.conj().T @ patches, patches.conj().T @ targets, weight)
    assert relative_error(found, expected) < (1e-4 if weight < 1e-5 else 1e-6)
