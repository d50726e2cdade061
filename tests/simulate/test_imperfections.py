"""The simulator's imperfections against closed forms, read from the samples with NumPy alone."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from tests.imperfect import IMPERFECT_3T

SIZE, TE_S = 32, 0.03
ESP_S = round(1.13 * 2 * SIZE * 3.1) / 1e6
HZ_PER_VOXEL = 1 / (SIZE * ESP_S)
CLEAN = {"matrix": (SIZE, SIZE), "channels": 2, "snr": 1e6, "ramp": "none", "noise": "none"}


def samples(run):
    """(line, channel, sample) in the order of the file. Each train has three navigators."""
    scan = rawsnr.open_scan(run.path)
    return scan.read(range(len(scan.lines)))


def ratio(lines, others):
    """The complex factor between each pair of lines."""
    return np.sum(lines * others.conj(), (1, 2)) / np.sum(np.abs(others) ** 2, (1, 2))


def centroid_mm(run, image):
    weights = np.abs(image) ** 2
    voxel = np.tensordot(np.indices(weights.shape), weights, 3) / weights.sum()
    return run.affine[:3] @ [*voxel, 1]


def rss(run):
    return np.linalg.norm(run.signal, axis=-1)


@pytest.mark.parametrize(
    ("changed", "voxels"),
    [
        ({}, 3),
        ({"phase_polarity": "rotated"}, -3),
        ({"phase_polarity": "descending"}, -3),
        ({"vendor": "other", "format": "ismrmrd"}, 3),
        ({"acceleration": 2}, 1.5),
        ({"sequence": "cartesian"}, 0),
    ],
)
def test_the_shift_is_the_offset_over_the_bandwidth_per_pixel(simulate, changed, voxels):
    settings = CLEAN | {"subject": "marker", "marker_mm": (12, 18, 0), "channels": 8}
    still = simulate(**settings)
    shifted = simulate(**settings | changed, field_offset_hz=3 * HZ_PER_VOXEL)
    expected = centroid_mm(still, rss(still)) + voxels * still.affine[:3, 1]
    assert centroid_mm(shifted, rss(shifted)) == approx(expected, abs=0.02)
    image = rawsnr.reconstruct(shifted.path).maps["image"].reshape(rss(shifted).shape)
    assert centroid_mm(shifted, image) == approx(expected, abs=0.6)  # a tenth of a voxel


def test_decay_and_the_phase_of_fat_follow_each_lines_time(simulate):
    settings = CLEAN | {"subject": "marker"}
    changed = simulate(**settings, readout_decay=True, t2_star_ms=20, fat=0.3)
    after_te = (np.arange(-3, SIZE) - SIZE // 2) * ESP_S
    expected = np.exp(-after_te / 0.02) * (1 + 0.3 * np.exp(-2j * np.pi * 420 * (TE_S + after_te)))
    assert ratio(samples(changed), samples(simulate(**settings))) == approx(expected, abs=2e-3)


def test_dropout_is_the_sinc_of_the_field_across_the_slice(simulate):
    settings = CLEAN | {"sequence": "cartesian", "slices": 3, "slice_mm": 6}
    run = simulate(**settings, field_hz=120)
    across_hz = np.gradient(run.maps["field_hz"], axis=2)[..., 1]
    inside = run.maps["labels"][..., 1] > 0
    kept = rss(run)[..., 1][inside] / rss(simulate(**settings))[..., 1][inside]
    assert kept.min() < 0.8
    assert kept == approx(np.sinc(across_hz[inside] * TE_S), abs=0.015)  # a coarse difference


def test_the_two_polarities_get_opposite_ghost_phases(simulate):
    settings = CLEAN | {"subject": "marker", "marker_mm": (48, 48, 0), "channels": 1}
    plain = simulate(**settings)
    x, y = (np.argwhere(rss(plain) == rss(plain).max())[0, :2] - SIZE // 2) / (SIZE / 2)
    uneven = simulate(**settings, ghost_curve=0.4, ghost_along_y=0.1)
    centre = slice(2 + SIZE // 2, 4 + SIZE // 2)  # a reflected line and a forward one
    phases = np.angle(ratio(samples(uneven), samples(plain))[centre])
    assert phases == approx((0.4 * x**2 + 0.1 * y) * np.array([-1, 1]), abs=0.005)


def test_each_channel_has_its_own_ghost_phase(simulate):
    settings = CLEAN | {"subject": "marker", "channels": 128}
    plain, uneven = (samples(simulate(**settings, ghost_by_channel=sd))[1] for sd in (0, 0.1))
    phases = np.angle(np.sum(uneven * plain.conj(), axis=-1))
    assert phases.std() == approx(0.1, rel=3 / np.sqrt(2 * 128))


def test_only_the_reference_moves_and_has_its_own_contrast(simulate):
    settings = CLEAN | {"subject": "marker", "channels": 1, "acceleration": 2}
    plain = samples(simulate(**settings))
    moved = simulate(**settings, reference_tissues=0.5, reference_motion=(0, 2, 0, 0, 0, 0))
    factors = ratio(samples(moved), plain)
    shift_theorem = np.exp(2j * np.pi * np.arange(-6, 7) * 2 / 192)
    assert factors[9:22] == approx(0.5 * shift_theorem, abs=0.005)
    assert factors[27:] == approx(1, abs=1e-3)


def test_a_flash_reference_has_its_own_fat_and_echo_time(simulate):
    settings = CLEAN | {"subject": "marker", "acceleration": 2, "reference": "flash"}
    fatty = simulate(**settings, flash_fat=2, flash_te_ms=3)
    factors = ratio(samples(fatty), samples(simulate(**settings)))
    assert factors[:24] == approx(1 + 2 * np.exp(-2j * np.pi * 420 * 0.003), abs=2e-3)
    assert factors[24:] == approx(1, abs=1e-3)


def test_contrasts_take_turns(simulate):
    run = simulate(**CLEAN, volumes=5, contrasts=(2, 1, 3))
    sizes = np.linalg.norm(samples(run).reshape(5, -1), axis=1)
    assert sizes / sizes[0] == approx([1, 0.5, 1.5, 1, 0.5], rel=1e-4)


@pytest.mark.parametrize(
    "kind", [{"three_d": True, "partition_acceleration": 2}, {"multiband": 2}, {"shots": 2}]
)
def test_a_vanishing_imperfection_gives_the_ideal_scan(simulate, kind):
    settings = CLEAN | kind | {"slices": 4, "acceleration": 2, "te_ms": (20, 40)}
    ideal, nearly = (samples(simulate(**settings, field_hz=hz)) for hz in (0, 1e-6))
    assert np.abs(nearly - ideal).max() < 1e-5 * np.abs(ideal).max()


@pytest.mark.parametrize("polarity", ["forward", "rotated", "descending"])
def test_the_truth_is_what_a_reconstruction_shows(simulate, polarity):
    even_ghost = {name: value for name, value in IMPERFECT_3T.items() if "ghost" not in name}
    run = simulate(**even_ghost, channels=4, snr=1e4, phase_polarity=polarity)
    image, truth = rawsnr.reconstruct(run.path).maps["image"].ravel(), rss(run).ravel()
    undistorted = rss(simulate(subject="brain", channels=4, phase_polarity=polarity)).ravel()
    misfit, distortion = 1 - np.corrcoef([image, truth, undistorted])[0, 1:]
    assert misfit < 1e-4 and distortion > 10 * misfit


def test_a_weak_element_loses_its_signal_and_the_others_keep_theirs(simulate):
    sound, weak = (samples(simulate(**CLEAN, weak_element=(1, share))) for share in (1, 0.6))
    assert np.array_equal(weak[:, 0], sound[:, 0])
    assert np.linalg.norm(weak[:, 1]) / np.linalg.norm(sound[:, 1]) == approx(0.6, rel=1e-3)
    for element in (2, 0.5):
        with pytest.raises(rawsnr.RawSnrError, match="number from 0 to 1"):
            simulate(**CLEAN, weak_element=(element, 0.6))
