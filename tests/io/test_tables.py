"""Tables and confound files as people save them."""

import numpy as np
import pytest
from pytest import approx

from rawsnr.io.confounds import read_confounds

SNR = np.array([80.5, 180, 270.25, 350, 1450])
TSNR = SNR / np.sqrt(1.4**2 + (SNR / 90) ** 2)
CLEAN = "snr,tsnr\n" + "".join(f"{x},{y:.6f}\n" for x, y in zip(SNR, TSNR, strict=True))
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32")),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode(),
        CLEAN.replace(",", "   ").replace("\n", "\r").encode(),
        CLEAN.replace("snr,tsnr", '"SNR", "tSNR"').encode(),
        ("Messung über tSNR, Köln\n\n" + CLEAN.replace("\n", "\n,\n")).encode("cp1252"),
        ("sep=;\n" + SEMICOLONS).encode(),
        SEMICOLONS.replace("1450", "1.450").encode(),
        CLEAN.replace("1450", '"1,450"').encode(),
    ],
    ids=range(12),
)
def test_any_usual_form_gives_the_true_parameters(results, tmp_path, content):
    (tmp_path / "table.csv").write_bytes(content)
    fits = results("fit", tmp_path / "table.csv").summary["regions"]["table"]["fits"]
    assert (fits["kappa"]["kappa"], fits["kappa"]["inverse_lambda"]) == approx((1.4, 90), rel=1e-5)
    assert fits["pnc"]["alpha"] == approx(0.96, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("180.0", "n/a"), "line 3: snr is 'n/a'"),
        (CLEAN.replace("180.0", "-180"), "line 3: snr and tsnr must be positive"),
        (CLEAN.replace(".", ","), "line 2: 4 cells under 2 column names"),
        (SEMICOLONS.replace("80,5", "80.5"), "decimal point"),
        (CLEAN.replace("tsnr", "sfnr"), "no row names the columns"),
        ("run,snr,tsnr\n1,80,50\n2,200,75\nTotal,280,125\n", "line 4: this row sums up"),
        ("snr,tsnr\n", "no rows"),
        ("snr,tsnr\n100,60\n101,61\n", "single signal level"),
    ],
)
def test_an_unclear_table_gets_its_line_and_cause(refusal, tmp_path, text, cause):
    (tmp_path / "table.csv").write_text(text)
    assert cause in refusal("fit", tmp_path / "table.csv")


def test_subjects_in_one_table(results, tmp_path):
    rows = [f"{k},{x},{x / np.hypot(k, x / 90)}\n" for k in (1.2, 1.4, 1.6) for x in SNR]
    (tmp_path / "table.csv").write_text("Subject,SNR,tSNR\n" + "".join(rows))
    group = results("fit", tmp_path / "table.csv").summary["regions"]["table"]["group"]
    assert group["kappa.kappa"] == approx({"mean": 1.4, "sd": 0.2, "n": 3})


@pytest.mark.parametrize(
    "text",
    [
        "0.5  -1e-3  \n1.5  2e-3  \n1  0.004  \n",
        "   5.0000000e-01  -1.0000000e-03\n   1.5000000e+00   2.0000000e-03\n   1.0e+00   4e-03\n",
        "trans_x\trot_x\n0.5\t-0.001\n1.5\t0.002\nn/a\t0.004\n",
        "a,b\r\n0.5,-0.001\r\n1.5,0.002\r\n1,0.004\r\n",
        "Motion, 2 columns\nRun 1\n\nx y\n0.5 -0.001\n1.5 0.002\n1 0.004\n",
        "scan;x;y;date\nvol 1;0,5;-0,001;1.2.2020\nvol 2;1,5;0,002;1.2.2020\n"
        "vol 3;1;0,004;1.2.2020",
        "/data/a1.nii,0.5,-0.001\n/data/a2.nii,1.5,0.002\n/data/a3.nii,1,0.004\n",
        "/NumWaves 2\n/NumPoints 3\n/PPheights 1 1\n\n/Matrix\n"
        ".5\t-1e-3\t\n1.5\t2e-3\t\n1\t4e-3\t\n",
    ],
    ids=["FSL", "SPM", "fMRIPrep", "CSV", "titles", "text columns", "no header", "design.mat"],
)
def test_confound_files(tmp_path, text):
    (tmp_path / "confounds").write_text(text)
    expected = np.array([[0.5, -0.001], [1.5, 0.002], [1, 0.004]])
    assert read_confounds(tmp_path / "confounds", []) == approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n0.5,1\n0.7,l.2\n0.1,3\n0.2,4\n", "line 3: b is 'l.2'"),
        ("a,b\n0.5,1\n0.7\n0.1,3\n0.2,4\n", "line 3: 1 values"),
        ("a,b\n0,512,1,250\n0,734,-1,100\n", "decimal commas"),
    ],
)
def test_a_slip_in_confounds_is_not_skipped(tmp_path, text, cause):
    (tmp_path / "confounds").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_confounds(tmp_path / "confounds", [])


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "Großhirnrinde, côté gauche"),
        ("cp1251", "Белое вещество"),
        ("cp1250", "Móżdżek"),
        ("gbk", "白质和小脑"),
        ("cp932", "小脳と白質"),
        ("cp949", "소뇌"),
    ],
)
def test_code_pages(results, tmp_path, encoding, name):
    rows = [f'"{who}",{x},{y}\n' for who in (name, "b") for x, y in zip(SNR, TSNR, strict=True)]
    (tmp_path / "table.csv").write_bytes(("subject,snr,tsnr\n" + "".join(rows)).encode(encoding))
    saved = results("fit", tmp_path / "table.csv")
    assert name in (saved.folder / "subjects.tsv").read_text("utf-8")
    assert ("encoding" in saved.warnings) == (encoding != "cp1252")
