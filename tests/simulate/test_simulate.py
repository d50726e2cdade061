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


def test_the_command_writes_an_activated_run_with_its_events(results):
    study = results(
        *("simulate", "--response", 2, "--channels", 2, "--volumes", 30, "--matrix", 16),
        *("--snr", 1e5, "--set", "block_s=45"),
    )
    assert (study.folder / "events.tsv").read_text().split()[3:] == ["45.0", "45.0", "task"]
    image, active = results("recon", study.folder / "run-1.dat")["image"], study["truth_activation"]
    rise = 100 * (image[..., 25] / image[..., 0] - 1)  # 41 s into the block
    assert active.sum() == 25
    assert rise[study["labels"] > 0] == approx(2 * active[study["labels"] > 0], abs=0.1)


def test_physiology_has_the_serial_correlation_asked_for(simulate):
    run = simulate(channels=2, volumes=60, snr=1e5, signal_noise=0.01, serial_correlation=0.6)
    true_mean = np.linalg.norm(run.signal, axis=-1)[run.maps["labels"] > 0]
    noise = rawsnr.reconstruct(run.path).maps["image"][run.maps["labels"] > 0] / true_mean[:, None]
    noise = noise / noise.mean() - 1
    assert noise.std() == approx(0.01, rel=0.05)
    assert np.mean(noise[:, 1:] * noise[:, :-1]) / noise.var() == approx(0.6, abs=0.03)
