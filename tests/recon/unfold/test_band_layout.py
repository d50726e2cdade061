"""Groups and shift after a move, with an unlike reference, at low SNR, and from a silent header."""

import re

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.recon.unfold.bands import Claims, find_bands
from tests import editing
from tests.imperfect import IMPERFECT_3T
from tests.support import complex_noise, relative_error

STILL = IMPERFECT_3T | {"reference_motion": (0,) * 6, "reference_tissues": (1.5, 1.1, 2.5)}
STILL |= {"channels": 8, "matrix": (40, 40), "fov_mm": 100.0, "snr": 200}
THIN = STILL | {"slices": 12, "slice_mm": 1.5, "multiband": 2, "fov_shift": 2}
THICK = STILL | {"slices": 6, "slice_mm": 16.0, "multiband": 3, "fov_shift": 3, "fov_mm": 200.0}
THICK |= {"channels": 12}
FLASH = THICK | {
    "multiband_layout": "cmrr",
    "acceleration": 2,
    "reference": "flash",
    "channels": 20,
}


def note(result, what):
    (entry,) = (n for n in result.summary["runs"][0]["assumptions"] if n["what"] == what)
    return entry["value"], entry["origin"], entry["confirmed"]


def moves(result):
    """The distances in mm that a warning states, by the last word of their direction."""
    found = re.findall(r"([\d.]+) mm \w+ the (readout|phase|slices)", " ".join(result.warnings))
    return {axis: float(mm) for mm, axis in found}


def worst_slice(run, result):
    true, inside = np.linalg.norm(run.signal, axis=-1), run.maps["labels"] > 0
    image = result.maps["image"].reshape(true.shape)
    return max(
        relative_error(image[..., z][inside[..., z]], true[..., z][inside[..., z]])
        for z in range(true.shape[2])
    )


@pytest.mark.parametrize("slide", [-2, -1, 0, 1, 2])
def test_a_slide_swaps_no_groups(slide):
    """Every slice looks exactly like another of the reference, and the counters still stand."""
    rows, n_groups = np.arange(-12, 13), 8
    head = complex_noise(np.random.default_rng(1), (2 * n_groups + 4, len(rows), 8, 4))
    head = np.cumsum(head, axis=0) / (1 + rows[:, None, None] ** 2)
    singles, later = head[2:-2], np.roll(head, -slide, axis=0)[2:-2]
    collapsed = later[:n_groups] + later[n_groups:] * np.exp(2j * np.pi * rows / 3)[:, None, None]
    stacks = ([(rows, lines) for lines in stack] for stack in (collapsed, singles))
    bands = find_bands("scan", *stacks, [], Claims(list(range(n_groups)), 3, 4), 1)
    assert bands.groups == tuple((group, group + n_groups) for group in range(n_groups))
    assert bands.shift * 3 == 1 and bands.groups_confirmed == (slide == 0)


def test_a_slide_is_measured_and_the_layout_recorded(simulate):
    result = rawsnr.reconstruct(simulate(**THIN | {"reference_motion": (0, 0, 1.5, 0, 0, 0)}).path)
    still = rawsnr.reconstruct(simulate(**THIN).path)
    assert result.summary["runs"][0]["slice_times_s"] == still.summary["runs"][0]["slice_times_s"]
    assert moves(result) == approx({"slices": 1.5}, abs=0.4) and not moves(still)
    assert note(result, "multiband groups")[1] == "the slice counters"
    assert note(still, "multiband groups")[1:] == ("the slice counters", True)
    assert note(still, "multiband shift") == (0.5, "the header", True)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"slices": 4}, {"readout": 1.5, "phase": 2}),
        (
            {"multiband": 1, "slices": 2, "acceleration": 2, "reference": "fleet"},
            {"readout": 1.5, "phase": 2},
        ),
        # One shot has twice the run's distortion, so the phase axis tells nothing.
        ({"multiband": 1, "slices": 2, "acceleration": 2}, {"readout": 1.5}),
    ],
)
def test_a_move_in_the_plane_is_measured(simulate, settings, expected):
    moved = simulate(**THIN | settings | {"reference_motion": (1.5, -2, 0, 0, 0, 0)})
    assert moves(rawsnr.reconstruct(moved.path)) == approx(expected, abs=0.4)
    assert not moves(rawsnr.reconstruct(simulate(**THIN | settings).path))


@pytest.mark.parametrize(("polarity", "format"), [("forward", "twix"), ("descending", "ismrmrd")])
def test_a_change_of_frequency_is_no_move(simulate, polarity, format):
    settings = THIN | {"slices": 4, "phase_polarity": polarity, "format": format}
    run = simulate(**settings, frequency_hz=np.array([40.0]))
    assert not moves(rawsnr.reconstruct(run.path, assume={"fov_shift": 2}))


def test_counters_that_the_samples_contradict_are_overruled(simulate):
    run = simulate(**THICK)
    with editing.twix(run.path) as scan:
        collapsed = [
            r for r in scan.records if r.head["flags"] & 8 and not r.head["flags"] & 1 << 38
        ]
        swap = sum({int(record.head["slice"]) for record in collapsed})
        for record in collapsed:
            record.head["slice"] = swap - record.head["slice"]
    result = rawsnr.reconstruct(run.path)
    assert note(result, "multiband groups")[1:] == ("the samples", True)
    assert "counters do not name the groups" in " ".join(result.warnings)
    assert worst_slice(run, result) < 0.05


@pytest.mark.parametrize("shift", [-3, 4])
def test_a_flash_reference_shows_the_shift(simulate, shift):
    run = simulate(**FLASH | {"fov_shift": shift})
    result = rawsnr.reconstruct(run.path)
    assert worst_slice(run, result) < 0.05 and not moves(result)
    assert note(result, "multiband shift")[1:] == ("the header", True)


@pytest.mark.parametrize("settings", [THICK, FLASH], ids=["product", "cmrr"])
def test_a_right_header_stands_at_low_snr(simulate, settings):
    clean, noisy = (
        rawsnr.reconstruct(simulate(**settings | {"snr": snr}).path) for snr in (200, 5)
    )
    assert note(noisy, "multiband shift")[:2] == note(clean, "multiband shift")[:2]
    assert not moves(noisy)


def test_the_user_settles_a_shift_that_nothing_shows(simulate, refusal):
    settings = FLASH | {"multiband_layout": "cmrr", "format": "ismrmrd"}
    expected = note(rawsnr.reconstruct(simulate(**settings).path), "multiband shift")
    assert expected[1:] == ("the samples", True)
    path = simulate(**settings | {"snr": 4}).path
    assert "--assume fov_shift" in refusal("recon", path)
    result = rawsnr.reconstruct(path, assume={"fov_shift": 3})
    assert note(result, "multiband shift") == (expected[0], "the user", None)
