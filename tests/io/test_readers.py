"""What every reader must do. A new format joins `ALL_FORMATS` and passes this file."""

import pickle

import ismrmrd
import mapvbvd
import nibabel
import numpy as np
import pytest
import twixtools
from pytest import approx

import rawsnr
from rawsnr.workflows import describe_scan
from tests.support import ALL_FORMATS, BOTH_FORMATS, relative_error

each_format = pytest.mark.parametrize("format", ALL_FORMATS)


def read_by_library(path, format):
    """The lines of the imaging measurement, each (channel, sample)."""
    if format.startswith("twix"):
        blocks = twixtools.read_twix(str(path), verbose=False, parse_pmu=False)[-1]["mdb"]
        return [block.data for block in blocks if not block.is_flag_set("SYNCDATA")]
    if format == "ismrmrd":
        with ismrmrd.File(str(path), "r") as file:
            return [acquisition.data for acquisition in file["dataset"].acquisitions[:]]
    with path.open("rb") as file:
        messages = ismrmrd.ProtocolDeserializer(file).deserialize()
        return [each.data for each in messages if isinstance(each, ismrmrd.Acquisition)]


@each_format
def test_samples_equal_those_of_the_formats_own_library(simulate, format):
    path = simulate(format=format, slices=2, volumes=2).path
    scan, expected = rawsnr.open_scan(path), read_by_library(path, format)
    assert len(scan.lines) == len(expected)
    assert np.array_equal(scan.read(np.arange(len(expected))), expected)
    order = np.random.default_rng(0).permutation(len(expected))[:20]
    assert np.array_equal(pickle.loads(pickle.dumps(scan)).read(order), np.array(expected)[order])


@pytest.mark.parametrize("format", ["twix", "twix-vb", "twix-xa"])
def test_pymapvbvd_opens_simulated_files(simulate, format):
    path = simulate(format=format, sequence="cartesian", noise="none").path
    image = mapvbvd.mapVBVD(str(path), quiet=True).image
    image.flagRemoveOS, image.squeeze = False, True
    assert np.array_equal(image[""].transpose(2, 1, 0), rawsnr.open_scan(path).read(range(24)))


@each_format
def test_the_header(simulate, format):
    settings = {"matrix": (32, 24), "slices": 3, "volumes": 4, "tr_s": 2.0, "flip_angle": 40}
    info = describe_scan(simulate(format=format, **settings).path)
    (series,) = info["series"]
    assert (series["shape"], series["voxel_mm"], series["volumes"]) == ([32, 24, 3], [6, 6, 3], 4)
    assert (series["tr_s"], series["te_ms"], series["dwell_us"]) == (2, 30, 3.1)
    assert series["epi"] and series["ramp_sampled"] and series["navigators"]
    assert [label.rpartition(":")[2] for label in info["labels"]] == ["E1", "E2", "E3", "E4"]
    assert (info["flip_angle"], info["noise"]["lines"], info["supported"]) == (40, 32, True)
    assert info["warnings"] == []


@each_format
@pytest.mark.parametrize("sequence", ["cartesian", "epi"])
def test_channel_images_are_the_true_ones(simulate, format, sequence):
    run = simulate(format=format, sequence=sequence, slices=4, snr=1e5, centre_mm=(25.0, 0.0, 0.0))
    images = rawsnr.reconstruct(run.path, channel_images=True).maps["channel_images"]
    assert relative_error(images[:, :, :, 0], run.signal) < (0.01 if sequence == "epi" else 1e-4)


@pytest.mark.parametrize("three_d", [False, True])
@pytest.mark.parametrize("orientation", ["axial", "sagittal", "coronal", "oblique"])
@pytest.mark.parametrize(
    ("format", "vendor"), [*((each, "siemens") for each in BOTH_FORMATS), ("ismrmrd", "other")]
)
def test_a_marker_lands_on_its_voxel(simulate, results, format, vendor, orientation, three_d):
    marker, centre = np.array([19.0, -14.0, 22.0]), (8.0, -5.0, 12.0)
    run = simulate(
        **{"format": format, "vendor": vendor, "orientation": orientation, "three_d": three_d},
        **{"subject": "marker", "marker_mm": tuple(marker), "centre_mm": centre, "channels": 1},
        **{"fov_mm": 96.0, "slices": 14, "slice_mm": 5.0, "snr": 1e4, "matrix": (24, 22)},
    )
    image = results("snr", run.path).image("mean")
    weights = image.get_fdata() ** 2
    voxel = np.tensordot(np.indices(image.shape), weights, 3) / weights.sum()
    for affine in (image.get_sform(), image.get_qform()):
        assert nibabel.affines.apply_affine(affine, voxel) == approx(marker, abs=0.2)
    assert (image.header["sform_code"], image.header["qform_code"]) == (1, 1)


@each_format
def test_formats_are_recognised_by_content_and_left_unchanged(simulate, format):
    path = simulate("scan.txt", format=format).path
    path.chmod(0o444)
    before = path.read_bytes(), path.stat().st_mtime_ns
    assert rawsnr.measure_snr(path).maps["snr0"].shape == (24, 24, 1)
    assert (path.read_bytes(), path.stat().st_mtime_ns) == before


@pytest.mark.parametrize("format", ["twix", "twix-vb", "ismrmrd-stream"])
@pytest.mark.parametrize("tail", ["cut", "zeros"])
def test_a_partial_copy_keeps_its_whole_volumes(simulate, results, refusal, format, tail):
    path = simulate(format=format, volumes=10, slices=2, noise_lines=8).path
    whole, data = results("recon", path)["image"], path.read_bytes()

    def keep(share):
        part = data[: int(share * len(data))]
        path.write_bytes(part.ljust(len(data), b"\0") if tail == "zeros" else part)

    keep(0.65)
    saved = results("recon", path)
    assert np.array_equal(saved["image"], whole[..., :6])
    assert "6 whole volumes" in saved.warnings
    for share in (0.1, 0.01):
        keep(share)
        assert "truncated" in refusal("recon", path)


@each_format
def test_odd_trailing_bytes_are_ignored(simulate, results, format):
    path = simulate(format=format, volumes=2).path
    whole = results("snr", path)["snr0"]
    path.write_bytes(path.read_bytes() + b"\x01garbage")
    assert np.array_equal(results("snr", path)["snr0"], whole)


@pytest.mark.parametrize("format", ["twix", "ismrmrd-stream", "ismrmrd"])
def test_more_than_65536_lines(simulate, results, format):
    settings = {"channels": 1, "matrix": (8, 256), "sequence": "cartesian", "volumes": 260}
    run = simulate(format=format, signal_drift=0.5, snr=1e5, **settings)
    course = results("recon", run.path)["image"][4, 128, 0]
    assert course / course.mean() == approx(np.linspace(0.75, 1.25, 260), abs=1e-3)
