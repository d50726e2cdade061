"""Accelerated scans reach what their coil allows, with exact noise."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from tests import editing
from tests.limits import lattice_aliases, sense_snr0
from tests.support import relative_error, rms

ARRAY = {
    "channels": 32,
    "matrix": (36, 36),
    "snr": 300,
    "noise_lines": 512,
    "sequence": "cartesian",
}
SLAB = {"three_d": True, "slices": 12, "slice_mm": 14.0, "matrix": (24, 36), "volumes": 14}
EPI = {"sequence": "epi", "acceleration": 3}
# Settings, options, and the least share of the limit.
CASES = {
    "R2": ({"acceleration": 2}, {}, 0.93),
    "R4 sense": ({"acceleration": 4}, {"unfold": "sense"}, 0.93),
    "R2 16 channels": ({"acceleration": 2}, {"virtual_channels": 16}, 0.9),
    "segmented": (EPI | {"reference": "segmented", "slices": 2, "volumes": 20}, {}, 0),
    "fleet": (EPI | {"reference": "fleet", "reference_gain": 0.3, "format": "ismrmrd"}, {}, 0),
    "flash": (EPI | {"reference": "flash", "reference_dwell_us": 12.0}, {}, 0),
    "tgrappa": ({"acceleration": 3, "reference": "interleaved", "phase_drift": 3.0}, {}, 0),
    "2x2": (SLAB | {"acceleration": 2, "partition_acceleration": 2}, {}, 0.88),
    "2x3 caipi epi": (
        SLAB
        | {
            "acceleration": 2,
            "partition_acceleration": 3,
            "caipi_shift": 1,
            "sequence": "epi",
            "format": "ismrmrd",
        },
        {},
        0.78,
    ),
    "1x2 shots": (SLAB | {"partition_acceleration": 2, "sequence": "epi", "shots": 2}, {}, 0),
    "2x2 caipi sense": (
        SLAB
        | {
            "acceleration": 2,
            "partition_acceleration": 2,
            "caipi_shift": 1,
            "reference": "integrated",
            "channels": 16,
        },
        {"unfold": "sense"},
        0.88,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_images_noise_and_snr(simulate, figure, case):
    settings, options, least = CASES[case]
    run = simulate(**ARRAY | {"volumes": 36} | settings)
    result = rawsnr.measure_snr(run.path, combine="optimal", replicas=16, **options)
    inside = run.maps["labels"] > 0
    snr0, tsnr, replica, mean = (
        result.maps[n][inside] for n in ("snr0", "tsnr", "snr0_replica", "mean")
    )
    assert 0.98 < figure("SNR0/tSNR", rms(snr0 / tsnr)) < (1.05 if case == "tgrappa" else 1.02)
    assert figure("to replicas", rms(snr0 / replica)) == approx(1, abs=0.02)
    truth = np.linalg.norm(run.signal, axis=-1)[inside]
    if "virtual_channels" in options:  # they have a gain of their own
        truth = run.maps["snr0_optimal"][inside] * np.median(
            mean / run.maps["snr0_optimal"][inside]
        )
    assert figure("image", relative_error(mean, truth)) < (0.035 if "2x3" in case else 0.02)
    limit = sense_snr0(run, lattice_aliases(run.settings))[inside]
    assert least < figure("of the limit", np.median(snr0 / limit)) < 1.25
    figure("regularization", result.summary["runs"][0]["unfolding"]["regularization"])


def test_half_the_channels_keep_the_snr(simulate, figure):
    run = simulate(**ARRAY, slices=6, slice_mm=15.0)
    whole, half = (
        rawsnr.measure_snr(run.path, combine="optimal", virtual_channels=n) for n in (None, 16)
    )
    inside = run.maps["labels"] > 0
    kept = figure("kept", np.median(half.maps["snr0"][inside] / whole.maps["snr0"][inside]))
    assert 0.97 < kept < 1.001
    assert half.summary["runs"][0]["virtual_channels"]["snr_kept"] == approx(kept, abs=0.005)


@pytest.mark.parametrize("navigators", [True, False])
@pytest.mark.parametrize("factor", [2, 3])
def test_breathing_between_reference_shots_costs_no_g(simulate, figure, factor, navigators):
    settings = ARRAY | {"sequence": "epi", "acceleration": factor, "reference": "segmented"}
    found = []
    for hertz in (0.0, 1.0):
        run = simulate(**settings, reference_step_hz=hertz, navigator_pause_ms=15.0, dwell_us=7.0)
        with editing.twix(run.path) as scan:
            lost = editing.NAVIGATOR | 1 << 22
            scan.records = [r for r in scan.records if navigators or r.head["flags"] & lost != lost]
        maps = rawsnr.measure_snr(run.path, combine="optimal", regularization=1e-4).maps
        found.append(np.median(maps["gfactor"][run.maps["labels"] > 0]))
    assert figure("g ratio", found[1] / found[0]) == approx(1, abs=0.1)


@pytest.mark.parametrize("gain", [10.0, 1.0, 1 / 3])
def test_the_default_keeps_its_budget_for_any_reference(simulate, figure, gain):
    run = simulate(**ARRAY | {"matrix": (80, 48)}, acceleration=3, reference_gain=gain, volumes=24)
    default, weak = (
        rawsnr.measure_snr(run.path, combine="whitened-rss", regularization=r) for r in (None, 3e-5)
    )
    inside = run.maps["labels"] > 0
    # The mean of 24 volumes leaves a little noise in the difference.
    change = relative_error(default.maps["mean"][inside], weak.maps["mean"][inside])
    assert 0.0015 < figure("change", change) < 0.004
    assert default.summary["runs"][0]["unfolding"]["image_change"] == approx(change, abs=0.001)
    limit = sense_snr0(run, lattice_aliases(run.settings))[inside]
    assert figure("of the limit", np.median(default.maps["snr0"][inside] / limit)) > 0.8


def test_tgrappa_leaves_volumes_uncorrelated(simulate):
    run = simulate(**ARRAY | {"channels": 12}, acceleration=2, reference="interleaved", volumes=80)
    series = rawsnr.reconstruct(run.path).maps["image"][run.maps["labels"] > 0].reshape(-1, 40, 2)
    noise = (series - series.mean(axis=1, keepdims=True)).reshape(len(series), -1)
    assert np.mean(noise[:, 1:] * noise[:, :-1]) / np.mean(noise**2) == approx(0, abs=0.025)


@pytest.mark.parametrize("seed", range(3))
def test_the_signal_of_interleaved_volumes_keeps_its_size(simulate, seed):
    run = simulate(channels=8, acceleration=2, reference="interleaved", volumes=12, seed=seed)
    seen = []
    rawsnr.measure_snr(run.path, combine=lambda each: seen.append(each.signal) or each.signal)
    assert np.linalg.norm(seen[0]) == approx(np.linalg.norm(run.signal), rel=0.02)


def test_sense_refuses_what_needs_channel_images(simulate, refusal):
    path = simulate(acceleration=2, volumes=24).path
    for arguments in (
        ("recon", path, "--channel-images"),
        ("snr", path, "--combine", "birdcage"),
        ("weights", path),
        ("pnc", path, "--lambda", 0.01),
        ("kappa", path, path),
    ):
        assert "needs channel images" in refusal(*arguments, "--unfold", "sense")


def test_slabs_that_cannot_be_unfolded_are_refused(simulate, refusal):
    slab = {"three_d": True, "slices": 8, "sequence": "cartesian", "partition_acceleration": 2}
    assert "no reference lines" in refusal("recon", simulate(**slab, reference="none").path)
    assert "cannot unfold" in refusal("recon", simulate(**slab, acceleration=3).path)
    path = simulate(**slab, acceleration=2, channels=8).path
    with editing.twix(path) as scan:
        lost = np.random.default_rng(0).random(len(scan.records)) < 0.2
        scan.records = [
            r for r, gone in zip(scan.records, lost, strict=True) if not (gone and r.is_image)
        ]
    assert "irregular" in refusal("recon", path)
