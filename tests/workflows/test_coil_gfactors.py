"""The g maps that `coil` predicts from a fully sampled scan."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from tests.support import textbook_g

STACK = {"channels": 12, "matrix": (48, 48), "slices": 6, "slice_mm": 10.0, "noise_lines": 256}


def true_g(run, in_object, direction, factor):
    """(read, phase, slice), from the simulator's noiseless signal and its noise covariance."""
    maps = run.signal @ np.linalg.inv(np.linalg.cholesky(run.noise_covariance)).T
    maps, size = maps * in_object[..., None], len(maps)
    if direction != "bands":
        axis = ("read", "phase").index(direction)
        return textbook_g([np.roll(maps, n * size // factor, axis) for n in range(factor)])[..., 0]
    bands = np.split(maps, factor, axis=2)
    g = textbook_g([np.roll(band, n * size // 3, 1) for n, band in enumerate(bands)])
    return np.concatenate([np.roll(g[..., n], -n * size // 3, 1) for n in range(factor)], axis=2)


def shares_within_five_percent(run):
    """For each g map, the share of the voxels that alias whose g is that close to the truth."""
    result = rawsnr.check_coil(run.path, bands=[2, 3])
    assert len(result.summary["gfactors"]) == 8
    for row in result.summary["gfactors"]:
        g = result.maps[row["map"]]
        expected = true_g(run, np.isfinite(g), row["direction"], row["factor"])
        assert np.isfinite(g[run.maps["labels"] > 0]).mean() > 0.95
        aliased = np.isfinite(g) & (expected > 1 + 1e-6)
        yield np.mean(np.abs(g[aliased] / expected[aliased] - 1) < 0.05)


@pytest.mark.parametrize(
    "settings",
    [
        {"volumes": 3, "phase_drift": 3.0},
        {"sequence": "cartesian", "format": "ismrmrd"},
        {"sequence": "cartesian", "three_d": True},
    ],
)
def test_g_is_that_of_the_true_sensitivities(simulate, figure, settings):
    assert figure("within 5%", min(shares_within_five_percent(simulate(**STACK, **settings)))) > 0.9


def test_g_survives_partial_fourier(simulate, figure):
    run = simulate(**STACK, partial_fourier=0.625)
    assert figure("within 5%", min(shares_within_five_percent(run))) > 0.9


def test_the_table_describes_the_maps(simulate, results):
    run = simulate(channels=8, matrix=(32, 26), slices=4, slice_mm=15.0, sequence="cartesian")
    saved = results("coil", run.path, "--accelerations", "3", "--bands", "2,3", "--fov-shift", "2")
    names = ["gfactor_phase-3", "gfactor_read-3", "gfactor_bands-2"]
    assert {name for name in saved.files if "gfactor_" in name} == {f"{n}.nii.gz" for n in names}
    assert "3 bands cannot be spread evenly over 4 slice" in saved.warnings
    table = np.genfromtxt(saved.folder / "gfactors.tsv", delimiter="\t", names=True)
    for name, row, line in zip(names, saved.summary["gfactors"], table, strict=True):
        g = saved[name][np.isfinite(saved[name])]
        expected = {"mean": g.mean(), "percentile_95": np.percentile(g, 95), "maximum": g.max()}
        for key, value in expected.items():
            assert (row[key], line[key]) == approx((value, value), rel=0.005)
        assert saved.summary["regions"]["object"][name] == approx(g.mean(), rel=1e-4)


def test_more_aliases_than_channels_give_no_figure(simulate):
    result = rawsnr.check_coil(simulate(channels=2).path, accelerations=[6])
    for row in result.summary["gfactors"]:
        assert row["unresolved"] > 0.5 and row["mean"] is row["maximum"] is None
    assert result.summary["regions"]["object"]["gfactor_phase-6"] is None
    assert "than its 2 channel(s) can tell apart" in " ".join(result.warnings)


def test_an_accelerated_scan_says_why_it_has_no_prediction(simulate):
    result = rawsnr.check_coil(simulate(channels=8, matrix=(32, 32), acceleration=2).path)
    assert [name for name in result.maps if "gfactor" in name] == ["gfactor"]
    assert "need a fully sampled scan" in " ".join(result.warnings)


def test_an_object_that_folds_over_is_warned_of(simulate):
    run = simulate(channels=12, matrix=(48, 48), object_size=1.4, noise_lines=256)
    assert "or folds over" in " ".join(rawsnr.check_coil(run.path).warnings)


@pytest.mark.parametrize(
    "option", ["--accelerations=1", "--accelerations=2.5", "--bands=0", "--fov-shift=0"]
)
def test_impossible_factors_are_refused(simulate, refusal, option):
    assert option.partition("=")[0] in refusal("coil", simulate().path, option)
