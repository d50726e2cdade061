"""Every image format gives the values, geometry and TR that were written."""

import gc
import gzip
from pathlib import Path

import nibabel
import numpy as np
import pytest
from pytest import approx

from rawsnr import RawSnrError
from rawsnr.io.images.series import open_image
from rawsnr.runtime import scratch

AFFINE = np.array([[-2.0, 0, 0, 11], [0, -2, 0, 7], [0, 0, 3, -4], [0, 0, 0, 1]])
VALUES = np.random.default_rng(0).integers(0, 3000, (9, 7, 4, 5)).astype(np.int16)
SAMPLES = Path(nibabel.__file__).parent / "tests" / "data"


def series(path):
    return np.stack(list(open_image(path).volumes()), -1)


@pytest.mark.parametrize(
    ("kind", "name", "given", "tr"),
    [
        (nibabel.Nifti1Pair, "a.hdr", "a.img", 1.5),
        (nibabel.Nifti2Pair, "a.hdr.gz", "a.img.gz", 1.5),
        (nibabel.Nifti1Image, "a.nii.bz2", "a.nii.bz2", 1500),
        (nibabel.Spm2AnalyzeImage, "a.hdr", "a.hdr", 1.5),
        (nibabel.MGHImage, "a.mgh", "a.mgh", 1500),
        (nibabel.MGHImage, "a.mgz", "a.mgz", 1500),
    ],
)
def test_what_nibabel_writes(tmp_path, kind, name, given, tr):
    image = kind((VALUES / 7).astype(np.float32), AFFINE)
    image.header.set_zooms((2, 2, 3, tr))
    if kind is not nibabel.MGHImage:
        image.set_data_dtype(np.int16)  # and so scaled
    nibabel.save(image, tmp_path / name)
    assert series(tmp_path / given) == approx(VALUES / 7, abs=0.02)
    grid = open_image(tmp_path / given).grid
    assert grid.affine == approx(AFFINE) and grid.tr_s == approx(1.5) and grid.located


def test_afni_with_a_scale_for_each_volume(tmp_path):
    factors = [0.5, 1, 2, 3, 4]
    attributes = {
        "DATASET_RANK": [3, 5],
        "DATASET_DIMENSIONS": [9, 7, 4],
        "BRICK_TYPES": [1] * 5,
        "BRICK_FLOAT_FACS": factors,
        "DELTA": [2.0, 2, 3],
        "IJK_TO_DICOM_REAL": (AFFINE[:3] * [[-1], [-1], [1]]).ravel().tolist(),
        "TAXIS_NUMS": [5, 0, 77001],
        "TAXIS_FLOATS": [0.0, 800],
    }
    text = "\ntype = string-attribute\nname = BYTEORDER_STRING\ncount = 10\n'LSB_FIRST~\n"
    for name, items in attributes.items():
        kind = "float" if isinstance(items[0], float) else "integer"
        text += f"\ntype = {kind}-attribute\nname = {name}\ncount = {len(items)}\n"
        text += " ".join(map(str, items)) + "\n"
    (tmp_path / "a+orig.HEAD").write_text(text)
    with pytest.raises(RawSnrError, match="its other half"):
        open_image(tmp_path / "a+orig.HEAD")
    (tmp_path / "a+orig.BRIK.gz").write_bytes(gzip.compress(VALUES.astype("<i2").tobytes("F")))
    assert series(tmp_path / "a+orig.BRIK.gz") == approx(VALUES * factors)
    assert open_image(tmp_path / "a+orig.HEAD").grid.tr_s == approx(0.8)


@pytest.mark.parametrize("name", ["phantom_varscale.PAR", "minc1_4d.mnc", "minc2_4d.mnc"])
def test_formats_that_nibabel_only_reads(name):
    if not (SAMPLES / name).exists():
        pytest.skip("this nibabel comes without its samples")
    if name.endswith("PAR"):
        expected = nibabel.load(SAMPLES / name, scaling="fp").get_fdata()
    else:
        expected = nibabel.load(SAMPLES / name).get_fdata().T
    np.testing.assert_allclose(series(SAMPLES / name), expected, rtol=1e-6)


def test_a_scratch_file_is_unmapped_before_it_is_deleted(monkeypatch):
    open_at_unlink, unlink = [], Path.unlink

    def watched(path, missing_ok):
        if path == name:
            open_at_unlink.append(not closed)
        unlink(path, missing_ok)

    def close(mapping):
        closed.append(True)
        scratch.mmap.mmap.close(mapping)

    closed = []
    monkeypatch.setattr(Path, "unlink", watched)
    monkeypatch.setattr(scratch._Mapping, "close", close)
    owner = scratch.Scratch((2, 3), np.float32)
    owner.write((1,), np.arange(3))
    name, view = owner.path, owner.mapped().T[:, 1]
    del owner
    gc.collect()
    assert name.exists() and view.tolist() == [0, 1, 2]
    closed.clear()
    del view
    assert open_at_unlink == [False] and not name.exists()
