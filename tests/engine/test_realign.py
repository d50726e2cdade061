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
    return 1 / rms(1 / result.maps["tsnr"][mask & np.isfinite(result.maps["tsnr"])])


def test_motion_is_recovered(simulate, figure):
    run = simulate(**HEAD | {"channels": 16, "snr": 180}, volumes=VOLUMES, motion=wandering())
    error = np.abs(rawsnr.reconstruct(run.path, realign=True).arrays["motion"] - wandering())
    assert figure("mm", error[:, :3].max()) < 0.1
    assert figure("degrees", error[:, 3:].max()) < 0.1


@pytest.mark.parametrize("subject", ["brain", "phantom"])
def test_realignment_restores_tsnr_and_does_not_raise_it(simulate, figure, long_only, subject):
    long_only(subject == "phantom")
    settings = HEAD | {"subject": subject, "volumes": VOLUMES}
    still, moving = simulate(**settings), simulate(**settings, motion=wandering())
    mask, at_rest = interior(still), rawsnr.measure_snr(still.path)

    def relative(result):
        return tsnr(result, mask) / tsnr(at_rest, mask)

    realigned, unmoved = (rawsnr.measure_snr(run.path, realign=True) for run in (moving, still))
    assert figure("moving", relative(realigned)) == approx(1, abs=0.1)
    assert figure("still", relative(unmoved)) == approx(1, abs=0.02)
    plain = rawsnr.measure_snr(moving.path)
    figure("not realigned", relative(plain))
    assert any("--realign" in warning for warning in plain.warnings)
    assert not any("--realign" in warning for warning in at_rest.warnings)


def test_runs_are_realigned_to_the_brightest(simulate, results):
    shifted = np.tile([2.0, -1.5, 0, 0, 0, 1.5], (20, 1))
    settings = {"subject": "brain", "matrix": (48, 48), "volumes": 20, "snr": 1000, "channels": 1}
    low, high = simulate(flip_angle=25, motion=shifted, **settings), simulate(seed=1, **settings)
    images = [results("recon", run.path).folder / "image.nii.gz" for run in (high, low)]
    for saved, name in (
        (results("pnc", low.path, high.path, "--realign"), "motion_run-1.tsv"),
        (results("stability", *images, "--realign"), "motion_run-2.tsv"),
    ):
        assert np.loadtxt(saved.folder / name, skiprows=1) == approx(shifted, abs=0.1)
        assert saved.summary["runs"][0]["degrees_of_freedom"] == 20 - 3 - 3


def test_a_thin_stack_through_a_uniform_phantom_is_realigned_in_the_plane(simulate):
    run = simulate(matrix=(32, 32), slices=4, volumes=16, snr=100)
    result = rawsnr.measure_snr(run.path, realign=True)
    assert "Only motion in the plane" in " ".join(result.warnings)
    assert np.abs(result.arrays["motion"][:, :3]).max() < 0.3  # a twentieth of a voxel
