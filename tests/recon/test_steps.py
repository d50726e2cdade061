"""Noise goes through every step, and every chain of them, as they state."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.workflows import slice_statistics
from tests.support import rms

SCANS = {
    "cartesian": {"sequence": "cartesian", "partial_fourier": 0.75, "averages": 2},
    "epi": {"centre_mm": (20.0, 0.0, 0.0)},
    "slab": {"three_d": True, "slices": 3, "sequence": "cartesian"},
    "grappa": {"acceleration": 2, "reference_lines": 12},
    "caipirinha": {
        "three_d": True,
        "slices": 8,
        "partition_acceleration": 2,
        "caipi_shift": 1,
        "slice_mm": 15.0,
    },
    "multiband": {"slices": 4, "slice_mm": 15.0, "multiband": 2, "fov_shift": 4},
    "whole-rows": {"slices": 4, "slice_mm": 15.0, "multiband": 2, "fov_shift": 3},
}
STEPS = {"plain": {}, "hann": {"filter": "hann"}, "all": {"filter": "hann", "virtual_channels": 4}}


@pytest.mark.parametrize("steps", STEPS)
@pytest.mark.parametrize("scan", SCANS)
def test_the_stated_covariance_is_that_of_a_no_rf_run(simulate, scan, steps):
    settings = {"matrix": (16, 18), "channels": 6, "noise_lines": 512} | SCANS[scan]
    run, options = simulate(**settings, volumes=80, flip_angle=0).path, dict(STEPS[steps])
    if scan not in ("cartesian", "epi", "slab"):
        options["calibration"] = simulate(**settings, seed=1).path
    for statistics in slice_statistics(run, detrend=0, **options):
        stated, found = statistics.thermal_covariance, statistics.covariance
        sd = np.sqrt(np.einsum("xycc->xyc", stated).real)
        defined = sd.all(axis=-1)
        errors = (found - stated)[defined] / (sd[..., None] * sd[..., None, :])[defined]
        # An entry of a sample covariance has the error 1 / √79. Folding and filters leave as few
        # as a tenth of the 288 voxels independent, and so 2% for the mean of the variances.
        assert rms(errors) == approx(79**-0.5, rel=0.12)
        assert np.einsum("vcc->v", errors).real.sum() / errors[..., 0].size == approx(
            0, abs=0.02 if (scan, steps) == ("epi", "plain") else 0.06
        )


@pytest.mark.parametrize("scan", ["epi", "slab", "grappa"])
def test_snr0_holds_under_a_hann_filter(simulate, figure, scan):
    run = simulate(**SCANS[scan], matrix=(40, 40), volumes=200, noise_lines=1024, snr=400)
    inside, maps = run.maps["labels"] > 0, rawsnr.measure_snr(run.path, filter="hann").maps
    assert figure("ratio", rms(maps["snr0"][inside] / maps["tsnr"][inside])) == approx(1, abs=0.01)
    if scan == "epi":  # a Hann window has a mean square of 3/8 on each axis
        assert np.median(maps["snr0"][inside] / run.maps["snr0"][inside]) == approx(8 / 3, rel=0.15)
