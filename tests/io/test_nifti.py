"""NIfTI as users have it, and as rawsnr writes it."""

import nibabel
import numpy as np
import pytest
from pytest import approx

from tests.support import relative_error, write_nifti


@pytest.fixture
def series():
    values = 5 * np.random.default_rng(0).standard_normal((32, 32, 3, 20)) + 20
    values[4:28, 4:28] += 1000
    return values


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("dtype", ["<i2", ">i2", "<f8"])
@pytest.mark.parametrize("name", ["run.nii", "run.nii.gz"])
def test_values_equal_nibabels(series, results, tmp_path, kind, dtype, name):
    image = kind(series, np.eye(4), kind.header_class(endianness=dtype[0]))
    image.set_data_dtype(dtype)
    nibabel.save(image, tmp_path / name)
    expected = nibabel.load(tmp_path / name).get_fdata()
    saved = results("stability", tmp_path / name, "--detrend", 0)
    assert relative_error(saved["sfnr"], expected.mean(-1) / expected.std(-1, ddof=1)) < 1e-4
    assert relative_error(saved["mean"], expected.mean(-1)) < 1e-6


def test_damaged_and_undefined_values(series, results, refusal, tmp_path):
    series[10, 10, 0, 3] = np.nan
    path = write_nifti(tmp_path / "run.nii.gz", series)
    saved = results("stability", path)
    assert np.isnan(saved["sfnr"]).sum() == 1 and "1 voxels hold NaN" in saved.warnings
    path.write_bytes(path.read_bytes()[:-2000])
    assert "truncated" in refusal("stability", path)


def test_maps_are_float32_and_carry_the_tr(simulate, results):
    image = results("recon", simulate(volumes=3, tr_s=2.5).path).image("image")
    assert image.get_data_dtype() == np.float32
    assert image.header.get_zooms() == (8, 8, 3, 2.5)
    assert image.header.get_xyzt_units() == ("mm", "sec")


def test_masks_labels_and_probabilities_on_other_grids(simulate, results, refusal, tmp_path):
    run = simulate(orientation="oblique")
    labels = np.zeros((24, 24, 1), np.int16)
    labels[6:10, 8:14], labels[14:18, 10:12] = 3, 41
    # The same voxels, twice as fine and stored back to front.
    finer = np.array([[-0.5, 0, 0, 23.25], [0, 0.5, 0, -0.25], [0, 0, 1, 0], [0, 0, 0, 1]])
    fine = labels.repeat(2, 0).repeat(2, 1)[::-1]
    masks = {
        "atlas.nii.gz": fine,
        "left.nii": (fine == 3) * np.uint8(7),
        "p.nii": 0.4 * (fine == 41),
    }
    paths = [write_nifti(tmp_path / n, values, run.affine @ finer) for n, values in masks.items()]
    saved = results(
        "snr", run.path, "--mask", paths[0], "--mask", paths[1], "--mask", f"gm={paths[2]}"
    )
    regions = saved.summary["regions"]
    assert {n: r["voxels"] for n, r in regions.items()} == {
        "atlas_3": 24,
        "atlas_41": 8,
        "left": 24,
        "gm": 8,
    }
    assert regions["gm"]["snr0"] == approx(saved["snr0"][labels == 41].mean())
    assert "is empty" in refusal("snr", run.path, "--mask", paths[2], "--mask-threshold", 0.5)
