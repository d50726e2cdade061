"""Files that are given by mistake."""

import gzip

import h5py
import numpy as np
import pytest

from tests.support import write_nifti


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (bytes(128) + b"DICM" + bytes(500), "DICOM"),
        (bytes(20000), "neither TWIX nor ISMRMRD"),
        (b"snr,tsnr\n1,2\n", "neither TWIX nor ISMRMRD"),
        (gzip.compress(bytes(1000)), "compressed"),
        (b"MATLAB 5.0 MAT-file" + bytes(200), "Scan.from_arrays"),
    ],
)
def test_other_files_are_named(refusal, tmp_path, content, cause):
    path = tmp_path / "scan.dat"
    path.write_bytes(content)
    message = refusal("snr", path)
    assert cause in message and "scan.dat" in message


def test_folders_missing_files_fastmri_and_nifti(refusal, tmp_path):
    with h5py.File(tmp_path / "knee.h5", "w") as file:
        file["kspace"] = np.zeros((2, 4, 8, 8), np.complex64)
    assert "fastMRI" in refusal("snr", tmp_path / "knee.h5")
    assert "is a folder" in refusal("snr", tmp_path)
    assert "does not exist" in refusal("snr", tmp_path / "absent.dat")
    assert "NIfTI image" in refusal("snr", write_nifti(tmp_path / "a.nii.gz", np.ones((4, 4, 4))))
