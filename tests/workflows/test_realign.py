"""Motion, simulated by moving the subject through fixed coil sensitivities."""

import numpy as np
import pytest
from pytest import approx
from scipy import ndimage

import rawsnr
from tests.support import rms

HEAD = {"subject": "brain", "matrix": (40, 40), "slices": 32, "slice_mm": 4.8, "snr": 100}
VOLUMES = 30


def wandering(seed=0):
    """Up to 1 mm and 1° on every axis, from rest."""
    phases = np.random.default_rng(seed).uniform(2, 12, 6)
    return np.sin(np.linspace(0, 1, VOLUMES)[:, None] * phases)


def interior(run):
    return ndimage.binary_erosion(run.maps["labels"] > 0, iterations=2)


def tsnr(result, mask):
    # The mean of a tSNR depends on the degrees of freedom, which motion confounds change.
    return 1 / rms(1 / result.maps["tsnr"][mask])


@pytest.mark.parametrize("subject", ["brain", "phantom"])
def test_motion_is_recovered_and_tsnr_restored(simulate, figure, subject):
    motion, settings = wandering(), HEAD | {"subject": subject, "volumes": VOLUMES}
    still, moving = simulate(**settings), simulate(**settings, motion=motion)
    mask, at_rest = interior(still), rawsnr.measure_snr(still.path)
    realigned = rawsnr.measure_snr(moving.path, realign=True)
    error = np.abs(realigned.arrays["motion"] - motion)
    assert figure("mm", error[:, :3].max()) < 0.1
    assert figure("degrees", error[:, 3:].max()) < 0.1
    assert figure("moving", tsnr(realigned, mask) / tsnr(at_rest, mask)) == approx(1, abs=0.1)
    unmoved = rawsnr.measure_snr(still.path, realign=True)
    assert figure("still", tsnr(unmoved, mask) / tsnr(at_rest, mask)) == approx(1, abs=0.02)
    assert any("--realign" in warning for warning in rawsnr.measure_snr(moving.path).warnings)
    assert not any("--realign" in warning for warning in at_rest.warnings)


def test_runs_are_realigned_to_the_brightest(simulate, results):
    shifted = np.tile([2.0, -1.5, 0, 0, 0, 1.5], (20, 1))
    settings = {"subject": "brain", "matrix": (48, 48), "volumes": 20, "snr": 300}
    low, high = simulate(flip_angle=25, motion=shifted, **settings), simulate(seed=1, **settings)
    images = [results("recon", run.path).folder / "image.nii.gz" for run in (high, low)]
    for saved, name in (
        (results("pnc", low.path, high.path, "--realign"), "motion_run-1.tsv"),
        (results("stability", *images, "--realign"), "motion_run-2.tsv"),
    ):
        assert np.loadtxt(saved.folder / name, skiprows=1) == approx(shifted, abs=0.1)
        assert saved.summary["runs"][0]["degrees_of_freedom"] == 20 - 3 - 3
