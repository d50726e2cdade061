"""Triantafyllou's analysis on simulated physiology."""

import h5py
import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.simulate.scene import Scene
from rawsnr.workflows import save_covariances, slice_statistics
from tests.support import rms, write_nifti

# 850 voxels of 100 volumes know a variance to 0.5%.
STUDY = {"channels": 8, "matrix": (48, 48), "volumes": 100, "snr": 300, "noise_lines": 1024}


def analyse(simulate, angles=(8, 14, 25, 45, 90), options=None, **settings):
    settings = STUDY | {"signal_noise": 1 / 90, "phase_drift": 3.0} | settings
    runs = [simulate(flip_angle=a, seed=n, **settings) for n, a in enumerate(angles)]
    mask = {"all": runs[0].maps["labels"] > 0}
    result = rawsnr.analyze_pnc([run.path for run in runs], masks=mask, **options or {})
    return result.summary["regions"]["all"]


@pytest.mark.parametrize("alpha", [0, 0.16, 1.26, 4.16])
def test_alpha_and_lambda_are_recovered(simulate, figure, long_only, alpha):
    long_only(alpha in (0, 1.26))
    region = analyse(simulate, alpha=alpha)
    kg, pnc = region["fits"]["kg"], region["fits"]["pnc"]
    assert figure("fitted α", pnc["alpha"]) == approx(alpha, abs=0.1, rel=0.05)
    assert figure("direct α", region["alpha_direct"]) == approx(alpha, abs=0.1, rel=0.05)
    assert figure("1/λ", pnc["inverse_lambda"]) == approx(90, rel=0.03)
    assert alpha < 1 or pnc["aic"] < kg["aic"] - 10


@pytest.mark.parametrize("combine", ["birdcage", "optimal", "channel:2"])
def test_alpha_is_recovered_with_other_combines(simulate, combine):
    region = analyse(simulate, (14, 30, 90), {"combine": combine}, alpha=1.26, volumes=80)
    assert region["fits"]["pnc"]["alpha"] == approx(1.26, abs=0.1)
    assert region["alpha_direct"] == approx(1.26, abs=0.1)


@pytest.mark.parametrize("phase_noise", [0, 0.02, 0.05])
def test_the_covariances_predict_tsnr(simulate, figure, phase_noise):
    run = simulate(**STUDY | {"snr": 150}, signal_noise=0.01, phase_noise=phase_noise)
    inside = run.maps["labels"] > 0

    def ratio(circular):
        maps = rawsnr.analyze_pnc(run.path, lambda_=0.01, circular=circular).maps
        return np.mean(maps["tsnr_predicted_run-1"][inside] / maps["tsnr_run-1"][inside])

    assert figure("predicted over measured", ratio(False)) == approx(1, abs=0.01)
    # The paper's form takes the mean of the variances in phase and in quadrature.
    thermal = run.maps["snr0"][inside] ** -2
    expected = np.sqrt((thermal + 0.01**2) / (thermal + (0.01**2 + phase_noise**2) / 2))
    assert figure("by Eq. 7", ratio(True)) == approx(expected.mean(), rel=0.02)


@pytest.mark.parametrize("phase_noise", [0.02, 0.05])
def test_phase_noise_is_not_alpha(simulate, figure, long_only, phase_noise):
    long_only(phase_noise < 0.05)
    region = analyse(simulate, phase_noise=phase_noise)
    assert figure("fitted α", region["fits"]["pnc"]["alpha"]) == approx(0, abs=0.1)
    assert figure("direct α", region["alpha_direct"]) == approx(0, abs=0.1)


def test_fitted_and_direct_alpha_agree_under_channel_gain_noise(simulate, figure):
    region = analyse(simulate, gain_noise=0.01)
    fitted = figure("fitted α", region["fits"]["pnc"]["alpha"])
    assert figure("direct α", region["alpha_direct"]) == approx(fitted, abs=0.1)
    # Gain noise grows with the signal, so flip angles count it as λ.
    assert figure("1/λ", region["fits"]["pnc"]["inverse_lambda"]) < 89


