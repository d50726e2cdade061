"""Walsh's weights, for `adaptive` and for short runs with `optimal`, and their SNR₀."""

import numpy as np
import pytest
from pytest import approx
from scipy import linalg, ndimage

import rawsnr
from rawsnr.combine.walsh import SMALL_PATCH
from rawsnr.combine.weights import patch_weights
from rawsnr.workflows import slice_statistics
from tests.support import rms

ARRAY = {"channels": 16, "matrix": (48, 48), "noise_lines": 256, "sequence": "cartesian"}


def textbook_weights(image, covariance):
    """For each 5×5 patch, the leading generalised eigenvector of its covariance and the noise's."""
    padded, weights = np.pad(image, [(2, 2), (2, 2), (0, 0)]), np.empty_like(image)
    for x, y in np.ndindex(image.shape[:2]):
        patch = padded[x : x + 5, y : y + 5].reshape(25, -1)
        weights[x, y] = linalg.eigh(patch.T @ patch.conj(), covariance)[1][:, -1]
    return weights


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"snr": 100}, {}),
        ({"snr": 4}, {}),
        ({"snr": 2, "volumes": 4}, {}),
        ({"snr": 4, "partial_fourier": 0.75, "asymmetric_echo": 0.75}, {}),
        ({"snr": 1.5}, {"filter": "hann"}),
        ({"snr": 8, "acceleration": 2, "reference_gain": 20}, {}),
    ],
)
def test_adaptive_snr0_is_that_of_its_weights_on_the_true_signal(
    simulate, figure, settings, options
):
    run = simulate(**ARRAY, **settings)
    inside = run.maps["labels"] > 0
    (noisy,) = slice_statistics(run.path, **options)
    weights = textbook_weights(noisy.signal, noisy.raw_covariance)
    # The twin has the same signal, and a thousandth of the noise.
    twin = simulate(**ARRAY, **settings | {"snr": 1000 * settings["snr"]})
    (clean,) = slice_statistics(twin.path, **options)
    scale = np.sqrt(noisy.raw_covariance.trace() / clean.raw_covariance.trace()).real / 1000
    truth = rawsnr.stats.snr0(scale * clean.signal, weights, noisy.thermal_covariance)
    snr0 = rawsnr.measure_snr(run.path, combine="adaptive", **options).maps["snr0"]
    # 1000 voxels at an SNR of 4 give the ratio to 0.8%.
    assert figure("ratio", rms(snr0[inside]) / rms(truth[inside[..., 0]])) == approx(1, abs=0.025)
    if settings["snr"] < 10:
        # Unbiased squares, cut at zero, leave 0.46 in air; the image itself shows 2 or more.
        air = ~ndimage.binary_dilation(inside, iterations=4)
        assert figure("air", snr0[air].mean()) < 0.6


def test_adaptive_is_nearly_optimal_and_its_snr0_is_its_tsnr(simulate, figure):
    run = simulate(**ARRAY, snr=50, volumes=40, phase_drift=2.0)
    inside = run.maps["labels"] > 0
    maps = rawsnr.measure_snr(run.path, combine="adaptive").maps
    assert rms(maps["snr0"][inside] / maps["tsnr"][inside]) == approx(1, abs=0.015)
    kept = np.mean(maps["snr0"][inside] / run.maps["snr0_optimal"][inside])
    assert figure("over optimal", kept) == approx(1, abs=0.015)
    magnitude = np.linalg.norm(run.signal, axis=-1)
    assert np.median(maps["mean"][inside] / magnitude[inside]) == approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"snr": 50}, {}),
        ({"snr": 2.5}, {}),
        ({"snr": 2, "volumes": 4, "channels": 8}, {}),
        ({"snr": 3, "partial_fourier": 0.75}, {}),
        ({"snr": 2}, {"filter": "hann"}),
        ({"snr": 5, "channels": 8, "acceleration": 2, "reference_gain": 50}, {}),
    ],
)
def test_a_short_runs_optimal_snr0_is_that_of_its_weights(simulate, figure, settings, options):
    settings = ARRAY | {"channels": 32} | settings
    run = simulate(**settings)
    inside = run.maps["labels"][..., 0] > 0
    (noisy,) = slice_statistics(run.path, **options)
    weights = patch_weights(noisy._data, SMALL_PATCH)
    twin = simulate(**settings | {"snr": 1000 * settings["snr"]})
    (clean,) = slice_statistics(twin.path, **options)
    scale = np.sqrt(noisy.raw_covariance.trace() / clean.raw_covariance.trace()).real / 1000
    weights = weights.reshape(noisy.signal.shape)
    truth = rawsnr.stats.snr0(scale * clean.signal, weights, noisy.thermal_covariance)
    result = rawsnr.measure_snr(run.path, combine="optimal", **options)
    snr0 = result.maps["snr0"][..., 0]
    # 1000 voxels at an SNR of 3 give the ratio to 1.2%; the filter leaves a quarter as many.
    tolerance = 0.05 if options else 0.1 / settings["snr"]
    assert figure("ratio", rms(snr0[inside]) / rms(truth[inside])) == approx(1, abs=tolerance)
    if settings["snr"] < 10:
        # Unbiased squares, cut at zero, leave 0.46 in air; the image itself shows 2 to 7.
        air = ~ndimage.binary_dilation(inside, iterations=4)
        assert figure("air", snr0[air].mean()) < (0.9 if options else 0.6)
