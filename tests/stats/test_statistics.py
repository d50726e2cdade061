"""The streaming statistics against float64 numpy, and the closed forms against known cases."""

import numpy as np
import pytest
from pytest import approx

from rawsnr import stats
from rawsnr.stats.design import Design
from rawsnr.stats.temporal import TemporalMoments
from tests.support import complex_noise, random_covariance, relative_error


def residuals(series, degree):
    flat, design = (
        series.reshape(len(series), -1),
        np.vander(np.linspace(0, 1, len(series)), degree + 1),
    )
    return (flat - design @ np.linalg.lstsq(design, flat)[0]).reshape(series.shape)


def reference_covariances(images, degree):
    left = residuals(images.astype(complex), degree)
    dof = len(images) - degree - 1
    return [np.einsum("tvi,tvj->vij", left, right) / dof for right in (left.conj(), left)]


@pytest.mark.parametrize("tsnr", [10, 1000])
@pytest.mark.parametrize(("n_volumes", "degree"), [(7, 0), (16, 1), (61, 2), (400, 3)])
def test_covariances_match_float64(figure, tsnr, n_volumes, degree):
    generator = np.random.default_rng(n_volumes)
    drift = 1 + 0.03 * np.linspace(0, 1, n_volumes)[:, None, None]
    signal = tsnr * complex_noise(generator, (20, 32)) * drift
    images = (1e-6 * (signal + complex_noise(generator, signal.shape))).astype(np.complex64)
    found = stats.channel_covariances(images, detrend=degree, remove_phase=False)
    errors = map(relative_error, found, reference_covariances(images, degree))
    assert figure("error", max(errors)) < 1e-4


def test_each_volumes_phase_is_removed(figure):
    generator = np.random.default_rng(0)
    still = 1000 * complex_noise(generator, (200, 8)) + complex_noise(generator, (50, 200, 8))
    images = (still * np.exp(3j * generator.random((50, 1, 1)))).astype(np.complex64)
    aligned = images.astype(complex)
    for volume in aligned[1:]:
        volume *= np.exp(1j * np.angle(np.vdot(volume, aligned[0])))
    errors = map(
        relative_error, stats.channel_covariances(images), reference_covariances(aligned, 2)
    )
    assert figure("error", max(errors)) < 1e-4


@pytest.mark.parametrize("seed", range(5))
def test_temporal_moments_keep_a_tsnr_of_100000(seed):
    generator = np.random.default_rng(seed)
    series = (1e-6 * (1e5 + generator.standard_normal((80, 50)))).astype(np.float32)
    moments = TemporalMoments(Design.polynomial(np.arange(80), seed), series[0])
    for row, values in enumerate(series):
        moments.add(row, values)
    squares = np.sum(residuals(series.astype(float), seed) ** 2, axis=0)
    assert relative_error(moments.variance, squares / (79 - seed)) < 1e-6
    assert relative_error(moments.mean, series.mean(axis=0, dtype=float)) < 1e-12


def test_repeated_and_constant_confounds_cost_no_degree_of_freedom():
    confounds = np.random.default_rng(0).random((30, 2))
    padded = np.c_[confounds, confounds.sum(axis=1), np.ones(30), np.arange(30)]
    assert Design.polynomial(np.arange(30), 2).with_confounds(padded).dof == 30 - 3 - 2


def test_closed_forms():
    assert stats.kappa(np.ones(2), np.array([[1, 0.33], [0.33, 1]])) == approx(np.sqrt(1.33))
    assert stats.kappa(np.array([1, 2j, 3]), 5 * np.eye(3)) == approx(1)
    assert stats.snr0(np.array([30j]), np.ones(1), np.array([[2.0]])) == approx(30)


@pytest.mark.parametrize("seed", range(5))
def test_kappa_lies_between_the_extreme_eigenvalues_and_optimal_weights_win(seed):
    generator = np.random.default_rng(seed)
    covariance, signal = random_covariance(generator, 8), complex_noise(generator, (100, 8))
    values = np.linalg.eigvalsh(covariance) / covariance.diagonal().real.mean()
    squared = stats.kappa(signal, covariance) ** 2
    assert values[0] < squared.min() and squared.max() < values[-1]
    optimal = stats.snr0(signal, np.linalg.solve(covariance, signal.T).T, covariance)
    assert np.all(optimal > stats.snr0(signal, signal, covariance))
