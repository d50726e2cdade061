import ast
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import rawsnr
import rawsnr.simulate


def test_it_shares_no_code_with_the_reconstruction():
    allowed = (
        "simulate",
        "errors",
        "runtime",
        "option",
        "io.results.output",
        "io.detect",
    )  # the last for a type
    for path in Path(rawsnr.simulate.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("rawsnr"):
                assert node.module.removeprefix("rawsnr.").startswith(allowed), path


def test_the_noise_is_like_a_real_arrays(simulate):
    scan = rawsnr.open_scan(simulate(channels=32, flip_angle=0, volumes=60).path)
    samples = scan.read(range(len(scan.lines)))
    flat = samples.swapaxes(0, 1).reshape(32, -1)
    between = np.abs(np.corrcoef(flat))[np.triu_indices(32, 1)]
    assert between.min() > 0.08 and 0.2 < between.max() < 0.32
    assert np.ptp(flat.std(axis=1)) > 0.3 * flat.std()
    spectrum = np.fft.fftshift(np.mean(np.abs(np.fft.fft(samples)) ** 2, axis=(0, 1)))
    assert spectrum.mean() / spectrum[12:36].mean() == approx(0.79, abs=0.005)


def test_a_seed_fixes_the_file(simulate):
    first, same, other = (simulate(seed=seed, slices=3).path.read_bytes() for seed in (1, 1, 2))
    assert first == same != other


def test_the_command_writes_a_study_that_matches_its_truth(results):
    study = results(
        *("simulate", "--flip-angles", "30,90", "--channels", 4, "--volumes", 4),
        *("--format", "ismrmrd", "--set", "orientation=coronal", "--set", "noise=none"),
    )
    measured = results("snr", study.folder / "run-1.h5", "--noise", study.folder / "no-rf.h5")
    inside, truth = study["labels"] > 0, study["truth_snr0_run-1"]
    assert np.median(measured["snr0"][inside] / truth[inside]) == approx(1, abs=0.015)
    assert measured.image("snr0").affine == approx(study.image("labels").affine)
    assert np.median(study["truth_snr0_run-2"][inside]) == approx(180)
    assert np.median(truth[inside]) == approx(90 / (1 - np.exp(-3.43 / 1.9) * np.sqrt(3) / 2))


@pytest.mark.parametrize(
    "arguments",
    [("--channels", 0), ("--matrix", "big"), ("--set", "colour=red"), ("--format", "dicom")],
)
def test_bad_settings_are_named(refusal, arguments):
    assert str(arguments[1]).partition("=")[0] in refusal("simulate", *arguments)
