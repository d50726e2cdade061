"""Radial and spiral series from their files to their maps, against the simulator and BART."""

import shutil

import numpy as np
import pytest
from pytest import approx

import rawsnr
from tests import pulseq_turning
from tests.benchmarks import gridding_peers
from tests.benchmarks.gridding import write_spokes
from tests.support import relative_error, rms

SMALL = {"format": "ismrmrd", "matrix": (32, 32), "noise_lines": 512}
both_kinds = pytest.mark.parametrize("sequence", ["radial", "spiral"])


def error_in_circle(image, truth):
    """Spirals resolve a round field of view, so the corners hold the object's aliases."""
    x, y = np.indices(truth.shape)[:2]
    is_within = np.hypot(x / truth.shape[0] - 0.5, y / truth.shape[1] - 0.5) < 0.5
    return relative_error(image[is_within], truth[is_within])


def centre_and_rim(inside):
    """The nearer and the further half of the object's voxels, from the middle of the image."""
    x, y = np.indices(inside.shape)[:2] - len(inside) // 2
    is_near = np.hypot(x, y) <= np.median(np.hypot(x, y)[inside])
    return inside & is_near, inside & ~is_near


@both_kinds
@pytest.mark.parametrize(
    "settings",
    [
        {"slices": 3, "orientation": "oblique"},
        {"slices": 4, "three_d": True, "slice_mm": 20.0, "vendor": "other"},
        {"turning": True, "format": "ismrmrd-stream", "matrix": (40, 32)},
    ],
    ids=["slices", "stack", "turning"],
)
def test_gridded_images_are_the_truth(simulate, figure, sequence, settings):
    run = simulate(**SMALL | settings, sequence=sequence, subject="brain", volumes=2, snr=2000)
    result = rawsnr.reconstruct(run.path, discard=0)
    truth = np.linalg.norm(run.signal, axis=-1)
    for image in np.moveaxis(result.maps["image"], 3, 0):
        assert figure(sequence, error_in_circle(image, truth)) < 0.03


def test_late_gradients_leave_spokes_their_image(simulate, figure):
    run = simulate(**SMALL, sequence="radial", subject="brain", gradient_delay=(0.8, 1.3), snr=2000)
    image = rawsnr.reconstruct(run.path).maps["image"]
    assert figure("error", error_in_circle(image, np.linalg.norm(run.signal, axis=-1))) < 0.03


@both_kinds
@pytest.mark.parametrize("settings", [{}, {"undersampling": 2}], ids=["full", "undersampled"])
def test_gridded_snr0_is_true(simulate, figure, sequence, settings):
    """150 draws of some 200 voxels leave a sampling error of 0.5%."""
    run = simulate(**SMALL | settings, sequence=sequence, volumes=150, object_size=1.15)
    maps = rawsnr.measure_snr(run.path, replicas=150).maps
    for region in centre_and_rim(run.maps["labels"] > 0):
        snr0 = maps["snr0"][region]
        assert figure("to tSNR", rms(snr0 / maps["tsnr"][region])) == approx(1, abs=0.025)
        to_replicas = rms(snr0 / maps["snr0_replica"][region])
        assert figure("to replicas", to_replicas) == approx(1, abs=0.025)
        if not settings:  # streaks are no part of the truth
            to_truth = np.median(snr0 / run.maps["snr0"][region])
            assert figure("to truth", to_truth) == approx(1, abs=0.025)


@both_kinds
@pytest.mark.parametrize("volumes", [8, 300])
def test_pulseq_spokes_and_spirals(tmp_path, figure, long_only, sequence, volumes):
    long_only(volumes > 8)
    is_spiral, golden = sequence == "spiral", np.pi * (np.sqrt(5) - 1) / 2
    angles = np.arange(4) * np.pi / 2 if is_spiral else np.arange(38) * golden
    truth = pulseq_turning.scan(
        tmp_path, [angles] * volumes, spiral=is_spiral, labels=True, snr=400.0
    )
    maps = rawsnr.measure_snr(truth.path, replicas=400, discard=0).maps
    assert figure("image", error_in_circle(maps["mean"], truth.image)) < 0.03
    for region in centre_and_rim(truth.image > 0.3 * truth.image.max()):
        snr0 = maps["snr0"][region]
        to_replicas = rms(snr0 / maps["snr0_replica"][region])
        assert figure("to replicas", to_replicas) == approx(1, abs=0.025)
        to_tsnr = rms(snr0 / maps["tsnr"][region])
        if volumes > 8:
            assert figure("to tSNR", to_tsnr) == approx(1, abs=0.025)
        else:  # three times the sampling error
            assert to_tsnr == approx(1, abs=3 / np.sqrt(2 * region.sum() * (volumes - 3)))


@both_kinds
def test_a_gridded_kappa_study_validates(simulate, figure, sequence):
    study = SMALL | {"sequence": sequence, "channels": 8, "matrix": (24, 24), "noise": "none"}
    runs = [
        simulate(**study, signal_noise=0.008, volumes=150, flip_angle=angle, seed=angle)
        for angle in (17, 37, 90)
    ]
    no_rf = simulate(**study, volumes=10, flip_angle=0)
    result = rawsnr.fit_kappa([run.path for run in runs], noise=no_rf.path, pool_lambda=True)
    ratio = result.summary["regions"]["object"]["validation_ratio"]
    assert figure("validation ratio", ratio) == approx(1, abs=0.03)


@both_kinds
def test_weights_and_coil_take_gridded_scans(simulate, sequence):
    run = simulate(**SMALL, sequence=sequence, channels=8, volumes=60)
    inside = run.maps["labels"] > 0
    compared = rawsnr.compare_weights(run.path, methods=["rss", "optimal"], masks={"in": inside})
    methods = compared.summary["regions"]["in"]["methods"]
    for method, truth in (("rss", "snr0"), ("optimal", "snr0_optimal")):
        expected = run.maps[truth][inside].mean()
        assert methods[method]["tsnr_held_out"] == approx(expected, rel=0.08)
    sound = rawsnr.check_coil(run.path)
    assert sound.summary["verdict"]["passed"]
    faulty = simulate(**SMALL, sequence=sequence, channels=8, weak_element=(3, 0.5), seed=1)
    elements = rawsnr.check_coil(faulty.path, baseline=sound).summary["elements"]
    assert [element["status"] == "ok" for element in elements] == [n != 3 for n in range(8)]


@pytest.mark.parametrize("peer", ["bart", "sigpy"])
def test_images_equal_those_of_other_toolboxes(tmp_path, figure, long_only, peer):
    if peer == "bart" and not shutil.which("bart"):
        pytest.skip("BART is not installed")
    long_only(peer == "sigpy")  # it compiles its kernels first
    if peer == "sigpy":
        pytest.importorskip("sigpy")
    write_spokes(tmp_path, size=32, n_spokes=51, n_channels=4, n_volumes=2)
    ours = rawsnr.reconstruct(tmp_path / "spokes.h5", discard=0).maps["image"][:, :, 0]
    theirs = gridding_peers.PEERS[peer](tmp_path)
    assert figure(peer, relative_error(ours, theirs)) < 0.01
