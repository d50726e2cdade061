"""Hutton's method on simulated studies."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.workflows import run_demo, summarize_group
from tests.support import rms, write_nifti


def study(simulate, angles=(17, 37, 90), seed=0, noise_volumes=40, **settings):
    settings = {"channels": 8, "volumes": 100, "noise": "none"} | settings
    runs = [simulate(flip_angle=a, seed=seed + n, **settings) for n, a in enumerate(angles, 1)]
    no_rf = simulate(**settings | {"flip_angle": 0, "volumes": noise_volumes, "seed": seed})
    return [run.path for run in runs], no_rf.path, runs[-1]


def as_nifti(results, paths):
    return [results("recon", path).folder / "image.nii.gz" for path in paths]


def test_the_demo_validates_kappa(figure):
    summary = run_demo().summary
    region = summary["regions"]["object"]
    assert figure("ratio", region["validation_ratio"]) == approx(1, abs=0.015)
    assert figure("SD", region["validation_ratio_sd"]) <= 0.06
    assert figure("κ_true RMS error", summary["truth"]["kappa_true_rms_error"]) < 0.02
    assert region["fits"]["kappa"]["inverse_lambda"] is None  # a phantom does not show 1/λ


def test_raw_and_nifti_runs_give_the_same_kappa(simulate, results, figure):
    runs, no_rf, truth = study(simulate, matrix=(32, 32), noise_volumes=100)
    raw = results("kappa", *runs, "--noise", no_rf)
    *images, noise = as_nifti(results, [*runs, no_rf])
    nifti = results("kappa", *images, "--noise", noise, "--channels", 8)
    inside = truth.maps["labels"] > 0
    # Only σ′₀ differs: it comes from the same noise, in k-space or in the images.
    difference = nifti["kappa_fit"][inside] / raw["kappa_fit"][inside] - 1
    assert figure("largest difference", np.abs(difference).max()) < 0.003
    assert rms(raw["kappa_true"][inside] / truth.maps["kappa"][inside] - 1) < 0.02
    assert "kappa_true.nii.gz" not in nifti.files


@pytest.mark.parametrize("channels", [32, 64])
def test_the_low_snr_fit_recovers_kappa_at_snr_5_to_20(
    simulate, results, figure, long_only, channels
):
    long_only(channels > 32)
    runs, no_rf, truth = study(simulate, (12.2, 25.5, 90), channels=channels, snr=20, volumes=150)
    *images, noise = as_nifti(results, [*runs, no_rf])
    inside = truth.maps["labels"] > 0

    def error(result):
        return np.nanmedian(result.maps["kappa_fit"][inside] / truth.maps["kappa"][inside]) - 1

    raw = rawsnr.fit_kappa(runs, noise=no_rf, low_snr=True)
    nifti = rawsnr.fit_kappa(images, noise=noise, channels=channels, low_snr=True)
    plain = rawsnr.fit_kappa(images, noise=noise, channels=channels)
    assert abs(figure("raw", error(raw))) < 0.03
    assert abs(figure("NIfTI", error(nifti))) < 0.03
    assert figure("without --low-snr", error(plain)) < -0.05
    assert any("--low-snr" in warning for warning in plain.warnings)
    assert any("more than the 32" in warning for warning in plain.warnings) == (channels > 32)


def test_pooling_lambda_narrows_the_ratio_and_the_papers_fit_raises_it(simulate, figure):
    runs, no_rf, _ = study(simulate, matrix=(40, 40), volumes=200, instability=1 / 1800)
    default, pooled, paper = (
        rawsnr.fit_kappa(runs, noise=no_rf, **choice).summary["regions"]["object"]
        for choice in ({}, {"pool_lambda": True}, {"paper_fit": True})
    )
    assert figure("pooled", pooled["validation_ratio"]) == approx(1, abs=0.01)
    assert figure("pooled SD", pooled["validation_ratio_sd"]) < 0.7 * default["validation_ratio_sd"]
    assert figure("paper", paper["validation_ratio"]) > default["validation_ratio"] + 0.01


@pytest.mark.parametrize("angles", [(17, 37, 90), (12, 20, 30, 50, 90)])
def test_fitted_kappa_splits_into_thermal_and_physiological_parts(simulate, angles):
    runs, no_rf, truth = study(simulate, angles, snr=300, alpha=0.44, signal_noise=1 / 90)
    inside = truth.maps["labels"] > 0
    region = rawsnr.fit_kappa(runs, noise=no_rf, masks=inside).summary["regions"]["mask"]
    assert region["kappa_physiological"] == approx(1.2, rel=0.03)
    assert region["kappa_thermal"] == approx(rms(truth.maps["kappa"][inside]), rel=0.03)
    assert region["fits"]["kappa"]["inverse_lambda"] == approx(90, rel=0.03)
    assert region["fits"]["kappa"]["aic"] < region["fits"]["kg"]["aic"]


def test_a_noisy_validation_ratio_points_to_its_median(simulate):
    runs, no_rf, _ = study(simulate, (20, 40, 90), matrix=(40, 40), snr=300, signal_noise=0.01)
    result = rawsnr.fit_kappa(runs, noise=no_rf)
    assert result.summary["regions"]["object"]["validation_ratio_median"] == approx(1, abs=0.03)
    assert any("raises the mean of the validation ratio" in text for text in result.warnings)


def test_an_accelerated_study_shares_one_kernel(simulate, figure):
    runs, no_rf, _ = study(simulate, matrix=(48, 48), channels=16, acceleration=2, volumes=150)
    summary = rawsnr.fit_kappa(runs, noise=no_rf).summary
    assert figure("ratio", summary["regions"]["object"]["validation_ratio"]) == approx(1, abs=0.02)
    assert {run["kernel_from"] for run in summary["runs"]} == {str(runs[-1])}


def test_subjects_are_tabulated_with_mean_and_sd(simulate, results):
    saved = []
    for seed in (0, 10, 20):
        runs, no_rf, _ = study(simulate, seed=seed, coil_seed=seed, volumes=20, signal_noise=0.01)
        saved.append(results("kappa", *runs, "--noise", no_rf))
    kappas = [each.summary["regions"]["object"]["fits"]["kappa"]["kappa"] for each in saved]
    group = summarize_group([each.folder for each in saved]).summary["regions"]["object"]["group"]
    assert group["kappa.kappa"] == approx(
        {"mean": np.mean(kappas), "sd": np.std(kappas, ddof=1), "n": 3}
    )


def test_unsuitable_studies_are_refused(simulate, refusal, tmp_path):
    high, same = simulate(volumes=12).path, simulate(volumes=12, seed=1).path
    moved = simulate(volumes=12, flip_angle=20, centre_mm=(0.0, 8.0, 0.0)).path
    assert "different grids" in refusal("kappa", high, moved)
    assert "single signal level" in refusal("kappa", high, same)
    assert "single signal level" in refusal("kappa", high)
    assert "too few volumes" in refusal("kappa", high, simulate(volumes=4, flip_angle=20).path)
    assert "root sum of squares" in refusal("kappa", high, same, "--combine", "optimal")
    image = write_nifti(tmp_path / "run.nii", np.ones((24, 24, 1, 12)))
    assert "--channels" in refusal("kappa", image, image)
    assert "one form" in refusal("kappa", image, high)


def test_a_no_rf_image_that_holds_signal_is_refused(simulate, results, refusal):
    images = as_nifti(results, study(simulate, volumes=12)[0])
    assert "holds signal" in refusal("kappa", *images[1:], "--noise", images[0], "--channels", 8)
