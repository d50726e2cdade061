"""Noise goes through every step, and every chain of them, as they state."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.recon.epi.ghost_fit import GhostPhase
from rawsnr.study.options import Options
from rawsnr.study.study import open_study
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


@pytest.mark.parametrize(
    ("scan", "steps"), [("epi", "plain"), ("epi", "all"), ("grappa", "plain"), ("grappa", "all")]
)
def test_a_ghost_correction_states_its_covariance(simulate, scan, steps):
    """The phases are far above any real ones, so that their effect on noise exceeds its error."""
    settings = {"matrix": (16, 18), "channels": 6, "noise_lines": 512} | SCANS[scan]
    run, options = simulate(**settings, volumes=80, flip_angle=0).path, dict(STEPS[steps])
    if scan == "grappa":
        options["calibration"] = simulate(**settings, seed=1).path
    study = open_study("snr", [run], Options(**options))
    generator = np.random.default_rng(0)
    has_slope = (scan, steps) != ("grappa", "all")
    phase = GhostPhase(
        generator.normal(size=16), np.linspace(1, 3, 16) * has_slope, 2 * generator.normal(size=6)
    )
    (source,) = replace(study.runs[0].series, remaining_ghosts=[phase]).slices(
        study.options.workers
    )
    source = source.open()
    images = np.array([image.astype(complex) for image in source.volumes(range(80))])
    found, stated = (
        np.einsum("tvc,tvd->vcd", images, images.conj()) / 80,
        source.noise.matrices(slice(None)),
    )
    sd = np.sqrt(np.einsum("vcc->vc", stated).real)
    errors = (found - stated) / (sd[..., None] * sd[..., None, :])
    assert rms(errors) == approx(80**-0.5, rel=0.12)
    assert np.abs(errors.mean(axis=0)).max() < 0.06  # as for the variances above


@pytest.mark.parametrize("scan", ["epi", "slab", "grappa"])
def test_snr0_holds_under_a_hann_filter(simulate, figure, scan):
    run = simulate(**SCANS[scan], matrix=(40, 40), volumes=200, noise_lines=1024, snr=400)
    inside, maps = run.maps["labels"] > 0, rawsnr.measure_snr(run.path, filter="hann").maps
    assert figure("ratio", rms(maps["snr0"][inside] / maps["tsnr"][inside])) == approx(1, abs=0.01)
    if scan == "epi":  # a Hann window has a mean square of 3/8 on each axis
        assert np.median(maps["snr0"][inside] / run.maps["snr0"][inside]) == approx(8 / 3, rel=0.15)
