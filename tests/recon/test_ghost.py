"""The ghost that one straight line leaves, against the simulator's true image."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.recon.calibration.reference_scans import in_plane_references
from rawsnr.report.recon_methods import reconstruction
from rawsnr.study.options import Options
from rawsnr.study.study import open_study
from tests import editing
from tests.support import rms

SCAN = {"matrix": (48, 48), "channels": 8, "snr": 1000, "volumes": 1}
UNEVEN = {"ghost_curve": 0.1, "ghost_by_channel": 0.03, "ghost_along_y": 0.08}


def image(run, **options):
    return rawsnr.reconstruct(run.path, **options).maps["mean"]


def excess(found, ideal):
    """What an image differs by from that of the same scan without an uneven ghost."""
    return rms(found - ideal) / ideal[ideal > 0.3 * ideal.max()].mean()


def notes(run):
    return {note["what"]: note for note in run["assumptions"]}


@pytest.mark.parametrize(
    ("settings", "ghosts", "options"),
    [
        ({}, {"ghost_curve": 0.15}, {}),
        ({}, {"ghost_along_y": 0.1}, {}),
        ({}, UNEVEN, {}),
        ({"partial_fourier": 0.75, "format": "ismrmrd"}, UNEVEN, {}),
        ({}, UNEVEN, {"filter": "hann", "virtual_channels": 6}),
        ({"acceleration": 2}, UNEVEN, {"regularization": 1e-3}),
        ({"acceleration": 2}, {"ghost_curve": 0.15}, {"virtual_channels": 6}),
    ],
)
def test_most_of_an_uneven_ghost_goes(simulate, figure, settings, ghosts, options):
    ideal, run = image(simulate(**SCAN | settings), **options), simulate(**SCAN | settings | ghosts)
    linear, fitted = (image(run, ghost=how, **options) for how in ("linear", "fitted"))
    assert figure("share left", excess(fitted, ideal) / excess(linear, ideal)) < 0.5


@pytest.mark.parametrize("snr", [20, 1000])
@pytest.mark.parametrize("settings", [{}, {"shots": 2}, {"acceleration": 2}, {"acceleration": 3}])
def test_an_ideal_scan_keeps_its_image(simulate, settings, snr):
    run = simulate(**SCAN | settings | {"snr": snr, "slices": 2})
    assert np.array_equal(image(run), image(run, ghost="linear"))


def test_the_ghost_goes_without_navigators(simulate):
    ideal, run = image(simulate(**SCAN)), simulate(**SCAN | UNEVEN)
    with editing.twix(run.path) as measurement:
        measurement.records = [
            record for record in measurement.records if not record.head["flags"] & editing.NAVIGATOR
        ]
    assert excess(image(run), ideal) < 0.5 * excess(image(run, ghost="linear"), ideal)


@pytest.mark.parametrize("reference", ["separate", "fleet"])
def test_a_reference_loses_its_ghost_too(simulate, reference):
    def lines(ghosts, how):
        run = simulate(**SCAN | ghosts, acceleration=2, reference=reference)
        (opened,) = open_study("snr", [run.path], Options(ghost=how)).runs
        return in_plane_references(opened.series)[0].lines()[1]

    ideal = lines({}, "linear")
    assert rms(lines(UNEVEN, "fitted") - ideal) < 0.5 * rms(lines(UNEVEN, "linear") - ideal)


@pytest.mark.parametrize("acceleration", [1, 2])
def test_snr0_holds_under_a_strong_correction(simulate, figure, acceleration):
    strong = {"ghost_along_y": 0.25, "ghost_by_channel": 0.08, "acceleration": acceleration}
    run = simulate(**SCAN | strong | {"volumes": 100, "noise_lines": 1024})
    result, inside = rawsnr.measure_snr(run.path), run.maps["labels"] > 0
    summary, ratio = result.summary, result.maps["snr0"][inside] / result.maps["tsnr"][inside]
    assert "linear in y, by channel" in notes(summary["runs"][0])["remaining ghost"]["value"]
    assert "fitted to the ghost in air" in ". ".join(reconstruction(summary, summary["runs"][0]))
    # Each of some 900 voxels has an error of 7%, and Ψ₀ one of 0.2%.
    assert figure("ratio", rms(ratio)) == approx(1, abs=0.012)


def test_runs_share_a_correction_unless_their_image_contradicts_it(simulate):
    settings = SCAN | {"volumes": 12}
    runs = [
        simulate(**settings | UNEVEN | {"flip_angle": 20}),
        simulate(**settings | UNEVEN),
        simulate(**settings | {"flip_angle": 40}),
    ]
    dim, bright, ideal = map(notes, rawsnr.fit_kappa([run.path for run in runs]).summary["runs"])
    assert dim["remaining ghost"]["origin"] == "a brighter run's image"
    assert bright["remaining ghost"]["origin"] == "the image itself"
    assert "remaining ghost" not in ideal
