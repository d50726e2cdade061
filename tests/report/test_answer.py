"""The answer, the Methods paragraph and the time courses, against what was simulated."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.report.methods import methods
from rawsnr.report.references import cited_in

CAUSES = {
    "thermal": {"snr": 60, "signal_noise": 0.002, "instability": 1 / 1330},
    "physiology": {"snr": 300, "signal_noise": 0.01, "instability": 1 / 1330},
    "scanner": {"snr": 300, "instability": 0.01},
}


def answer_of(result):
    answer = result.summary["answer"]
    return answer["limits"][0], " ".join(answer["text"])


@pytest.mark.parametrize("cause", CAUSES)
def test_what_limits_a_run(simulate, cause):
    settings = CAUSES[cause] | {
        "volumes": 100,
        "channels": 2,
        "matrix": (20, 20),
        "sequence": "cartesian",
    }
    high, low = (simulate(flip_angle=a, seed=a, **settings) for a in (77, 10))
    inside = high.maps["labels"] > 0
    rest = settings.get("signal_noise", 0) ** 2 + settings["instability"] ** 2
    share = np.mean(1 / (1 + rest * high.maps["snr0"][inside] ** 2))

    limit, text = answer_of(rawsnr.measure_snr(high.path, masks=inside))
    assert limit["limit"] == ("thermal" if cause == "thermal" else "non-thermal")
    assert abs(limit["thermal_share"] - share) < limit["margin"] < 0.1
    assert ("low flip angle" in text and "phantom" in text) == (cause != "thermal")
    assert "Physiology limits" not in text and "The scanner limits" not in text

    opening = {"thermal": "Thermal noise", "physiology": "Physiology", "scanner": "The scanner"}
    for isfnr in (None, 1 / settings["instability"]):
        limit, text = answer_of(rawsnr.measure_stability(high.path, low.path, isfnr=isfnr))
        assert limit["limit"] == cause and f"{opening[cause]} limits run 1" in text


def test_twice_the_signal_buys_what_was_promised(simulate):
    weak, strong = (
        rawsnr.measure_snr(simulate(snr=snr, signal_noise=0.01, volumes=80, seed=snr).path)
        for snr in (100, 200)
    )
    before, after = (each.summary["regions"]["object"]["tsnr"] for each in (weak, strong))
    limit, _ = answer_of(weak)
    assert limit["limit"] == "mixed"
    assert limit["gain_at_twice_the_signal"] == approx(after / before, rel=0.03)
    assert limit["gain_at_most"] == approx(100 / before, rel=0.05)


def test_no_claim_without_the_evidence(simulate):
    run, bare = simulate(volumes=20), simulate(volumes=20, noise="none")
    louder = 3 * rawsnr.estimate_noise(run.path).covariance
    for result, reason in (
        (rawsnr.measure_stability(bare.path), "no noise"),
        (rawsnr.measure_snr(run.path, discard=15), "few volumes"),
        (rawsnr.measure_snr(run.path, noise=louder, noise_dwell=5), "noise contradicted"),
        (rawsnr.measure_snr(run.path, combine="starc"), "fitted weights"),
        (rawsnr.measure_snr(simulate(volumes=20, snr=3).path), "low SNR"),
    ):
        limit, text = answer_of(result)
        assert (limit["limit"], limit["reason"]) == (None, reason)
        assert "cannot be told" in text and "%" not in text.replace("95% intervals", "")
        if reason == "noise contradicted":
            assert "SNR₀ may be wrongly scaled" in text


def test_the_margin_allows_for_whitening_with_few_samples(simulate):
    run = simulate(channels=32, matrix=(16, 16), noise_lines=1, volumes=30)
    limit, _ = answer_of(rawsnr.measure_snr(run.path, combine="whitened-rss"))
    assert abs(limit["thermal_share"] - 1) < limit["margin"]


def test_two_runs_without_noise_name_no_thermal_noise(simulate):
    runs = [simulate(flip_angle=a, seed=a, volumes=40, noise="none").path for a in (77, 10)]
    limit, text = answer_of(rawsnr.measure_stability(*runs))
    assert limit["limit"] == "background" and "hermal" not in text


def test_the_course_follows_motion_frequency_and_signal(simulate):
    motion, hertz = np.zeros((20, 6)), np.linspace(0, 0.2, 20)
    motion[8:, 0], motion[14:, 1] = 0.8, -0.6
    moved = rawsnr.measure_snr(simulate(volumes=20, motion=motion).path, discard=2)
    (course,) = moved._contents.courses
    assert np.isnan(course.carpet[:2]).all() and np.isfinite(course.carpet[2:]).all()
    assert course.motion[2:] == approx(motion[2:, :2], rel=0.4, abs=0.15)

    run = simulate(volumes=20, frequency_hz=hertz, instability=0.02)
    result = rawsnr.reconstruct(run.path, discard=0)
    (course,), level = result._contents.courses, result.maps["image"][run.maps["labels"] > 0]
    assert course.frequency_hz == approx(hertz, abs=0.1)
    assert course.signal_percent == approx(100 * (level.mean(0) / level.mean() - 1), abs=0.2)
    assert np.corrcoef(course.carpet.mean(axis=1), course.signal_percent)[0, 1] > 0.8


@pytest.mark.parametrize(
    ("scan", "options", "said", "unsaid"),
    [
        (
            {"volumes": 12, "no_rf_volumes": 2, "partial_fourier": 0.75},
            {"filter": "hann", "correct_frequency": True, "combine": "optimal", "detrend": 1},
            [
                "Hann",
                "75% of k",
                "frequency offset",
                "SNR-optimal",
                "2 without signal",
                "8 degrees of freedom",
            ],
            ["GRAPPA", "simulation only", "root sum", "Hutton"],
        ),
        (
            {"channels": 12, "slices": 4, "slice_mm": 20.0, "multiband": 2, "snr": 400},
            {"virtual_channels": 10, "regularization": 0.01},
            [
                "mrm.24898",
                "simulation only",
                "factor 2",
                "10 virtual",
                "weight was 0.01",
                "navigator",
            ],
            ["SENSE", "Hann", "tSNR", "frequency"],
        ),
        (
            {"sequence": "cartesian", "acceleration": 3, "matrix": (32, 32), "first_line": 2},
            {"unfold": "sense"},
            ["2D Cartesian", "R = 3", "SENSE", "mrm.24751"],
            ["GRAPPA", "ghost", "zeros", "root sum", "simulation only"],
        ),
    ],
)
def test_methods_tell_what_ran(simulate, scan, options, said, unsaid):
    paragraph = methods(rawsnr.measure_snr(simulate(**scan).path, **options).summary)
    text = " ".join([paragraph, *cited_in(paragraph)])
    assert [each for each in said if each not in text] == []
    assert [each for each in [*unsaid, "run-1"] if each in text] == []
