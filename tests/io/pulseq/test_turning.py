"""Radial and spiral sequences, with a signal from pypulseq's own trajectory."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.workflows import describe_scan
from tests import pulseq_scans as written
from tests import pulseq_turning as turning
from tests.support import relative_error

GOLDEN = np.pi * (np.sqrt(5) - 1) / 2
SPOKES, ARMS = np.arange(40) * np.pi / 40, np.arange(4) * np.pi / 2


def assert_shows_the_object(mean, scan):
    """The object is lopsided along every axis: a mirrored image is 15% off or more."""
    truth, mean = scan.image[scan.inside], mean[scan.inside]
    assert relative_error(mean * truth.sum() / mean.sum(), truth) < 0.03


@pytest.mark.parametrize(
    ("volumes", "settings"),
    [
        ([SPOKES] * 2, {"slices": 3}),
        ([SPOKES, SPOKES + 0.03], {"rotations": True}),
        (np.arange(110).reshape(2, 55) * GOLDEN, {"labels": True}),
        ([SPOKES], {"partitions": range(-2, 2)}),
        ([ARMS, ARMS + 0.4, ARMS + 0.8], {"spiral": True, "rotations": True, "slices": 3}),
        ([ARMS] * 2, {"spiral": True, "partitions": range(-2, 2)}),
        ([[0.0]] * 3, {"spiral": True}),
        ([[0.0], [2.0], [4.0]], {"spiral": True}),
    ],
)
def test_images_and_volumes(tmp_path, volumes, settings):
    scan = turning.scan(tmp_path, volumes, **settings)
    result = rawsnr.reconstruct(scan.path)
    images = result.maps["image"].reshape(*result.maps["mean"].shape, -1)
    assert images.shape == (*scan.image.shape, len(volumes))
    for image in np.moveaxis(images, 3, 0):
        assert_shows_the_object(np.abs(image), scan)
    assert result.summary["runs"][0]["voxel_mm"] == approx([8, 8, 5], rel=1e-3)


def test_spokes_lie_where_rows_do(tmp_path):
    rows = written.scan(written.gradient_echo(range(-12, 12)), tmp_path / "rows")
    spokes = turning.scan(tmp_path / "spokes", [SPOKES])
    expected, affine = (rawsnr.reconstruct(scan.path).affines["mean"] for scan in (rows, spokes))
    assert affine == approx(expected, abs=1e-2)


def test_bipolar_echoes_of_spokes(tmp_path):
    scan = turning.scan(tmp_path, [SPOKES], echoes=2)
    result = rawsnr.reconstruct(scan.path)
    for echo in (1, 2):
        assert_shows_the_object(result.maps[f"mean_echo-{echo}"], scan)
    first, second = (run["te_ms"] for run in result.summary["runs"])
    assert second - first == approx(1.0, abs=0.01)  # a flat top of 0.96 ms and two ramps


def test_a_spiral_that_the_scanner_stores_in_pieces(tmp_path):
    scan = turning.scan(tmp_path, [ARMS], spiral=True)
    opened = rawsnr.open_scan(scan.path)
    lines = [opened.read([index])[0] for index in range(len(opened.lines))]
    pieces = [(0, part) for line in lines for part in np.split(line, 2, axis=1)]
    scan.path.unlink()
    written.write_twix(scan.path.with_name("any name.seq"), pieces)
    assert_shows_the_object(rawsnr.reconstruct(scan.path).maps["mean"], scan)


def test_spokes_through_a_sphere_are_refused_by_name(tmp_path, refusal):
    path = turning.scan(tmp_path, [SPOKES[::3]], tilts=np.arange(14) * GOLDEN).path
    message = refusal("recon", path)
    assert "3D radial" in message and "stack of stars" in message
    assert "3D radial" in describe_scan(path)["reason"]
