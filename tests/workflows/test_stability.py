"""Greve's method, and the routine checks beside it.

Instability is 1% of the variance at an SNR of 150. Both runs of a pair share their thermal noise,
so that its sampling error cancels; independent runs would need 25 million values each.
"""

import json

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.workflows import summarize_trend
from tests import editing
from tests.support import write_nifti

I_SFNR = 1330


def pair(simulate, **settings):
    return [simulate(flip_angle=angle, **settings) for angle in (77, 10)]


def true_background(run, mask):
    """The mean thermal variance of the root sum of squares, and the bgSFNR."""
    amplitude = np.linalg.norm(run.signal[mask].astype(complex), axis=-1)
    variance = np.mean((amplitude / run.maps["snr0"][mask]) ** 2)
    return variance, amplitude.mean() / np.sqrt(variance)


def magnitude_runs(run, mask, folder, lambda_, n_volumes, seeds=(1, 1, 2)):
    """High, low and no-RF NIfTI runs in which every voxel is one of the mask's."""
    signal = np.resize(run.signal[mask], (1024, run.settings.channels))
    mixing = np.linalg.cholesky(run.noise_covariance / 2).T.astype(np.complex64)
    paths = []
    for name, level, seed in zip(("high", "low", "no-rf"), (1, 0.18, 0), seeds, strict=True):
        generator, volumes = np.random.default_rng(seed), []
        for _ in range(n_volumes if level else n_volumes // 4):
            noise = generator.standard_normal((1024, 2 * len(mixing)), np.float32)
            gain = level * (1 + lambda_ * generator.standard_normal((1024, 1), np.float32))
            volumes.append(np.linalg.norm(gain * signal + noise.view("c8") @ mixing, axis=1))
        paths.append(
            write_nifti(folder / f"{name}.nii", np.transpose(volumes).reshape(32, 32, 1, -1))
        )
    return paths


def centre(run):
    x, y = np.indices(run.signal.shape[:3])[:2] / run.signal.shape[0] - 0.5
    return np.hypot(x, y) < 0.26


@pytest.mark.parametrize("channels", [8, 32])
def test_greves_formulas_at_an_snr_of_400(simulate, results, figure, tmp_path, channels):
    settings = {"channels": channels, "snr": 400, "noise": "none", "matrix": (40, 40)}
    high, low = pair(simulate, signal_noise=1 / I_SFNR, volumes=200, **settings)
    mask = "--mask", write_nifti(tmp_path / "object.nii", centre(high), high.affine)
    phantom = results("stability", high.path, low.path, *mask)
    region, (variance, bg_sfnr) = (
        phantom.summary["regions"]["object"],
        true_background(high, centre(high)),
    )
    assert region["method"] == "greve"
    assert figure("iSFNR", region["sw_sfnr"]) == approx(I_SFNR, rel=0.05)
    assert figure("bgSFNR ratio", region["bg_sfnr"] / bg_sfnr) == approx(1, rel=0.05)
    assert figure("background", region["background_variance"] / variance) == approx(1, rel=0.023)
    for p_sfnr in (289, 101):
        noise = np.hypot(1 / I_SFNR, 1 / p_sfnr)
        runs = [run.path for run in pair(simulate, signal_noise=noise, volumes=40, **settings)]
        person = results("stability", *runs, *mask, "--isfnr", phantom.folder / "summary.json")
        region = person.summary["regions"]["object"]
        assert figure("pSFNR", region["p_sfnr"]) == approx(p_sfnr, rel=0.05)
        assert region["extra_scan_time_percent"] == approx(100 * (p_sfnr / I_SFNR) ** 2, rel=0.15)
        assert sum(region["variance_percent"].values()) == approx(100)


@pytest.mark.parametrize("channels", [8, 32])
def test_the_low_snr_form_at_an_snr_of_150(simulate, figure, tmp_path, channels):
    run = simulate(channels=channels, snr=150, matrix=(40, 40))
    variance, bg_sfnr = true_background(run, centre(run))
    options = {"channels": channels, "masks": {"all": np.ones((32, 32, 1))}}
    high, low, no_rf = magnitude_runs(run, centre(run), tmp_path, 1 / I_SFNR, 1000)
    region = rawsnr.measure_stability(high, low, noise=no_rf, **options).summary["regions"]["all"]
    assert figure("iSFNR", region["sw_sfnr"]) == approx(I_SFNR, rel=0.05)
    assert figure("bgSFNR ratio", region["bg_sfnr"] / bg_sfnr) == approx(1, rel=0.05)
    assert figure("background", region["background_variance"] / variance) == approx(1, rel=0.023)
    assert figure("uncorrected iSFNR", region["greve"]["sw_sfnr"]) < 0.9 * I_SFNR
    assert "too low for Greve's" in " ".join(
        rawsnr.measure_stability(high, low, **options).warnings
    )
    for p_sfnr in (289, 101):
        noise = np.hypot(1 / I_SFNR, 1 / p_sfnr)
        high, low, no_rf = magnitude_runs(run, centre(run), tmp_path, noise, 100, (3, 4, 5))
        result = rawsnr.measure_stability(high, low, noise=no_rf, isfnr=I_SFNR, **options)
        assert figure("pSFNR", result.summary["regions"]["all"]["p_sfnr"]) == approx(
            p_sfnr, rel=0.05
        )


def test_raw_runs_cross_check_the_background(simulate, figure):
    settings = {"channels": 32, "snr": 150, "matrix": (32, 32), "volumes": 200, "noise": "none"}
    high, low, no_rf = (
        simulate(flip_angle=angle, seed=angle, signal_noise=1 / 289, **settings).path
        for angle in (77, 10, 0)
    )
    region = rawsnr.measure_stability(high, low, noise=no_rf).summary["regions"]["object"]
    assert region["method"] == "low-snr"
    assert figure("ratio", region["background_over_thermal"]) == approx(1, abs=0.023)
    assert region["sw_sfnr"] == approx(289, rel=0.1)


def test_a_failing_channel_is_named(simulate):
    run, generator = simulate(channels=8, volumes=40, instability=0.001), np.random.default_rng(0)
    assert rawsnr.measure_stability(run.path).summary["channels"]["unstable"] == []
    gains = 1 + 0.02 * generator.standard_normal(40)
    with editing.twix(run.path) as measurement:
        for record in measurement.images:
            record.samples[5] *= gains[record.head["repetition"]]
    result = rawsnr.measure_stability(run.path)
    assert result.summary["channels"]["unstable"] == [5]
    assert result.summary["channels"]["own_percent_fluctuation"][5] == approx(2, rel=0.3)
    assert any("channel 5 (Array:1:E6) is unstable" in warning for warning in result.warnings)


def test_mistakes_get_clear_messages(simulate, results, refusal, tmp_path):
    high, low = (run.path for run in pair(simulate, volumes=20))
    assert "wrong order" in refusal("stability", low, high)
    assert "equal flip angles" in refusal("stability", high, simulate(volumes=20, seed=1).path)
    assert "takes two runs" in refusal("stability", high, "--isfnr", 1330)
    np.savetxt(tmp_path / "short.par", np.random.default_rng(0).random((19, 6)))
    assert "has 19 rows" in refusal("stability", high, "--confounds", tmp_path / "short.par")

    noisy = simulate(volumes=20, flip_angle=10, signal_noise=0.1).path
    saved = results("stability", high, noisy)
    assert "signal weighted variance is negative" in saved.warnings
    assert saved.summary["regions"]["object"]["sw_sfnr"] is None
    assert "holds no swSFNR" in refusal("stability", high, low, "--isfnr", saved.folder)

    person = [run.path for run in pair(simulate, volumes=20, signal_noise=0.01)]
    assert (
        "physiological variance is negative"
        in results("stability", *person, "--isfnr", 50).warnings
    )


def test_a_trend_is_in_order_of_date_and_marks_outliers(simulate, results, tmp_path):
    summary, paths = results("stability", simulate(volumes=20).path).summary, []
    for day, sfnr in zip((3, 1, 2, 6, 5, 4), (201, 200, 198, 203, 120, 199), strict=True):
        summary["date"], summary["regions"]["object"]["sfnr"] = f"2024-05-0{day}", sfnr
        paths.append(tmp_path / f"day{day}.json")
        paths[-1].write_text(json.dumps(summary))
    scans = summarize_trend(paths).summary["scans"]
    assert [scan["values"]["sfnr"] for scan in scans] == [200, 198, 201, 199, 120, 203]
    assert [scan["outliers"] for scan in scans] == [[], [], [], [], ["sfnr"], []]
