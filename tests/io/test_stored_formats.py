"""Files of each released format still open. The folders beside this file are never rewritten."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from tests.support import relative_error

FORMAT_1 = Path(__file__).with_name("format-1")
LIKE_THEIRS = {"channels": 2, "matrix": (8, 8)}


def test_noise(results):
    stored = np.load(FORMAT_1 / "noise.npz")
    again = np.load(results("noise", FORMAT_1 / "noise.npz").folder / "noise.npz")
    for name, values in stored.items():
        assert (
            np.allclose(again[name], values, atol=0)
            if values.dtype.kind in "fc"
            else np.array_equal(again[name], values)
        )


@pytest.mark.parametrize("method", ["optimal", "starc"])
def test_weights(simulate, results, method):
    run, path = simulate(**LIKE_THEIRS).path, FORMAT_1 / f"weights_{method}.npz"
    saved, weights = (
        results("recon", run, "--weights", path, "--channel-images"),
        np.load(path)["weights"],
    )
    images = saved["channel_images"][:, :, :, 0]
    expected = np.vecdot(weights, np.abs(images) if method == "starc" else images)
    assert relative_error(saved["image"], np.abs(expected)) < 1e-5


def test_summaries(simulate, results, tmp_path):
    stability, kappa = (FORMAT_1 / f"{name}.json" for name in ("stability", "kappa"))
    regions = [json.loads(path.read_text())["regions"]["object"] for path in (stability, kappa)]
    scan = results("trend", stability, shutil.copy(stability, tmp_path)).summary["scans"][0]
    assert (scan["date"], scan["values"]["sw_sfnr"]) == ("2026-01-05", regions[0]["sw_sfnr"])
    group = results("group", kappa, shutil.copy(kappa, tmp_path)).summary["regions"]["object"]
    assert group["group"]["kappa.kappa"]["mean"] == approx(regions[1]["fits"]["kappa"]["kappa"])
    runs = [simulate(flip_angle=angle, volumes=10).path for angle in (77, 10)]
    assert (
        results("stability", *runs, "--isfnr", stability).summary["isfnr"] == regions[0]["sw_sfnr"]
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 2}, "Upgrade rawsnr"),
        ({"labels": np.array([{}, {}])}, "pickled"),
        ({"covariance": -np.eye(2)}, "no valid noise covariance"),
    ],
)
def test_a_newer_pickled_or_invalid_file_is_refused(simulate, refusal, tmp_path, change, cause):
    np.savez(tmp_path / "noise.npz", **dict(np.load(FORMAT_1 / "noise.npz")) | change)
    assert cause in refusal("snr", simulate(**LIKE_THEIRS).path, "--noise", tmp_path / "noise.npz")
