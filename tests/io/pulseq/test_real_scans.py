"""Public Pulseq scans, against each other and the scanner's own image."""

import shutil

import numpy as np
import pydicom
import pytest
from pytest import approx
from scipy import ndimage
from scipy.spatial import ConvexHull

import rawsnr
from rawsnr.workflows import describe_scan


@pytest.fixture
def scan(real_file):
    return lambda name: real_file(f"pulseq/{name}.dat")


@pytest.fixture
def alone(scan, tmp_path):
    return lambda name: shutil.copy(scan(name), tmp_path)


def images(path, **options):
    maps = rawsnr.reconstruct(path, **options).maps
    return [values[..., 0] for name, values in maps.items() if name.startswith("mean")]


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


def outline(image):
    return ndimage.binary_fill_holes(image > 0.3 * np.percentile(image, 98))


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize(
    ("name", "reference", "size", "usual"),
    [("epi", "epi", 128, 0.050), ("epi_one_adc", "epi", 128, 0.051), ("epi96", "epi96", 96, 0.027)],
)
def test_epi_ghosts(scan, figure, name, reference, size, usual, calibrated):
    """`usual` is what least-squares regridding and a linear phase gave without rawsnr."""
    (image,) = images(scan(name), ghost_reference=scan(f"{reference}_nope") if calibrated else None)
    inside = outline(image)
    ghost = np.roll(inside, size // 2, 1) & ~ndimage.binary_dilation(inside, iterations=3)
    assert image.shape == (size, size) and inside[size // 2, size // 2]
    assert figure("ghost", image[ghost].mean() / image[inside].mean()) < 1.3 * usual


def test_echoes_and_segments_show_the_plain_image(scan, figure):
    (plain,), echoes, (segmented,) = map(
        images, map(scan, ("gre", "gre_3echo_bipolar", "gre_3seg"))
    )
    assert figure("least r", min(correlation(plain, echo) for echo in echoes)) > 0.97
    assert [echo.mean() / echoes[0].mean() for echo in echoes] == approx([1, 0.98, 0.96], abs=0.01)
    assert segmented.shape == (256, 255)
    assert figure("segmented r", correlation(ndimage.zoom(segmented, (1, 256 / 255)), plain)) > 0.9
    assert (
        figure("r", correlation(*images(scan("gre_dicom")), *images(scan("gre_short_protocol"))))
        > 0.997
    )


def test_without_its_sequence_a_scan_overlays_its_dicom(alone, real_file, figure):
    result, dicom = (
        rawsnr.reconstruct(alone("gre_dicom")),
        pydicom.dcmread(real_file("pulseq/gre_dicom.dcm")),
    )
    across, down = np.reshape(dicom.ImageOrientationPatient, (2, 3)).astype(float)
    rows, columns = np.indices(dicom.pixel_array.shape)[..., None] * np.reshape(
        dicom.PixelSpacing, (2, 1, 1, 1)
    )
    ras = (np.array(dicom.ImagePositionPatient) + rows * down + columns * across) * [-1, -1, 1]
    voxels = (
        np.c_[ras.reshape(-1, 3), np.ones(ras.size // 3)] @ np.linalg.inv(result.affines["mean"]).T
    )
    ours = ndimage.map_coordinates(
        result.maps["mean"], voxels.T[:3].astype(float), order=1, mode="nearest"
    )
    assert figure("r", correlation(ours, dicom.pixel_array)) >= 0.998


@pytest.mark.parametrize("name", ["pulseq/gre_dicom.dat", "pulseq/gre_labels.dat", "ve11_gre.dat"])
def test_air_is_in_front(real_file, name):
    """A bubble's underside is level."""
    result = rawsnr.reconstruct(real_file(name))
    image = result.maps["mean"][:, :: -1 if result.affines["mean"][1, 1] > 0 else 1, 0]
    smooth = ndimage.gaussian_filter(image, 1)
    points = np.argwhere(smooth > 0.3 * np.percentile(smooth, 95))  # y counts from the front
    if "dicom" in name:  # a bottle on its side: the level edge is the one that is not tilted
        columns = [points[points[:, 0] == x, 1] for x in range(67, 147)]
        front, back = (np.ptp([end(each) for each in columns]) for end in (np.min, np.max))
        assert front <= 1 < back
    else:  # a round phantom: the bubble cuts its circle short
        rim = points[ConvexHull(points).vertices]
        fit = np.linalg.lstsq(np.c_[2 * rim, rim[:, 0] ** 0], np.sum(rim**2, axis=1))[0]
        assert fit[1] - points[:, 1].min() < points[:, 1].max() - fit[1] - 1


@pytest.mark.parametrize(
    ("name", "with_sequence", "without"),
    [
        ("epi_nope", "scaled to 0", "without phase encoding"),
        ("epi96_nope", "no phase encoding", "without phase encoding"),
        ("press", "spectroscopy", "spectroscopy"),
        ("fid", "FID", "FID"),
        ("gre_centre_out", "several contrasts", "several contrasts"),
        ("gre_3echo_bipolar", None, "several echoes"),
        ("gre_3seg", None, "segmented"),
        ("epi", None, "EPI"),
        ("epi96", None, "EPI"),
        ("epi_one_adc", None, "one long ADC"),
    ],
)
def test_refusals_name_their_cause(scan, alone, refusal, name, with_sequence, without):
    reason = describe_scan(scan(name))["reason"]
    assert with_sequence in reason if with_sequence else reason is None
    message = refusal("recon", alone(name))
    assert without in message and "--seq" in message and "damaged" not in message


@pytest.mark.parametrize("name", ["gre", "gre_short_protocol", "gre_dicom"])
def test_a_plain_gradient_echo_differs_only_by_mirrors(scan, alone, name):
    (true,), (plain,) = images(scan(name)), images(alone(name))
    assert plain.shape == (256, 256)
    assert correlation(np.roll(np.flip(plain), 1, (0, 1)), true) > 0.9999


def test_a_scan_that_is_labelled_for_the_scanner_has_its_left_and_right(scan, alone):
    """Its rows descend and its lines are flagged reversed, which is Pulseq's cure for the swaps."""
    true, plain = map(rawsnr.reconstruct, (scan("gre_labels"), alone("gre_labels")))
    assert true.affines["mean"][:, :2] == approx(plain.affines["mean"][:, :2], abs=1e-3)
    assert correlation(true.maps["mean"], plain.maps["mean"]) > 0.9999


def test_the_sequence_gives_the_timing(scan):
    (series,) = describe_scan(scan("gre"))["series"]
    assert (series["dwell_us"], series["te_ms"], series["voxel_mm"]) == (12.5, 4, [1, 1, 3])


def test_an_image_is_no_ghost_reference(scan, refusal):
    assert "without phase encoding" in refusal(
        "recon", scan("epi"), "--ghost-reference", scan("epi")
    )


def test_real_stamps_confirm_a_sequence_or_outrank_it(scan, alone):
    """gre_dicom is written with a TR of 20.01 ms, and ran slower."""
    assert describe_scan(scan("gre"))["tr_ms"] == 21
    ticks = rawsnr.open_scan(alone("gre_dicom")).lines["ticks"]
    info = describe_scan(scan("gre_dicom"))
    assert info["tr_ms"] == approx(2.5 * np.diff(ticks).mean(), abs=0.01) != 20.01
    assert not any("stamps" in warning for warning in info["warnings"])


def test_spokes_overlay_the_rows_of_the_same_bottle(scan, figure):
    spokes, rows = (rawsnr.reconstruct(scan(name)) for name in ("radial", "gre_dicom"))
    voxels = np.indices(rows.maps["mean"].shape).reshape(3, -1)
    to_spokes = np.linalg.inv(spokes.affines["mean"]) @ rows.affines["mean"]
    places = to_spokes[:3, :3] @ voxels + to_spokes[:3, 3:]
    assert np.abs(places[2]).max() < 0.5  # one slice
    moved = ndimage.map_coordinates(spokes.maps["mean"], places, order=1, mode="nearest")
    assert figure("r", correlation(moved, rows.maps["mean"])) >= 0.97


def test_spokes_show_the_noise_that_rows_show_with_the_same_coil(scan, figure):
    """Per Hz. Each estimate states an uncertainty of about 1% in SD."""
    spokes, rows = (rawsnr.estimate_noise(scan(name)) for name in ("radial", "gre_dicom"))
    densities = [
        result.covariance.trace().real * noise["dwell_us"] / noise["bandwidth"]
        for result in (spokes, rows)
        for noise in [result.summary["noise"]]
    ]
    assert figure("SD ratio", np.sqrt(densities[0] / densities[1])) == approx(1, abs=0.03)
