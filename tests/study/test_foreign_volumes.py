"""Volumes without RF or before the steady state stay out of statistics, and in the images."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.stats.steady_state import before_steady_state
from tests import editing
from tests.odd_scans import OddScan
from tests.support import write_nifti


@pytest.fixture
def scan(tmp_path):
    scan = OddScan({"bright_start", "no_rf_tail"}, "twix", volumes=20, seed=3)
    scan.path = scan.build(tmp_path)
    return scan


@pytest.mark.parametrize("realign", [False, True])
def test_recon_keeps_them_but_its_mean_does_not(scan, realign):
    maps = rawsnr.reconstruct(scan.path, realign=realign).maps
    course = maps["image"][scan.inside].mean(axis=0)
    assert course / course[scan.counted].mean() == approx(scan.gains, abs=0.04)  # the floor is 0.03
    assert maps["mean"] == approx(maps["image"][..., scan.counted].mean(axis=-1), rel=1e-4)


def test_discard_replaces_only_the_search_for_the_steady_state(scan, results):
    no_rf = np.flatnonzero(scan.gains == 0).tolist()
    (run,) = results("snr", scan.path, "--discard", 0).summary["runs"]
    assert (run["unsteady_volumes"], run["no_rf_volumes"]) == ([], no_rf)
    assert run["volumes_used"] == 20 - len(no_rf)
    assert results("recon", scan.path, "--discard", 5)["image"].shape[3] == 15


def test_confounds_stay_with_their_volumes(scan):
    confounds = np.random.default_rng(0).standard_normal((20, 2))
    series = np.asarray(rawsnr.reconstruct(scan.path).maps["image"], float)[scan.inside]
    series = series[:, scan.counted].T
    design = np.c_[np.vander(scan.counted, 3), confounds[scan.counted]]
    variance = np.linalg.lstsq(design, series)[1] / (len(series) - 5)
    tsnr = rawsnr.measure_snr(scan.path, confounds=confounds).maps["tsnr"][scan.inside]
    assert tsnr == approx(series.mean(axis=0) / np.sqrt(variance), rel=1e-3)


def test_no_rf_volumes_serve_as_noise_where_there_is_no_other(scan):
    with editing.twix(scan.path) as measurement:
        del measurement.records[: len(scan.noise)]
    result = rawsnr.measure_snr(scan.path)
    assert "no-RF volumes" in result.summary["noise"]["source"]
    assert np.median(result.maps["snr0"][scan.inside] / scan.snr0[scan.inside]) == approx(
        1, abs=0.03
    )


def test_grappa_calibrates_on_a_volume_with_signal(simulate):
    settings = {"sequence": "cartesian", "acceleration": 2, "reference": "integrated", "volumes": 6}
    run, empty = (simulate(**settings, channels=8, flip_angle=angle) for angle in (90, 0))
    with editing.twix(run.path) as measurement:
        for line, other in zip(
            measurement.images, editing.TwixMeasurement(empty.path).images, strict=True
        ):
            if not line.head["repetition"]:
                line.samples[:] = other.samples
    inside, mean = run.maps["labels"] > 0, rawsnr.reconstruct(run.path).maps["mean"]
    assert mean[inside] == approx(np.linalg.norm(run.signal, axis=-1)[inside], rel=0.04)


@pytest.mark.parametrize(("snr", "masked"), [(12, False), (300, False), (300, True)])
def test_image_runs(tmp_path, snr, masked):
    x, y, _ = np.indices((30, 34, 3)) - np.reshape([15, 16, 0], (3, 1, 1, 1))
    inside, random = np.hypot(x, y) < 12, np.random.default_rng(snr)
    gains = np.r_[0, 1.6, 1.2, np.ones(40), 0, 0]
    signal = snr * inside[..., None] * gains
    power = random.noncentral_chisquare(32, signal**2 + 1e-9) * (inside[..., None] | (not masked))
    sfnr = []
    for name, kept in (("whole", slice(None)), ("clean", gains == 1)):
        path = write_nifti(tmp_path / f"{name}.nii.gz", np.sqrt(power[..., kept]))
        summary = rawsnr.measure_stability(path, masks=inside).summary
        sfnr.append(summary["regions"]["mask"]["sfnr"])
        assert summary["runs"][0]["volumes_used"] == 40
    assert sfnr[0] == approx(sfnr[1], rel=1e-5)


def test_wandering_drifting_and_moving_levels_are_in_the_steady_state():
    random, alarms = np.random.default_rng(0), 0
    for _ in range(1500):
        time, size = np.linspace(0, 1, random.integers(6, 300)), 10 ** random.uniform(-4, -2.3)
        levels = 1 + size * random.standard_normal(len(time))
        levels += random.uniform(0, 0.5) * size * np.cumsum(random.standard_normal(len(time)))
        levels += random.uniform(-0.03, 0.03) * time + random.uniform(-0.02, 0.02) * time**2
        levels += random.uniform(-0.02, 0.02) * (time > random.uniform(0.25, 1))
        alarms += before_steady_state(levels) > 0
    assert alarms <= 3


@pytest.mark.parametrize(("flip", "tr"), [(90, 2.0), (52, 0.8), (15, 0.3)])
def test_what_remains_of_the_approach_to_the_steady_state_is_small(flip, tr):
    factor, relaxed = np.cos(np.radians(flip)) * np.exp(-tr / 1.4), np.exp(-tr / 1.4)
    steady = (1 - relaxed) / (1 - factor)
    excess = (1 / steady - 1) * factor ** np.arange(200)
    levels = 1 + excess + 3e-4 * np.random.default_rng(1).standard_normal(200)
    count = before_steady_state(levels)
    assert excess[count] < 0.003 and excess[count - 1] > 3e-4
