"""Files that are given by mistake."""

import gzip

import h5py
import numpy as np
import pytest

from rawsnr.io.detect import file_kind
from tests.support import write_nifti


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (bytes(128) + b"DICM" + bytes(500), "DICOM"),
        (bytes(20000), "neither TWIX nor ISMRMRD"),
        (b"snr,tsnr\n1,2\n", "neither TWIX nor ISMRMRD"),
        (gzip.compress(bytes(1000), mtime=0), "compressed"),
        (b"MATLAB 5.0 MAT-file" + bytes(200), "Scan.from_arrays"),
        (b"# Dimensions\n64 64 1 8\n", "BART"),
        (b"# by hand\r\n\r\n[VERSION]\r\nmajor 1\r\n", "Pulseq"),
        (b"yardl\1\0\0\0{}", "MRD version 2"),
        (bytes(34) + b"GE_MED_NMR" + bytes(900), "P-file"),
        (bytes(110) + b"GE_MED_NMR" + bytes(900), "ge_to_ismrmrd"),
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


def test_formats_that_take_more_than_their_first_bytes(refusal, tmp_path):
    (tmp_path / "k.hdr").write_text("# Dimensions\n4 4\n")
    np.ones(32, "<u4").tofile(tmp_path / "k.cfl")  # which starts as a TWIX file does
    assert "BART" in refusal("recon", tmp_path / "k.cfl")
    (tmp_path / "study/7").mkdir(parents=True)
    (tmp_path / "study/7/MR0001").write_bytes(bytes(128) + b"DICM")
    assert "dcm2niix" in refusal("stability", tmp_path / "study")
    with h5py.File(tmp_path / "ge.h5", "w", userblock_size=2**16) as file:
        file.create_group("ArchiveMetaData")
    assert file_kind(tmp_path / "ge.h5") == "hdf5"
    assert "ScanArchive" in refusal("recon", tmp_path / "ge.h5")
