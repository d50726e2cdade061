"""The response that weights keep, against twins of a run that hold a real one."""

import numpy as np
import pytest
from pytest import approx
from scipy.ndimage import uniform_filter

import rawsnr

VOLUMES = 60
BLOCKS = np.arange(VOLUMES) // 10 % 2
CASES = {
    "thermal": {},
    "nuisance": {"gain_noise": 0.02, "phase_drift": 1.0},
    "R = 2": {"acceleration": 2, "gain_noise": 0.01},
    "3 bands": {"multiband": 3, "slices": 3, "slice_mm": 24.0, "gain_noise": 0.01},
}


def unshrunk(statistics):
    return np.linalg.solve(statistics.covariance, statistics.signal[..., None])[..., 0]


def pooled(statistics):
    """Neighbours share a fit: the covariance is the mean of 3×3 voxels."""
    covariance = uniform_filter(statistics.covariance, (3, 3, 1, 1))
    return np.linalg.solve(covariance, statistics.signal[..., None])[..., 0]


def percent_change(series):
    """Of (voxel, volume) series, by least squares with a quadratic trend."""
    trend = np.polynomial.legendre.legvander(np.linspace(-1, 1, VOLUMES), 2)
    effect, baseline = np.linalg.lstsq(np.c_[BLOCKS, trend], series.T)[0][:2]
    return 100 * effect / baseline


def lost_response(result):
    return [text for text in result.warnings if "take activation for noise" in text]


@pytest.mark.parametrize("case", CASES)
def test_response_kept_is_what_recon_does_to_a_real_response(simulate, figure, long_only, case):
    long_only(case != "thermal")
    settings = {"channels": 16, "volumes": VOLUMES, "noise_lines": 128, "snr": 300} | CASES[case]
    rest, twin = simulate(**settings), simulate(activation=0.02 * BLOCKS, **settings)
    # The twins share their noise, so they differ most where the response is.
    at_rest, active = (rawsnr.reconstruct(run.path).maps["image"] for run in (rest, twin))
    change = (active - at_rest)[..., BLOCKS == 1].mean(axis=-1) / at_rest.mean(axis=-1)
    patch = (change > 0.012) & (rest.maps["labels"] > 0)
    assert patch.sum() == 25
    functions = {"unshrunk": unshrunk, "pooled": pooled}
    compared = rawsnr.compare_weights(rest.path, combine=functions, masks=patch)
    for name, row in compared.summary["regions"]["mask"]["methods"].items():
        combine = functions.get(name, name)
        result = rawsnr.reconstruct(twin.path, combine=combine)
        real = percent_change(result.maps["image"][patch]).mean() / 2
        if case != "thermal":  # a nuisance that all voxels share resembles the blocks by chance
            chance = rawsnr.reconstruct(rest.path, combine=combine).maps["image"][patch]
            real -= percent_change(chance).mean() / 2
        assert figure("difference", row["response_kept"] - real) == approx(0, abs=0.06), name
        if case == "thermal" and name != "pooled":
            assert bool(lost_response(result)) == (real < 0.9) == (name in ("starc", "unshrunk"))


def test_saved_weights_warn_only_on_the_run_that_they_were_fitted_to(simulate, tmp_path):
    fitted, other = (simulate(channels=8, volumes=30, seed=seed) for seed in (0, 1))
    for name, weights in rawsnr.compare_weights(
        fitted.path, methods=["rss", "starc"]
    ).weights.items():
        weights.save(tmp_path / f"{name}.npz")
    for run, name, warns in (
        (fitted, "starc", True),
        (other, "starc", False),
        (fitted, "rss", False),
    ):
        result = rawsnr.reconstruct(run.path, weights=tmp_path / f"{name}.npz")
        assert bool(lost_response(result)) == warns


def test_confounds_that_explain_the_probe_leave_it_undefined(simulate, tmp_path):
    path = tmp_path / "confounds.txt"
    np.savetxt(path, BLOCKS[:30])
    run = simulate(volumes=30)
    result = rawsnr.compare_weights(run.path, methods=["optimal", "birdcage"], confounds=path)
    birdcage = result.summary["regions"]["object"]["methods"]["birdcage"]
    assert (birdcage["response_kept"], birdcage["verdict"]) == (None, "cannot tell")
    assert any("explain the probe" in text for text in result.warnings)


def test_the_size_of_the_probe_is_checked(simulate, refusal):
    assert "--response is a percentage" in refusal("weights", simulate().path, "--response", "0")
