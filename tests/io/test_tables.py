"""Tables and confound files as people save them."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.io.tables.confounds import read_confounds
from rawsnr.noise.known import read_matrix
from rawsnr.warning import WarningLog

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
    assert read_confounds(tmp_path / "confounds", WarningLog()) == approx(expected)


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
        read_confounds(tmp_path / "confounds", WarningLog())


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


def fit_of(tmp_path, text):
    (tmp_path / "table.csv").write_text(text)
    return rawsnr.fit_models(tmp_path / "table.csv")


@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize("names", [("#1", "#2"), ("#1", "b"), ("#a", "2")])
def test_a_subject_may_start_with_a_hash(tmp_path, names, separator):
    rows = [f"{name},{x},{x / np.hypot(1.4, x / 90)}\n" for name in names for x in SNR]
    text = "subject,snr,tsnr\n# scanned in 2020\n" + "".join(rows)
    result = fit_of(tmp_path, text.replace(",", separator))
    assert result.summary["regions"]["table"]["rows"] == 10
    assert any("lines 3, 4" in text for text in result.warnings) == (names[1] != "#2")


def test_two_spellings_of_a_subject_are_pointed_out(tmp_path):
    rows = [
        f"{name},{x},{y}\n" for name in ("Anna", "ANNA.") for x, y in zip(SNR, TSNR, strict=True)
    ]
    warnings = fit_of(tmp_path, "subject,snr,tsnr\n" + "".join(rows)).warnings
    assert any("'Anna' and 'ANNA.' count as different" in text for text in warnings)


@pytest.mark.parametrize("failed", ["#N/A", "#DIV/0!", "#WERT!", "#NV"])
def test_a_failed_formula_is_no_comment(tmp_path, failed):
    with pytest.raises(ValueError, match="line 3: snr is '#"):
        fit_of(tmp_path, CLEAN.replace("180.0", failed))
    with pytest.raises(ValueError, match="line 2: the subject is #"):
        fit_of(tmp_path, f"subject,snr,tsnr\n{failed},80,50\na,200,75\na,400,80\n")
    (tmp_path / "confounds").write_text(f"a,b\n{failed},{failed}\n0.7,1\n0.1,3\n0.2,4\n")
    with pytest.raises(ValueError, match="line 2: a is '#"):
        read_confounds(tmp_path / "confounds", WarningLog())


@pytest.mark.parametrize("mark", ["#", "# "])
@pytest.mark.parametrize("separator", [",", " "])
def test_a_row_that_is_commented_out_is_named(tmp_path, mark, separator):
    text = "# " + CLEAN.replace("180.0", mark + "180.0") + "# checked, twice\n"
    result = fit_of(tmp_path, text.replace(",", separator))
    assert result.summary["regions"]["table"]["points"]["snr"] == [80.5, 270.25, 350, 1450]
    assert sum("line 3 holds numbers behind a comment" in text for text in result.warnings) == 1


@pytest.mark.parametrize(
    "text",
    [
        "#1,0.5,-0.001\n#2,1.5,0.002\n#3,1,0.004\n",
        "volume,x,y\n#1,0.5,-0.001\nsecond,1.5,0.002\nthird,1,0.004\n",
        '# <matrix\n#  ni_dimen = "3"\n#x y\n0.5 -0.001\n% a remark\n1.5 0.002\n1 0.004\n# >\n',
    ],
    ids=["all", "one", "AFNI"],
)
def test_confounds_keep_labelled_rows_and_lose_remarks(tmp_path, text):
    (tmp_path / "confounds").write_text(text)
    assert read_confounds(tmp_path / "confounds", WarningLog())[:, 0] == approx([0.5, 1.5, 1])


@pytest.mark.parametrize(
    "text",
    [
        "2.5 0.5-0.25j\n0.5+0.25j 3\n",
        "# saved by NumPy\n (2.5e+00+0.0e+00j)  (5e-01-2.5e-01j)\n (5e-01+2.5e-01j)  (3+0j)\n",
        "  2.5 + 0.0i   0.5 - 0.25i\n  0.5 + 0.25i   3.0 + 0.0i\n",
        "2.5;0.5-0.25i\n0.5+0.25i;3\n",
        "2,5;0,5-0,25i;\n0,5+0,25i;3;\n",
        "2,5 0,5-0,25i\n0,5+0,25i 3\n",
        '"2.5","0.5-0.25i"\r\n"0.5+0.25i","3"\r\n',
        "Noise of coil 2\nH1,H2\n2.5,0.5-0.25i\n0.5+0.25i,3\n",
        ",0,1\n0,(2.5+0j),(0.5-0.25j)\n1,(0.5+0.25j),(3+0j)\n",
        "channel\t1\t2\nH1\t2.5\t0.5-0.25i\nH2\t0.5+0.25i\t3\n",
        "2.5,0.5-0.25i,good\n0.5+0.25i,3,noisy\nExported today\n",
        "[[2.5, 0.5-0.25j],\n [0.5+0.25j, 3]]\n",
    ],
    ids=range(12),
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_covariance_matrices(tmp_path, text, encoding):
    (tmp_path / "psi.csv").write_bytes(text.encode(encoding))
    assert read_matrix(tmp_path / "psi.csv")[0].tolist() == [[2.5, 0.5 - 0.25j], [0.5 + 0.25j, 3]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a;b\n2;0.5\n0.5;#N/A\n", "line 3: a value is '#N/A'"),
        ("2,0.5,0\n0.5,x,0\n0,0,2\n", "line 2: a value is 'x'"),
        ("2,(0.5)\n(0.5),3\n", "line 1: a value is '(0.5)'"),
        ("2;0.5;0\n0.5;3;0\n", "2 rows of numbers, and 3 values on line 1"),
    ],
)
def test_a_slip_in_a_matrix_is_named(simulate, refusal, tmp_path, text, cause):
    (tmp_path / "psi.csv").write_text(text)
    noise = "--noise", tmp_path / "psi.csv", "--noise-dwell", 5
    assert cause in refusal("snr", simulate(channels=2).path, *noise)
