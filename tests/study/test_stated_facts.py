"""--assume: facts reach every output, and those that cannot hold are refused."""

import json
import re

import nibabel
import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.report.methods import methods
from rawsnr.workflows import describe_scan
from tests import editing, pulseq_scans
from tests.support import BOTH_FORMATS, complex_noise, relative_error, write_nifti

MULTIBAND = {"channels": 12, "slices": 4, "slice_mm": 20.0, "multiband": 2, "snr": 400}


def notes_of(summary, run=0):
    return {note["what"]: note for note in summary["runs"][run]["assumptions"]}


def stated(summary, run=0):
    notes = notes_of(summary, run).items()
    return {what: (n["value"], n["confirmed"]) for what, n in notes if n["origin"] == "the user"}


def flags(**facts):
    return [word for name, value in facts.items() for word in ("--assume", f"{name}={value}")]


def without_times(path):
    """As converters leave a file: no TR, TE or flip angle, and no stamps."""
    with editing.mrd(path) as groups:
        for group in groups.values():
            group.xml = re.sub(rb"(?s)<sequenceParameters>.*</sequenceParameters>", b"", group.xml)
            group.heads["acquisition_time_stamp"] = 0
    return path


def export(cli, path, folder, *options):
    """The sidecar, the image and the warnings of a BIDS run."""
    status, _, message = cli(
        "bids", path, "--subject=1", "--task=a", "--no-report", "-o", folder, *options
    )
    assert status == 0, message
    stem = folder / "sub-1/func/sub-1_task-a_bold"
    return (
        json.loads(stem.with_suffix(".json").read_text()),
        nibabel.load(f"{stem}.nii.gz"),
        message,
    )


def test_facts_reach_the_image_the_sidecar_and_the_methods(simulate, cli, refusal, tmp_path):
    path = without_times(simulate(format="ismrmrd", volumes=3).path)
    assert "--assume tr=" in refusal("bids", path, "--subject=1", "--task=a")
    sidecar, _, warnings = export(cli, path, tmp_path / "a", *flags(tr=1.5))
    assert "--assume te=" in warnings and "--assume flip_angle=" in warnings
    assert "EchoTime" not in sidecar
    facts = {"tr": 1.5, "te": 28, "flip_angle": 70, "phase_encoding": "j-"}
    sidecar, image, warnings = export(cli, path, tmp_path / "b", *flags(**facts))
    keys = "RepetitionTime", "EchoTime", "FlipAngle", "PhaseEncodingDirection"
    assert [sidecar[key] for key in keys] == [1.5, 0.028, 70, "j-"]
    assert image.header["pixdim"][4] == 1.5 and "--assume" not in warnings
    summary = rawsnr.measure_snr(path, assume=facts).summary
    assert stated(summary) == {name: (value, None) for name, value in facts.items()}
    assert [summary["runs"][0][key] for key in ("tr_s", "te_ms", "flip_angle")] == [1.5, 28, 70]
    for words in ("(1.5 s)", "(28 ms)", "(70°)", "(j-)"):
        assert f"{words} was stated by the user." in methods(summary)


@pytest.mark.parametrize("form", BOTH_FORMATS)
def test_the_stamps_judge_a_tr(simulate, refusal, cli, form):
    path = simulate(format=form, volumes=4, tr_s=0.8).path
    assert stated(rawsnr.reconstruct(path, assume={"tr": 0.8}).summary) == {"tr": (0.8, True)}
    assert "0.8 s apart" in refusal("recon", path, *flags(tr=0.83))
    assert cli("info", path, *flags(tr=2)).status == 2


def test_stamps_without_a_unit_or_a_header_cannot_refuse_a_tr(simulate):
    path = simulate(format="ismrmrd", vendor="other", volumes=4).path
    with editing.mrd(path) as groups:
        for group in groups.values():
            group.xml = re.sub(rb"<TR>.*</TR>", b"", group.xml)
    assert stated(rawsnr.reconstruct(path, assume={"tr": 1.3}).summary) == {"tr": (1.3, None)}


def test_each_echo_takes_its_time(simulate, refusal):
    path = simulate(te_ms=(15.0, 45.0), volumes=2).path
    runs = rawsnr.reconstruct(path, assume={"te": np.array([16, 46])}).summary["runs"]
    assert [run["te_ms"] for run in runs] == [16, 46]
    assert "each echo, of which it has 2" in refusal("recon", path, *flags(te=15))
    for wrong in ("15,30", "45,15"):
        assert "about 30 ms after the first" in refusal("recon", path, *flags(te=wrong))


def test_each_run_takes_its_flip_angle_and_echo_time(simulate, refusal):
    paths = [simulate(flip_angle=angle, volumes=12).path for angle in (77, 10)]
    result = rawsnr.measure_stability(*paths, assume={"flip_angle": (70, 9), "te": "31,32"})
    assert [(r["flip_angle"], r["te_ms"]) for r in result.summary["runs"]] == [(70, 31), (9, 32)]
    for wrong in ("70", "70,9,5"):
        assert "each of the 2 runs" in refusal("pnc", *paths, *flags(flip_angle=wrong))


def test_facts_travel_with_a_scan(simulate):
    path = simulate(**MULTIBAND).path
    scan = rawsnr.open_scan(path, assume={"te": 21, "fov_shift": 3, "contrasts": 2})
    assert (scan.header.fov_shift, scan.facts.contrasts) == (3, 2)
    info = describe_scan(scan, assume={"flip_angle": 33})
    assert (info["series"][0]["te_ms"], info["flip_angle"]) == (21, 33)
    assert rawsnr.estimate_noise(path, assume={"te": 21}).summary["settings"]["assume"]["te"] == 21


