"""The weight rises where a reference does not fit the run, and poor unfolding is named."""

import re

import numpy as np
import pytest
from pytest import approx

import rawsnr
from tests.recon.unfold.test_grappa import undersampled
from tests.support import centred_fft, relative_error, rms

ARRAY = {"channels": 20, "matrix": (48, 48), "snr": 300, "noise_lines": 512, "acceleration": 2}
SINGLE_SHOT = ARRAY | {"sequence": "epi", "reference": "separate"}


def unfolding(result):
    return result.summary["runs"][0]["unfolding"]


def warning(result, words):
    return "".join(each for each in result.summary["warnings"] if words in each)


def error(result, run):
    inside = run.maps["labels"] > 0
    return relative_error(result.maps["mean"][inside], np.linalg.norm(run.signal, axis=-1)[inside])


def test_a_reference_that_does_not_fit_costs_little_snr(simulate, figure, tmp_path):
    run = simulate(**SINGLE_SHOT, field_hz=300.0, fat=0.3, volumes=30)
    default, trusting = (
        rawsnr.measure_snr(run.path, trust_reference=trust) for trust in (False, True)
    )
    inside, record = run.maps["labels"] > 0, unfolding(default)
    assert record["regularization"] > record["regularization_floor"]
    assert unfolding(trusting)["regularization"] == record["regularization_floor"]
    gain = np.median(default.maps["snr0"][inside] / trusting.maps["snr0"][inside])
    assert figure("gain", gain) > 1.2
    # A change as large as the error adds to it in quadrature.
    assert figure("error", error(default, run)) < 2**0.5 * figure("at floor", error(trusting, run))
    assert 0.5 < record["mismatch"] / error(default, run) < 2
    assert rms((default.maps["snr0"] / default.maps["tsnr"])[inside]) == approx(1, abs=0.025)
    default.save(tmp_path / "out")
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "raised from a floor" in report and f"{record['mismatch_at_floor']:.1%}" in report


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"reference": "flash", "reference_tissues": (1.0, 0.8, 0.5), "seed": 1},
        {"reference": "fleet", "acceleration": 3, "reference_gain": 0.5, "seed": 2},
        {"acceleration": 1, "multiband": 3, "slices": 3, "slice_mm": 30.0, "seed": 3},
    ],
    ids=["single shot", "flash", "fleet", "multiband"],
)
def test_a_sound_reference_keeps_the_floor(simulate, settings):
    result = rawsnr.measure_snr(simulate(**SINGLE_SHOT | settings).path)
    assert unfolding(result)["regularization"] == unfolding(result)["regularization_floor"]
    assert not warning(result, "is high") and not warning(result, "does not fit")


def test_a_large_mismatch_is_named_and_noise_is_none(simulate):
    run = simulate(**SINGLE_SHOT | {"acceleration": 3}, field_hz=400.0, fat=1.0)
    result = rawsnr.reconstruct(run.path)
    assert error(result, run) > 0.1
    assert "in slice 1" in warning(result, "does not fit")
    faint = simulate(**SINGLE_SHOT | {"snr": 8, "reference_gain": 30.0})
    assert not warning(rawsnr.reconstruct(faint.path), "does not fit")


def test_high_g_and_leakage_are_named_with_their_figures(simulate):
    crowded = {"channels": 9, "multiband": 4, "slices": 4, "slice_mm": 10.0, "matrix": (32, 48)}
    run = simulate(**SINGLE_SHOT | crowded | {"snr": 3000})
    mapped, sampled = (
        command(run.path, regularization=1e-5)
        for command in (rawsnr.measure_snr, rawsnr.reconstruct)
    )
    for words, name, scale in (("g-factor is", "gfactor", 1), ("leakage is", "leakage", 100)):
        median = scale * np.median(mapped.maps[name][run.maps["labels"] > 0])
        for result in (mapped, sampled):
            stated = re.search(r"median of (\d+(\.\d)?)", warning(result, words))
            assert float(stated[1]) == approx(median, rel=0.25)


@pytest.mark.parametrize("folds_over", [False, True])
def test_sense_names_a_fold_over(simulate, folds_over):
    run = simulate(channels=12, matrix=(48, 64), snr=500, sequence="cartesian", volumes=1)
    image = run.signal[:, :, 0].copy()
    if folds_over:  # a field of view of 40 rows, into which the outer 12 on each side fold
        image[:, 12:24] += image[:, 52:]
        image[:, 40:52] += image[:, :12]
        image = image[:, 12:52]
    result = rawsnr.reconstruct(undersampled(centred_fft(image, (0, 1)), 2), unfold="sense")
    assert bool(warning(result, "fold-over")) == folds_over


def test_trusting_the_reference_needs_the_default_weight(simulate, refusal):
    path = simulate(acceleration=2).path
    assert "default weight" in refusal("recon", path, "--trust-reference", "--regularization", 0.1)
