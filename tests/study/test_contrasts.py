"""Contrasts that take turns on the repetition counter become series; nothing else does."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.sampling.planning import make_plans
from rawsnr.stats.alternation import count_contrasts
from rawsnr.study import contrasts
from rawsnr.warning import WarningLog
from rawsnr.workflows.info import describe_scan
from tests.imperfect import IMPERFECT_3T

VASO = {"contrasts": (1, 0.6), "volumes": 13, "tr_s": 2.0}
TURNS = np.arange(24) % 2


def lengths(scan, **options):
    return {s["series"]: s["volumes"] for s in describe_scan(scan, **options)["series"]}


def note(run):
    entry = next(entry for entry in run["assumptions"] if entry["what"] == "contrasts")
    return entry["value"], entry["confirmed"]


def test_each_contrast_has_its_own_snr_and_only_thermal_noise(simulate):
    run = simulate(**VASO | {"volumes": 81}, snr=60)
    result, inside = rawsnr.measure_snr(run.path), run.maps["labels"] > 0
    for name, level in (("set-1", 1), ("set-2", 0.6)):
        snr0, tsnr = (result.maps[f"{kind}_{name}"][inside] for kind in ("snr0", "tsnr"))
        assert np.mean(snr0 / run.maps["snr0"][inside]) == approx(level, rel=0.04)
        # An SD from 37 degrees of freedom, in 200 voxels.
        assert np.mean(snr0 / tsnr) == approx(1, abs=0.04)
    runs = result.summary["runs"]
    assert [(r["volumes"], r["tr_s"], note(r)) for r in runs] == [
        (41, 4.0, (2, True)),
        (40, 4.0, (2, True)),
    ]
    assert sum("alternates" in text for text in result.summary["warnings"]) == 1


@pytest.mark.parametrize(
    "kind",
    [
        {"acceleration": 2, "reference": "integrated", "reference_lines": 12},
        {"multiband": 2, "slices": 4, "channels": 8, "multiband_layout": "cmrr"},
        {"three_d": True, "slices": 8, "partition_acceleration": 2, "channels": 8},
        {"sequence": "cartesian", "format": "ismrmrd", "vendor": "other"},
        {"partial_fourier": 0.75, "centre_mm": (20, 10, 0), "slices": 3},
        IMPERFECT_3T,
    ],
)
def test_every_kind_of_run_is_split(simulate, kind):
    maps = rawsnr.reconstruct(simulate(**VASO, **kind).path).maps
    first, second = maps["image_set-1"], maps["image_set-2"]
    assert (first.shape[-1], second.shape[-1]) == (7, 6)
    bright = first[..., 0] > 0.5 * first.max()
    assert second[bright].mean(axis=0) / first[bright].mean() == approx(0.6, abs=0.01)


@pytest.mark.parametrize(
    "levels", [(1, 0.98), (0.1, 1), (1, 0.5, 0.8), (1, 0.5, 1, 0.7), (3, 5, 6, 7, 7.5, 8)]
)
def test_the_cycle_is_counted(simulate, levels):
    path = simulate(contrasts=levels, volumes=24, instability=0.001, signal_drift=0.03).path
    assert list(lengths(path).values()) == [24 // len(levels)] * len(levels)


@pytest.mark.parametrize(
    "change",
    [
        {"activation": 0.8 * TURNS},
        {"activation": 0.5 * TURNS, "acceleration": 2},
        {"frequency_hz": 15.0 * TURNS},
        {"frequency_hz": 100.0 * TURNS, "subject": "brain"},
        {"phase_drift": 23 * np.pi},
        {"acceleration": 2, "reference": "interleaved"},
        {"contrasts": (1, 1, 1.1, 1.1)},
        {"contrasts": (1, 1, 1, 1.1, 1.1, 1.1)},
        {"contrasts": tuple(1 + 0.02 * np.sin(np.arange(5) * 2 * np.pi / 5))},
        {"signal_drift": 0.8},
        {"instability": 0.05},
        {"flip_angle": 0},
        {"snr": 2},
    ],
)
def test_other_changes_are_one_series(simulate, change):
    assert lengths(simulate(volumes=24, **change).path) == {None: 24}


@pytest.mark.parametrize("three_d", [False, True])
def test_a_thumbnail_resolves_a_spot(simulate, three_d):
    scan = rawsnr.open_scan(simulate(subject="marker", slices=9, three_d=three_d).path)
    plan = make_plans(scan, "auto", None, WarningLog())[0]
    image = contrasts.thumbnails(scan, plan, np.arange(1))[0]
    # The spot is 2.4 voxels wide at half its height, and the taper 2.
    assert 4 <= np.sum(image > image.max() / 2) <= 4 / 3 * np.pi * 2**3


def test_a_gain_that_wanders_is_seldom_taken_for_contrasts():
    """The worst case: all voxels share it, so they give no more evidence than one."""
    generator = np.random.default_rng(0)
    counts = [
        count_contrasts(gains[:, None, None, None] * np.ones((1, 2, 2)), np.arange(len(gains)), 0.5)
        for length in (4, 6, 10, 20)
        for gains in generator.normal(1, 0.03, (100, length))
    ]
    assert np.mean(np.array(counts) > 1) <= 0.005


def test_volumes_without_rf_or_steady_state_are_found_in_each_series(simulate):
    levels = np.tile([1, 0.15], 15)[:29] * np.r_[1.6, 1.5, 1.1, np.ones(26)]
    path = simulate(volumes=29, contrasts=tuple(levels), no_rf_volumes=3, noise="none").path
    summary = rawsnr.measure_snr(path).summary
    foreign = [(list(r["unsteady_volumes"]), list(r["no_rf_volumes"])) for r in summary["runs"]]
    assert foreign == [([0, 1], [13, 14]), ([0], [13])]
    assert not summary["noise"]["estimated"]


def test_discard_counts_in_each_series_and_confounds_may_cover_the_file(simulate):
    gains = 1 + 0.02 * np.random.default_rng(1).standard_normal(41)
    run = simulate(volumes=41, contrasts=tuple(gains * np.resize([1, 0.5], 41)))
    result = rawsnr.measure_snr(run.path, discard=1, confounds=[gains])
    assert [r["volumes_used"] for r in result.summary["runs"]] == [20, 19]
    ratio = result.maps["snr0_set-2"] / result.maps["tsnr_set-2"]
    assert ratio[run.maps["labels"] > 0].mean() == approx(1, abs=0.06)


def test_a_missing_repetition_does_not_swap_the_contrasts(simulate):
    scan = rawsnr.open_scan(simulate(**VASO).path)
    maps = rawsnr.reconstruct(replace(scan, lines=scan.lines[scan.lines["repetition"] != 5])).maps
    levels = [maps[f"image_set-{number}"].sum(axis=(0, 1, 2)) for number in (1, 2)]
    assert [len(level) for level in levels] == [7, 5]
    assert all(np.ptp(level) < 0.01 * level.mean() for level in levels)


def test_without_time_stamps_a_series_takes_a_whole_cycle(simulate):
    scan = rawsnr.open_scan(simulate(**VASO).path)
    lines = scan.lines.copy()
    lines["ticks"] = 0
    assert [s["tr_s"] for s in describe_scan(replace(scan, lines=lines))["series"]] == [4.0, 4.0]


def test_another_run_calibrates_every_contrast(simulate):
    path = simulate(**VASO, acceleration=2, reference="none").path
    maps = rawsnr.reconstruct(path, calibration=simulate(acceleration=2).path).maps
    assert maps["image_set-2"].max() / maps["image_set-1"].max() == approx(0.6, abs=0.02)


def test_the_user_overrules_unless_the_samples_show_another_cycle(simulate, refusal):
    path = simulate(**VASO).path
    info = describe_scan(path, assume={"contrasts": 1})
    assert [note(series) for series in info["series"]] == [(1, False)]
    assert "counts as noise" in info["warnings"][0]
    assert "cycle of 2 volumes" in refusal("recon", path, "--assume", "contrasts=3")
    assert "of which it has 13" in refusal("recon", path, "--assume", "contrasts=14")
    info = describe_scan(simulate(volumes=7).path, assume={"contrasts": 3})
    assert [(s["volumes"], note(s)) for s in info["series"]] == [(n, (3, None)) for n in (3, 2, 2)]
    assert not info["warnings"]


@pytest.mark.parametrize(("levels", "most"), [((1,), 4), ((1, 0.6), 64)])
def test_a_long_run_is_only_sampled(simulate, monkeypatch, levels, most):
    read, thumbnails = [], contrasts.thumbnails
    monkeypatch.setattr(
        contrasts, "thumbnails", lambda *given: read.extend(given[2]) or thumbnails(*given)
    )
    assert len(lengths(simulate(volumes=200, contrasts=levels).path)) == len(levels)
    assert len(read) == most
