"""Coil combinations, judged on held-out volumes."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize

import rawsnr
from rawsnr.combine import load_weights
from tests.support import relative_error


def compare(run, methods, **options):
    inside = run.maps["labels"] > 0
    result = rawsnr.compare_weights(run.path, methods=methods, masks=inside, **options)
    return result.summary["regions"]["mask"]["methods"]


def unshrunk(statistics):
    return np.linalg.solve(statistics.covariance, statistics.signal[..., None])[..., 0]


@pytest.mark.parametrize("volumes", [60, 150])
@pytest.mark.parametrize("signal_noise", [0, 0.01])
def test_tsnr_optimal_does_not_overfit(simulate, figure, signal_noise, volumes):
    run = simulate(channels=32, volumes=volumes, signal_noise=signal_noise, noise_lines=256)
    found = compare(run, ["optimal", "tsnr-optimal"], combine=unshrunk)
    held_out = {name: each["tsnr_held_out"] for name, each in found.items()}
    assert figure("ratio", held_out["tsnr-optimal"] / held_out["optimal"]) == approx(1, abs=0.02)
    assert found["tsnr-optimal"]["signal_kept"] == approx(1, abs=0.01)
    assert figure("Ψ_t⁻¹S held out", held_out["unshrunk"] / held_out["optimal"]) < 0.95


def test_tsnr_optimal_removes_a_nuisance_in_channel_space(simulate, figure):
    run = simulate(channels=32, volumes=100, gain_noise=0.05, noise_lines=256)
    found = compare(run, ["optimal", "tsnr-optimal"])
    gain = found["tsnr-optimal"]["tsnr_held_out"] / found["optimal"]["tsnr_held_out"]
    assert figure("ratio", gain) >= 1.5
    assert found["tsnr-optimal"]["signal_kept"] == approx(1, abs=0.01)


def test_held_out_tsnr_of_unfitted_combines_is_the_true_snr(simulate):
    run = simulate(channels=8, volumes=150, noise_lines=256, matrix=(32, 32))
    found, inside = compare(run, ["rss", "whitened-rss"]), run.maps["labels"] > 0
    for name, truth in (("rss", "snr0"), ("whitened-rss", "snr0_optimal")):
        assert found[name]["tsnr_held_out"] == approx(run.maps[truth][inside].mean(), rel=0.015)
        assert found[name]["tsnr_held_out"] == approx(found[name]["tsnr_fitted"], rel=1e-4)


def test_starc_reaches_the_minimum_that_scipy_finds(simulate):
    run = simulate(channels=6, volumes=40, gain_noise=0.01)
    result = rawsnr.compare_weights(run.path, methods=["starc"], detrend=0)
    series = np.abs(rawsnr.reconstruct(run.path, channel_images=True).maps["channel_images"])
    series = 1e5 * series[12, 9, 0].astype(float)
    best = minimize(
        lambda w: 1e3 * np.std(series @ w, ddof=1) / np.mean(series @ w),
        np.full(6, 1 / 6),
        bounds=[(0, 1)] * 6,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    )
    assert result.maps["tsnr_fitted_starc"][12, 9, 0] == approx(1e3 / best.fun, rel=1e-3)
    assert result.weights["starc"].values[12, 9, 0] == approx(best.x, abs=0.02)


def test_saved_weights_combine_another_run(simulate, results):
    first, second = simulate(volumes=30, slices=2), simulate(volumes=2, slices=2, seed=1)
    path = results("weights", first.path).folder / "weights_optimal.npz"
    channels = results("recon", second.path, "--channel-images")["channel_images"]
    expected = np.abs(np.sum(np.load(path)["weights"][:, :, :, None].conj() * channels, axis=-1))
    assert (
        relative_error(results("recon", second.path, "--weights", path)["image"], expected) < 1e-5
    )
    assert load_weights(path).labels[1] == "Array:1:E2"


def test_unsuitable_weights_are_refused(simulate, results, refusal):
    run = simulate(volumes=30)
    path = results("weights", run.path, "--methods", "rss").folder / "weights_rss.npz"
    assert "same grid" in refusal("recon", simulate(matrix=(32, 32)).path, "--weights", path)
    assert "too few volumes" in refusal("weights", simulate(volumes=10).path)
    assert "no channel 4" in refusal("snr", run.path, "--combine", "channel:4")
    assert "Choose one of" in refusal("snr", run.path, "--combine", "best")
    with pytest.raises(rawsnr.RawSnrError, match="must return"):
        rawsnr.measure_snr(run.path, combine=lambda statistics: np.ones(3))