def test_the_samples_judge_a_shift(simulate, refusal):
    path = simulate(**MULTIBAND).path
    assert "1/3 of the field of view apart" in refusal("recon", path, *flags(fov_shift=2))
    assert stated(rawsnr.reconstruct(path, assume={"fov_shift": 3}).summary)["fov_shift"][0] == 3


def test_stated_signs_turn_a_pulseq_scan_and_end_the_warning(tmp_path, results, refusal):
    sequence = pulseq_scans.gradient_echo(range(-12, 12), volumes=1)
    path = pulseq_scans.scan(sequence, tmp_path / "scan", snr=2000).path
    default = results("recon", path)
    assert "--assume pulseq_signs=" in default.warnings
    usual, turned = (results("recon", path, *flags(pulseq_signs=s)) for s in ("---", "+--"))
    assert "pulseq_signs" not in usual.warnings + turned.warnings
    assert stated(turned.summary) == {"pulseq_signs": ("+--", None)}
    assert usual["mean"] == approx(default["mean"])
    mirrored = np.roll(default["mean"][::-1], 1, axis=0)  # about the voxel N // 2
    assert relative_error(turned["mean"], mirrored) < 0.02 < relative_error(usual["mean"], mirrored)
    with pytest.raises(rawsnr.RawSnrError, match="Give it to `open_scan`"):
        rawsnr.reconstruct(rawsnr.open_scan(path), assume={"pulseq_signs": "+--"})
    (path.parent / "any name.seq").unlink()
    assert "--seq" in refusal("recon", path, *flags(pulseq_signs="---"))


def test_stated_signs_hold_for_the_scans_that_serve_a_run(tmp_path, cli):
    path = pulseq_scans.scan(pulseq_scans.epi(slices=1, volumes=2), tmp_path / "scan").path
    others = "--noise", path, "--calibration", path, "--virtual-channels", 3
    assert "pulseq_signs" in export(cli, path, tmp_path / "a", *others)[2]
    options = *others, *flags(pulseq_signs="---")
    assert "pulseq_signs" not in export(cli, path, tmp_path / "b", *options)[2]
    assert "pulseq_signs" not in cli("snr", path, *options, "-o", tmp_path / "c", "--no-report").err


def test_arrays_take_facts():
    scan = rawsnr.Scan.from_arrays(complex_noise(np.random.default_rng(0), (3, 1, 2, 16, 16)))
    run = rawsnr.reconstruct(scan, assume={"tr": "300s", "te": "0.004 s"}).summary["runs"][0]
    assert (run["tr_s"], run["te_ms"]) == (300, 4)


def test_image_runs_take_facts(tmp_path, results, refusal):
    values = np.abs(complex_noise(np.random.default_rng(0), (32, 32, 1, 30)))
    values[8:24, 8:24] += 100
    path = write_nifti(tmp_path / "run.nii", values, tr_s=None)
    assert "--assume tr=" in results("stability", path).warnings
    saved = results("stability", path, *flags(tr=2.5, te=30, flip_angle=77))
    assert saved.summary["fbirn"]["spectrum_frequency"][-1] == approx(0.2)
    assert stated(saved.summary) == {"tr": (2.5, None), "te": (30, None), "flip_angle": (77, None)}
    assert "--assume" not in saved.warnings
    assert "not images" in refusal("stability", path, *flags(fov_shift=2))


def test_a_converted_scan_with_reversed_blips_claims_no_direction(simulate, cli, tmp_path):
    path = simulate(format="ismrmrd", volumes=2).path
    assert export(cli, path, tmp_path / "a")[0]["PhaseEncodingDirection"] == "j"
    bit = "<userParameterLong><name>sWipMemBlock.alFree[0]</name><value>256</value>"
    with editing.mrd(path) as groups:
        for group in groups.values():
            group.xml = re.sub(rb"(?s)<(sequenceName|userParameters)>.*</\1>", b"", group.xml)
            end = "</ismrmrdHeader>"
            group.replace(end, f"<userParameters>{bit}</userParameterLong></userParameters>{end}")
    sidecar, _, warnings = export(cli, path, tmp_path / "b")
    assert "PhaseEncodingDirection" not in sidecar and "--assume phase_encoding=" in warnings
    sidecar = export(cli, path, tmp_path / "c", *flags(phase_encoding="j-"))[0]
    assert sidecar["PhaseEncodingDirection"] == "j-"


def test_facts_that_cannot_hold(simulate, refusal):
    path = simulate(sequence="cartesian").path
    for text, words in {
        "flipangle=3": "Did you mean flip_angle?",
        "TR=2": "Did you mean tr?",
        "tr": "NAME=VALUE",
        "tr=2000": "did you mean 2?",
        "tr=1,2": "one time",
        "tr=nan": "one time",
        "te=0.03": "did you mean 30?",
        "te=": "for each echo",
        "flip_angle=200": "up to 180",
        "flip_angle=10,20": "Give one angle",
        "phase_encoding=AP": "j or j-",
        "phase_encoding=j": "applies to EPI",
        "fov_shift=0.33": "3 for a shift of a third",
        "fov_shift=3": "applies to multiband",
        "contrasts=0": "whole number",
        "pulseq_signs=--": "each of x, y and z",
        "pulseq_signs=---": "applies to Pulseq",
    }.items():
        assert words in refusal("recon", path, "--assume", text), text
    assert "twice" in refusal("recon", path, *flags(te=3), *flags(te=4))
    with pytest.raises(rawsnr.RawSnrError, match="dictionary"):
        rawsnr.open_scan(path, assume="tr=2")
