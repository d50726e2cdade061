"""Matrices that are summed from waves, against the same ones written out in double precision."""

import numpy as np
import pytest

from rawsnr.matrix_field import MatrixField
from tests.support import complex_noise, relative_error


@pytest.mark.parametrize("seed", range(24))
def test_any_sizes_act_as_the_written_out_matrices(seed):
    generator = np.random.default_rng(seed)
    n_in, n_out = generator.integers(1, 21), generator.integers(2, 21) if seed % 3 else 1
    n_columns, n_rows, n_volumes = generator.integers(2, 5), *generator.integers(1, [40, 8])
    cycles, angles = seed % 4, generator.uniform(-4, 4, n_rows)
    kernel = complex_noise(generator, (2 * cycles + 1, n_columns, n_out, n_in))

    def matrices_at(angles):
        waves = np.exp(1j * np.outer(angles, np.arange(-cycles, cycles + 1)))
        return np.einsum("yk,kxoi->xyoi", waves, kernel)

    written = matrices_at(angles).reshape(-1, n_out, n_in)
    images = complex_noise(generator, (n_volumes, len(written), n_in))
    weights = complex_noise(generator, (len(written), n_out))
    left, right = (complex_noise(generator, (n, n)).astype("c8") for n in (n_out, n_in))
    covariance = (left @ written @ right) @ (left @ written @ right).conj().mT
    moments = [np.einsum("vii->v", each).real for each in (covariance, covariance @ covariance)]
    sources = generator.permutation(len(written) - n_rows)
    for field in (MatrixField.of_waves(matrices_at, cycles, angles), MatrixField.dense(written)):
        assert relative_error(field.at(sources), written[sources]) < 1e-5
        assert (
            relative_error(field.times(images), np.einsum("voi,tvi->tvo", written, images)) < 1e-5
        )
        later = images[:, n_rows:]
        expected = np.einsum("voi,tvi->tvo", written[n_rows:], later[:, sources])
        assert relative_error(field.times(later, sources, n_rows), expected) < 1e-5
        expected = np.einsum("vo,voi->vi", weights.conj(), written)
        assert relative_error(field.combined(weights), expected) < 1e-5
        for found, expected in zip(
            field.power_moments(left, right[None], True), moments, strict=True
        ):
            assert relative_error(found, expected) < 1e-5
        assert relative_error(field.power_moments(left, right[None], False)[0], moments[0]) < 1e-5
