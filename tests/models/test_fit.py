import numpy as np
import pytest
from pytest import approx
from scipy.optimize import least_squares

from rawsnr.models import fit_model, fit_voxels, split_variance
from rawsnr.workflows import design_study, run_montecarlo

LEVELS = np.array([80.0, 180, 270, 350, 450])


def curve(snr, thermal, inverse_lambda):
    return snr / np.sqrt(thermal + (snr / inverse_lambda) ** 2)


@pytest.mark.parametrize("seed", range(5))
def test_the_fitter_agrees_with_scipy(seed):
    generator, tight = np.random.default_rng(seed), dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
    for _ in range(20):
        snr = np.r_[60, generator.uniform(50, 600, generator.integers(2, 8))]
        truth = generator.uniform([1, 60], [4, 200])
        tsnr = curve(snr, *truth) * generator.normal(1, 0.02, len(snr))

        def solve(free, start, weights=1, snr=snr, tsnr=tsnr):
            return least_squares(lambda p: weights * (curve(snr, *free(p)) - tsnr), start, **tight)

        both, fit = solve(lambda p: p, truth), fit_model(snr, tsnr, "pnc")
        assert (fit.thermal_factor, fit.lambda_squared**-0.5) == approx(both.x, rel=1e-4)
        assert fit.sse == approx(2 * both.cost, rel=1e-6)
        assert fit.aic == approx(len(snr) * np.log(2 * both.cost / len(snr)) + 4, abs=1e-4)
        one = solve(lambda p: (1, *p), truth[1:])
        assert fit_model(snr, tsnr, "kg").lambda_squared ** -0.5 == approx(one.x[0], rel=1e-4)
        squared, slope = fit_voxels(snr, tsnr)
        assert (squared, slope**-0.5) == approx(solve(lambda p: p, truth, 1 / tsnr).x, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "thermal", "truth"),
    [("kg", 1, {}), ("kappa", 1.96, {"kappa": 1.4}), ("pnc", 2.26, {"alpha": 1.26})],
)
@pytest.mark.parametrize("sd", [1, 5])
def test_the_intervals_cover_the_truth(figure, model, thermal, truth, sd):
    generator = np.random.default_rng(sd)
    fits = [
        fit_model(LEVELS, curve(LEVELS, thermal, 90) + generator.normal(0, sd, 5), model)
        for _ in range(1500)  # a standard error of 0.6%
    ]
    for name, value in (truth | {"inverse_lambda": 90}).items():
        low, high = np.transpose([getattr(fit, f"{name}_interval") for fit in fits])
        assert 0.92 <= figure(name, np.mean((low <= value) & (value <= high))) <= 0.98


def test_what_the_data_cannot_show_is_not_a_number():
    generator, snr = np.random.default_rng(0), np.array([84.0, 168, 252])
    phantoms = [
        fit_model(snr, curve(snr, 1.96, 1800) + generator.normal(0, 2, 3)) for _ in range(400)
    ]
    assert np.mean([fit.inverse_lambda is None for fit in phantoms]) > 0.95
    people = [fit_model(snr, curve(snr, 1.96, 90) + generator.normal(0, 2, 3)) for _ in range(400)]
    assert np.mean([fit.inverse_lambda is None for fit in people]) < 0.05
    flat = fit_model(100 * snr, curve(100 * snr, 1.96, 90))
    assert flat.kappa is None and "κ cannot be identified" in flat.notes[0]


def test_greves_split_inverts_its_model():
    assert split_variance(1000, 3 + 25 * 0.5, 200, 3 + 0.5) == approx((25 * 0.5, 3))


def test_the_monte_carlo_studies_match_the_paper():
    summary = run_montecarlo(designs=300).summary
    two = summary["two_channels"]
    # Ten levels of 100,000 volumes know κ² to 0.007 and 1/λ to 0.2; the floor lowers κ² by 0.003.
    assert two["kappa_squared"] == approx(1.33, abs=0.02)
    assert two["inverse_lambda"] == approx(100, abs=0.6)
    assert summary["phantom"]["largest_sd"] < 0.085
    assert summary["phantom"]["largest_bias_percent"] == approx(2.3, abs=0.6)
    lowest = [case["lowest_sd_inverse_lambda"] for case in summary["design_search"]]
    assert (lowest[0], lowest[2]) == approx((2.7, 4.5), rel=0.1)


def test_a_design_predicts_the_precision_that_fits_reach():
    design = design_study(t1=1.9, tr=3.43, snr=400, lambda_=1 / 90, precision=0.04).summary[
        "design"
    ]
    angles, relaxed = np.radians(design["flip_angles"]), np.exp(-3.43 / 1.9)
    signal = np.sin(angles) / (1 - relaxed * np.cos(angles)) * np.sqrt(1 - relaxed**2)
    assert design["snr0_apparent"] == approx(400 * signal)
    dof = design["volumes"] - 3
    variances = np.random.default_rng(0).chisquare(dof, (4000, len(angles))) / dof
    snr = np.broadcast_to(400 * signal, variances.shape)
    squared, slope = fit_voxels(snr, curve(snr, 1.96, 90) / np.sqrt(variances))
    assert np.sqrt(squared).std() == approx(design["kappa_sd"], rel=0.05)
    assert np.std(slope**-0.5) == approx(design["inverse_lambda_sd"], rel=0.05)
    assert design["kappa_sd"] == approx(0.04 * 1.4, rel=0.01)