def test_gain_noise_by_channel_count_matches_its_closed_form(simulate, figure):
    run = simulate(**STUDY | {"channels": 32, "snr": 150, "volumes": 150}, gain_noise=0.02)
    inside = run.maps["labels"] > 0
    region = rawsnr.analyze_pnc(run.path, lambda_=0, masks=inside).summary["regions"]["mask"]
    for combine, curve in region["alpha_by_channels"].items():
        for index in (0, 3, 7, 15):
            figure(f"{combine}, {curve['channels'][index]} channels", curve["mean"][index])
    response = Scene(run.settings).coils.pulse_response
    power = np.abs(run.signal[inside].astype(complex)) ** 2
    expected = np.mean((0.02 * power @ response / power.sum(1) * run.maps["snr0"][inside]) ** 2)
    assert region["alpha_direct"] == approx(expected, rel=0.1)
    assert region["alpha_by_channels"]["rss"]["mean"][-1] == approx(expected, rel=0.25)


def test_lambda_follows_echo_time_and_alpha_does_not(simulate):
    settings = {"te_ms": (10.0, 30.0, 50.0), "bold_noise": 0.3, "signal_noise": 0.005}
    region = analyse(simulate, (14, 30, 90), alpha=1.26, volumes=60, channels=4, **settings)
    assert region["echo_time_fit"] == approx({"c1_delta_r2star": 0.3, "c2": 0.005}, rel=0.05)
    alphas = [echo["fits"]["pnc"]["alpha"] for echo in region["echo_times"]]
    assert alphas == approx([1.26] * 3, abs=0.12)


def test_tissue_maps_are_resampled_to_runs_of_other_resolutions(simulate, results, tmp_path):
    settings = STUDY | {"subject": "brain", "alpha": (0.16, 1.26, 2.5), "signal_noise": 0.008}
    runs = [
        simulate(**settings | {"matrix": (size, size), "snr": snr, "seed": size, "volumes": 60})
        for size, snr in ((64, 70), (48, 140), (40, 300))
    ]
    fine = simulate(subject="brain", matrix=(128, 128), channels=1)
    white = write_nifti(tmp_path / "wm.nii.gz", 0.95 * (fine.maps["labels"] == 1), fine.affine)
    arguments = "--mask", white, "--mask-threshold", 0.9, "--voxel", "32,20,0"
    saved = results("pnc", *(run.path for run in runs), *arguments)
    assert saved.summary["regions"]["wm"]["fits"]["pnc"]["alpha"] == approx(0.16, abs=0.1)
    assert [saved[f"alpha_run-{n}"].shape[0] for n in (1, 2, 3)] == [64, 48, 40]
    matrices = np.load(saved.folder / "matrices.npz")
    assert matrices["voxels_run-2"].tolist() == [[24, 15, 0]]
    signal = np.abs(matrices["signal_run-1"][0])
    assert signal == approx(np.abs(runs[0].signal[32, 20, 0]), abs=0.02 * signal.max())


def test_the_distance_map_tells_kg_noise_from_other_noise(simulate):
    def distance(**physiology):
        run = simulate(channels=8, volumes=100, snr=100, noise_lines=256, **physiology)
        maps = rawsnr.analyze_pnc(run.path, lambda_=0.01).maps
        return np.median(maps["distance_run-1"][run.maps["labels"] > 0])

    assert distance(signal_noise=0.05) < 0.1
    assert distance(alpha=4.0) > 0.4


def test_slice_statistics_match_the_truth_and_are_saved(simulate, tmp_path):
    run = simulate(slices=2, volumes=200, signal_noise=0.02, alpha=1.0, noise_lines=512)
    save_covariances(run.path, tmp_path / "all.h5", lambda_=0.02)
    statistics = list(slice_statistics(run.path))[1]
    inside, scale = run.maps["labels"][..., 1] > 0, np.abs(run.noise_covariance).max()
    c_alpha = statistics.c_alpha(0.02)
    assert np.abs(c_alpha[inside].mean(axis=0) - run.noise_covariance).max() < 0.15 * scale
    assert rms(statistics.thermal_covariance - run.noise_covariance) < 0.02 * scale
    with h5py.File(tmp_path / "all.h5") as file:
        assert file.attrs["format"] == 1
        assert rms(file["c_alpha"][:, :, 1] - c_alpha) < 1e-5 * scale


def test_lambda_must_be_known(simulate, refusal):
    run = simulate(volumes=12).path
    assert "--lambda" in refusal("pnc", run)
    assert "--lambda" in refusal("pnc", run, simulate(volumes=12, seed=1).path)
    assert "not 1/λ" in refusal("pnc", run, "--lambda", 90)
    assert "outside" in refusal("pnc", run, "--lambda", 0.01, "--voxel", "3,3,1")
