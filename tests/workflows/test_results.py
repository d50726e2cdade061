"""A result in Python: shown, tabulated, saved and read back, and the errors of a wrong call."""

import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr import RawSnrError
from rawsnr.combine import Weights
from rawsnr.io.results import nifti
from rawsnr.models import fit_model, model_tsnr
from rawsnr.workflows import slice_statistics

RELEASED = Path(__file__).parents[1] / "io/format-1"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("results") / "run.dat"
    return rawsnr.simulate_run(path, channels=2, matrix=(16, 16), slices=3, volumes=20)


@pytest.fixture(scope="module")
def corner():
    mask = np.zeros((16, 16, 3), bool)
    mask[5:8, 6:11, 2] = True
    return mask


@pytest.fixture(scope="module")
def result(run, corner):
    return rawsnr.measure_snr(run.path, masks={"<corner>": corner})


def test_masks_rows_and_images_are_those_of_the_files(result, corner, tmp_path):
    result.save(tmp_path, report=False)
    (row,) = result.table()
    assert (row["region"], row["voxels"]) == ("<corner>", 15)
    assert row["snr0"] == approx(result.maps["snr0"][corner].mean())
    for either in (result, rawsnr.load_result(tmp_path)):
        assert np.array_equal(either.masks["<corner>"], corner)
        assert np.array_equal(either.image("<corner>").get_fdata(), corner)
        image, written = either.image("snr0"), nibabel.load(tmp_path / "snr0.nii.gz")
        assert np.array_equal(image.get_fdata(), written.get_fdata(), equal_nan=True)
        assert image.affine == approx(written.affine) and image.header["sform_code"] == 1
        assert np.array_equal(either.arrays["noise_covariance"], result.arrays["noise_covariance"])


def test_the_plot_shows_the_slice_with_the_region_and_the_html_escapes_names(result):
    for given, shown in ((None, 2), (0, 0)):
        picture = result.plot("tsnr", slice=given).axes[0].images[0].get_array()
        assert np.array_equal(picture, result.maps["tsnr"][..., shown].T)
    html = result._repr_html_()
    assert "&lt;corner&gt;" in html and "<corner>" not in html and html.count("<img") == 1


def test_a_long_complex_series_comes_back_through_a_file(run, tmp_path, monkeypatch):
    images = rawsnr.reconstruct(run.path, channel_images=True)
    images.save(tmp_path, report=False)
    monkeypatch.setattr(nifti, "_MOST_VALUES_IN_MEMORY", 0)
    rawsnr.load_result(tmp_path).save(tmp_path, report=False, force=True)
    for name, values in rawsnr.load_result(tmp_path).maps.items():
        assert np.array_equal(values, images.maps[name]), name


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_released_noise_serves_as_its_file_does(release, run):
    folder = RELEASED / release / "noise"
    noise = rawsnr.load_result(folder)
    by_result, by_file = (
        rawsnr.measure_snr(run.path, noise=n) for n in (noise, folder / "noise.npz")
    )
    assert np.array_equal(by_result.maps["snr0"], by_file.maps["snr0"])
    assert "<img" in noise._repr_html_() and len(noise.table()) == 2


def test_released_weights_combine_a_run(tmp_path):
    folder = RELEASED / "0.1.0/weights"
    compared = rawsnr.load_result(folder)
    stored = json.loads((folder / "summary.json").read_text())["regions"]["object"]["methods"]
    assert compared.table() == [{"region": "object", "method": m} | v for m, v in stored.items()]
    assert "optimal" in compared._repr_html_() and compared.masks == {}
    run = rawsnr.simulate_run(tmp_path / "run.dat", channels=2, matrix=(16, 16))
    snr0 = rawsnr.measure_snr(run.path, combine=compared.weights["optimal"]).maps["snr0"]
    assert np.median((snr0 / run.maps["snr0_optimal"])[run.maps["labels"] > 0]) == approx(1, 0.03)


def test_a_folder_that_is_not_whole(tmp_path):
    with pytest.raises(RawSnrError, match=r"holds no summary\.json"):
        rawsnr.load_result(tmp_path)
    folder = shutil.copytree(RELEASED / "0.1.0/weights", tmp_path / "weights")
    (folder / "mean.nii.gz").write_bytes((folder / "mean.nii.gz").read_bytes()[:300])
    with pytest.raises(RawSnrError, match=r"mean\.nii\.gz is missing or damaged"):
        rawsnr.load_result(folder)
    (folder / "mean.nii.gz").unlink()
    with pytest.warns(UserWarning, match=r"mean\.nii\.gz is missing"):
        assert "mean" not in rawsnr.load_result(folder).maps


def test_reprs_are_short_and_have_the_main_numbers(run, result):
    snr = np.array([50.0, 100, 200, 400])
    for shown, expected in (
        (result, f"SNR₀ is {result.table()[0]['snr0']:.3g}"),
        (run, "16×16×3 voxels, 2 channels, 20 volumes"),
        (run.settings, "Simulation(channels=2, matrix=(16, 16), slices=3, volumes=20)"),
        (next(slice_statistics(run.path)), "16×16 voxels, 2 channels"),
        (Weights(run.signal), "2 channels, 16×16×3 voxels"),
        (fit_model(snr, model_tsnr(snr, 0.01, 1.5) + np.array([0.1, -0.1, 0.1, -0.1])), "κ 1."),
    ):
        assert expected in repr(shown) and len(repr(shown)) < 300


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda r: rawsnr.measure_snr("a", mask="m"), TypeError, r"measure_snr\(\).*'masks'"),
        (lambda r: rawsnr.reconstruct("a", n_jobs=2), TypeError, r"reconstruct\(\).*'jobs'"),
        (lambda r: rawsnr.simulate_run("a", tr=2), TypeError, r"simulate_run\(\).*'tr_s'"),
        (lambda r: rawsnr.open_scan("a", asume={}), TypeError, r"open_scan\(\).*'assume'"),
        (lambda r: r.save("a", overwrite=True), TypeError, r"save\(\).*'force'"),
        (lambda r: rawsnr.fit_kappa("a", "b"), TypeError, r"fit_kappa\(\).*`runs` \(one list"),
        (lambda r: rawsnr.measure_snr(["a", "b"]), RawSnrError, r"measure_snr\(\) takes one"),
        (lambda r: rawsnr.open_scan(Path().glob("*")), RawSnrError, r"open_scan\(\) takes one"),
        (lambda r: r.plot("tSNR"), RawSnrError, r"plot\(\).*'tsnr'"),
        (lambda r: r.plot(slice=3), RawSnrError, "from 0 to 2"),
        (lambda r: r.table("region"), RawSnrError, r"table\(\).*'regions'"),
    ],
)
def test_a_wrong_call_names_the_function_and_the_remedy(result, call, error, message):
    with pytest.raises(error, match=message):
        call(result)
