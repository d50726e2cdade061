"""Sequences that pypulseq writes here, with a signal from its own trajectory."""

import subprocess
import sys

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.workflows import describe_scan
from tests import pulseq_scans as written
from tests.support import relative_error, rms

CENTRE_OUT = [(n + 1) // 2 * (-1) ** n for n in range(24)]


def assert_true(result, scan, figure, suffix="", gain=1.0):
    maps = {name: result.maps[name + suffix] for name in ("mean", "snr0", "tsnr")}
    bright = scan.image > 0.2 * scan.image.max()
    assert figure("image", relative_error(maps["mean"][bright], gain * scan.image[bright])) < 0.02
    assert (
        maps["mean"][~bright].mean() < scan.image[~bright].mean() * gain + 0.02 * maps["mean"].max()
    )
    # 16,000 noise samples and 5,000 degrees of freedom or more give this an error of 1% or less.
    ratio = rms(maps["snr0"][bright] / maps["tsnr"][bright])
    assert figure("SNR0/tSNR", ratio) == approx(1, abs=0.02)


@pytest.mark.parametrize("labels", [False, True])
def test_multi_slice_epi(tmp_path, figure, labels):
    sequence = written.epi(labels=labels, volumes=50)
    scan = written.scan(sequence, tmp_path, depth=3, ghost=0.3)
    result = rawsnr.measure_snr(scan.path)
    # The transform is unitary on the flat top's grid, which has 340 µs / 8.3 µs samples.
    assert_true(result, scan, figure, gain=np.sqrt(340 / 8.3 / 24))
    (run,) = result.summary["runs"]
    assert run["voxel_mm"] == approx([8, 8, 5]) and run["navigators"] and run["volumes"] == 50
    assert run["tr_s"] == approx((sequence.duration()[0] - 64 * 5e-3) / 50, rel=1e-3)
    assert result.summary["noise"]["dwell_us"] == 7 and len(result.warnings) == 1


def test_a_3d_gradient_echo(tmp_path, figure):
    sequence = written.gradient_echo(range(-12, 12), range(-2, 2), volumes=16)
    scan = written.scan(sequence, tmp_path, depth=4, three_d=True, snr=400)
    assert_true(rawsnr.measure_snr(scan.path), scan, figure, gain=np.sin(np.radians(15)) / 0.5)


def test_centre_out_bipolar_echoes(tmp_path, figure):
    scan = written.scan(written.gradient_echo(CENTRE_OUT, echoes=3, volumes=50), tmp_path, snr=400)
    result = rawsnr.measure_snr(scan.path)
    for echo in (1, 2, 3):
        assert_true(result, scan, figure, f"_echo-{echo}", np.sin(np.radians(15)) / 0.5)
    times = [run["te_ms"] for run in result.summary["runs"]]
    assert np.diff(times) == approx([1.0, 1.0], abs=0.01)  # a flat top of 0.96 ms and two ramps


def test_flip_angles_in_turn_are_contrasts(tmp_path):
    scan = written.scan(
        written.gradient_echo(CENTRE_OUT, flips=(10, 30), volumes=2), tmp_path, snr=2000
    )
    maps = rawsnr.reconstruct(scan.path).maps
    for name, flip in (("set-1", 10), ("set-2", 30)):
        assert maps[f"image_{name}"].shape[3] == 2
        expected = scan.image * np.sin(np.radians(flip)) / 0.5
        assert relative_error(maps[f"mean_{name}"][scan.inside], expected[scan.inside]) < 0.01


def test_a_readout_along_y(tmp_path):
    scan = written.scan(
        written.gradient_echo(range(-12, 12), flips=(30,), axes="yx"), tmp_path, snr=2000
    )
    mean = rawsnr.reconstruct(scan.path).maps["mean"].swapaxes(0, 1)
    assert relative_error(mean[scan.inside], scan.image[scan.inside]) < 0.01


def test_volumes_without_their_pulses_are_noise(tmp_path):
    scan = written.scan(written.epi(slices=1, volumes=9, no_rf=2), tmp_path)
    info = describe_scan(scan.path)
    assert info["series"][0]["volumes"] == 7 and info["lines"]["noise"] == 64 + 2 * 27


def test_another_sequence_is_refused(tmp_path, refusal):
    one, other = (
        written.scan(written.gradient_echo(range(-12, 12), flips=(flip,)), tmp_path / str(flip))
        for flip in (10, 20)
    )
    message = refusal("recon", one.path, "--seq", other.path.with_name("any name.seq"))
    assert "is not the sequence of" in message
    one.path.with_name("any name.seq").unlink()
    assert "--seq" in refusal("recon", one.path)


def test_a_sequence_that_stops_within_its_shapes_is_an_error(tmp_path, refusal):
    scan = written.scan(written.gradient_echo(range(-12, 12)), tmp_path).path
    scan.write_bytes(scan.read_bytes().replace(b"tSequenceVariant", b"tSequenceUnknown"))
    sequence = scan.with_name("any name.seq")
    text = sequence.read_text()
    sequence.write_text(text[: text.index("\n", text.index("num_samples") + 60) + 1])
    assert "cannot read this sequence" in refusal("recon", scan, "--seq", sequence)


def test_a_negative_number_in_a_block_is_an_error(tmp_path, refusal):
    scan = written.scan(written.gradient_echo(range(-12, 12)), tmp_path).path
    scan.write_bytes(scan.read_bytes().replace(b"tSequenceVariant", b"tSequenceUnknown"))
    sequence = scan.with_name("any name.seq")
    head, rest = sequence.read_text().split("[BLOCKS]\n")
    first, rest = rest.split("\n", 1)
    for column in range(1, 8):
        cells = first.split()
        cells[column] = "-1"
        sequence.write_text(f"{head}[BLOCKS]\n{' '.join(cells)}\n{rest}")
        assert "block 1 has a negative" in refusal("recon", scan, "--seq", sequence)


def test_other_scans_do_not_import_pypulseq(simulate):
    code = "import sys, rawsnr; rawsnr.open_scan(sys.argv[1]); sys.exit('pypulseq' in sys.modules)"
    subprocess.run([sys.executable, "-c", code, simulate().path], check=True)
