"""Sound data that rawsnr does not read are named, by whichever file or folder they are given."""

import shutil
import struct

import ismrmrd
import numpy as np
import pytest
from ismrmrd.serialization import ProtocolSerializer

from rawsnr.io.detect import file_kind
from tests.support import write_nifti

SAMPLES = np.ones(64, "<u4").tobytes()  # which start as a TWIX file does
TITLE = b"# === DATA DESCRIPTION FILE ======\r\n#\r\n"
LIST = TITLE + b".    0    0    0  number_of_mixes    :     1\r\n"
JCAMP = b"##TITLE=Parameter List, ParaVision 6.0.1\n##JCAMPDX=4.24\n"
FID = struct.pack(">6i2hi", 1, 1, 64, 4, 256, 284, 0, 201, 1) + bytes(28) + SAMPLES
LFS = b"version https://git-lfs.github.com/spec/v1\noid sha256:" + 64 * b"a" + b"\nsize 9999\n"
SCANS = {
    "with .list": {"raw_001.list": LIST, "raw_001.data": SAMPLES},
    "philips_to_ismrmrd": {
        "a.RAW": SAMPLES,
        "a.LAB": SAMPLES,
        "a.SIN": b" 00 00 00: scan_name : a",
    },
    "Bruker": {
        "5/acqp": JCAMP,
        "5/method": JCAMP,
        "5/fid": SAMPLES,
        "5/rawdata.job0": SAMPLES,
        "5/pdata/1/2dseq": SAMPLES,
        "subject": JCAMP,
    },
    "Varian": {"a.fid/fid": FID, "a.fid/procpar": b"np 7 1 524288 32 2 2 1 11 1 64\n1 64\n0\n"},
}


def written(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


@pytest.mark.parametrize("cause", SCANS)
def test_every_file_and_folder_of_another_vendors_scan(refusal, tmp_path, cause):
    study = written(tmp_path / "study", SCANS[cause])
    for path in (study, *study.rglob("*")):
        message = refusal("snr", path).replace(str(path), "")
        assert cause in message and "Scan.from_arrays" in message


@pytest.mark.parametrize(
    ("files", "given", "cause"),
    [
        (SCANS["with .list"], "raw_001.list", "Philips"),
        (SCANS["Bruker"], "5", "Bruker"),
        ({"scan.dat": LFS}, "scan.dat", "git lfs pull"),
        ({"mask.nii.gz": b"/annex/objects/MD5E-s9--0a.nii.gz\n"}, "mask.nii.gz", "datalad get"),
    ],
)
def test_in_every_command_and_option(simulate, refusal, tmp_path, files, given, cause):
    path, run = written(tmp_path / "study", files) / given, simulate().path
    for command in ("recon", "noise", "stability", "pnc", "weights", "fit"):
        assert cause in refusal(command, path).replace(str(path), ""), command
    for command in ("trend", "group", "kappa"):
        assert cause in refusal(command, path, path).replace(str(path), ""), command
    for option in ("--noise", "--mask", "--seq", "--confounds"):
        assert cause in refusal("snr", run, option, path).replace(str(path), ""), option
    if path.is_file():  # anything else is taken for a method's name
        assert cause in refusal("recon", run, "--weights", path).replace(str(path), "")


def test_readable_files_among_them_stay_readable(simulate, results, tmp_path):
    study = written(tmp_path / "study", SCANS["Bruker"] | SCANS["with .list"])
    for name in ("5/scan.dat", "other.data", "other.raw"):
        assert results("snr", shutil.copy(simulate().path, study / name))["snr0"].max() > 10
    assert file_kind(write_nifti(study / "5/mask.nii", np.ones((4, 4, 4)))) == "image"
    (study / "raw_001.PAR").write_bytes(TITLE + b".    Patient name    :   1 2 3 x\r\n")
    assert file_kind(study / "raw_001.PAR") == "image"


def test_a_header_whose_voxels_are_a_pointer(refusal, tmp_path):
    write_nifti(tmp_path / "run.img", np.ones((4, 4, 4, 9)))
    (tmp_path / "run.img").write_bytes(LFS)
    assert "run.img is a Git LFS pointer" in refusal("stability", tmp_path / "run.hdr")


@pytest.mark.parametrize("with_header", [False, True])
def test_ismrmrd_with_only_images(simulate, refusal, tmp_path, with_header):
    image = ismrmrd.Image.from_array(np.ones((8, 8), np.float32), transpose=False)
    with ismrmrd.Dataset(simulate(format="ismrmrd").path, mode="r") as source:
        xml = source.read_xml_header()
    with ismrmrd.Dataset(tmp_path / "images.h5") as dataset:
        dataset.append_image("image_0", image)
        if with_header:
            dataset.write_xml_header(xml)
    with (tmp_path / "images.mrd").open("wb") as file, ProtocolSerializer(file) as stream:
        if with_header:
            stream.serialize(ismrmrd.xsd.CreateFromDocument(xml))
        stream.serialize(image)
    for path in (tmp_path / "images.h5", tmp_path / "images.mrd"):
        for command in ("snr", "noise", "stability"):
            assert "holds only reconstructed images" in refusal(command, path)
        assert "Save its images as NIfTI" in refusal("snr", simulate().path, "--mask", path)
