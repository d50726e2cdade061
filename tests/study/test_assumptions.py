"""What was assumed is recorded, checked against the samples, and can be overruled."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.workflows import describe_scan
from tests import editing
from tests.odd_scans import DWELL_US, OddScan
from tests.support import rms


def median_ratio(scan, snr0):
    return np.median(snr0[scan.inside] / scan.snr0[scan.inside])


def test_the_summary_and_the_report_list_them(tmp_path, results):
    scan = OddScan({"wrong_noise_dwell", "no_navigators"}, "twix", epi=True, volumes=4)
    saved = results("snr", scan.build(tmp_path), report=True)
    notes = {note.pop("what"): note for note in saved.summary["runs"][0]["assumptions"]}
    assert notes["noise dwell time (µs)"]["origin"] == "measured on the image lines"
    assert notes["reversed lines"]["confirmed"] and notes["ghost"]["origin"] == "the image itself"
    assert "measured on the image lines" in (saved.folder / "report.html").read_text("utf-8")


@pytest.mark.parametrize("form", ["npy", "npz", "txt"])
def test_a_known_covariance_in_a_file(tmp_path, results, refusal, form):
    scan = OddScan(set(), "hdf5")
    path, stored = scan.build(tmp_path), tmp_path / f"psi.{form}"
    matrix = scan.covariance * 0.79 * DWELL_US / 10
    if form == "npz":
        np.savez(stored, covariance=matrix)
    else:
        (np.save if form == "npy" else np.savetxt)(stored, matrix)
    assert "--noise-dwell" in refusal("snr", path, "--noise", stored)
    saved = results("snr", path, "--noise", stored, "--noise-dwell", 10)
    assert median_ratio(scan, saved["snr0"]) == approx(1, abs=0.01) and not saved.warnings


def test_a_matrix_in_another_convention_is_noticed(tmp_path):
    scan = OddScan(set(), volumes=8)
    path = scan.build(tmp_path)
    for wrong, word in ((scan.covariance.conj(), "conjugate"), (scan.covariance / 2, "too high")):
        warnings = rawsnr.measure_snr(path, noise=0.79 * wrong, noise_dwell=DWELL_US).warnings
        assert word in " ".join(warnings)
    with pytest.raises(rawsnr.RawSnrError, match="not a covariance"):
        rawsnr.measure_snr(path, noise=np.ones((5, 9)), noise_dwell=1)


def test_twix_names_its_noise_too(simulate):
    path = simulate(noise="prescan").path
    assert rawsnr.measure_snr(path).warnings == []
    for uid, expected in ((1, False), (77, True)):
        with editing.twix(path) as measurement:
            entry = f'<ParamLong."ReconMeasDependencies"> {{ <Comment> "3 ids" 0 {uid} {uid} }}\n'
            measurement.buffers["Meas"] = entry.encode() + measurement.buffers["Meas"]
        assert any("dependency" in each for each in rawsnr.measure_snr(path).warnings) == expected


def test_another_encoding_space_can_be_chosen(tmp_path):
    path = OddScan({"second_encoding"}).build(tmp_path)
    first, second = (rawsnr.reconstruct(path, measurement=m) for m in (None, "scan_3:encoding-2"))
    assert second.maps["mean"] == approx(3 * first.maps["mean"], rel=1e-3)


def test_info_counts_stored_zeros_as_not_acquired(tmp_path):
    info = describe_scan(OddScan({"stored_zeros"}, slices=1).build(tmp_path))
    assert info["lines"]["image"] == 18 and "zeros for 6 lines" in info["warnings"][0]


def test_bipolar_echoes_without_flags_are_turned(simulate):
    run = simulate(sequence="cartesian", te_ms=(10.0, 20.0), subject="brain", snr=500)
    expected = rawsnr.reconstruct(run.path).maps["mean_echo-2"]
    with editing.twix(run.path) as measurement:
        for line in measurement.images:
            line.samples[:] = line.samples[:, :: -1 if line.head["echo"] else 1].copy()
    assert rawsnr.reconstruct(run.path).maps["mean_echo-2"] == approx(expected, rel=1e-3)


def test_the_partitions_of_3d_epi_are_aligned_but_volumes_are_not(simulate):
    run = simulate(three_d=True, slices=6, volumes=20, snr=300, noise_lines=256)
    random = np.random.default_rng(0)
    turns = random.normal(0, 0.3, (20, 6)) + np.arange(20)[:, None] * 0.1
    before = rawsnr.reconstruct(run.path, channel_images=True).maps["channel_images"]
    with editing.twix(run.path) as measurement:
        for line in measurement.records:
            if not line.head["flags"] & (editing.ACQEND | editing.SYNCDATA):
                line.samples[:] *= np.exp(
                    1j * turns[line.head["repetition"], line.head["partition"]]
                )
    maps, inside = rawsnr.measure_snr(run.path).maps, run.maps["labels"] > 0
    assert rms(maps["snr0"][inside] / maps["tsnr"][inside]) == approx(1, abs=0.02)
    after = rawsnr.reconstruct(run.path, channel_images=True).maps["channel_images"]
    shared = np.angle(np.sum(after * before.conj(), axis=(0, 1, 2, 4)))
    assert shared == approx(np.angle(np.exp(1j * turns).sum(axis=1)), abs=0.01)


def test_the_ghost_of_accelerated_epi_is_found_without_navigators(simulate):
    run = simulate(channels=8, acceleration=2, matrix=(32, 32), snr=500, subject="brain")
    expected = rawsnr.reconstruct(run.path).maps["mean"]
    with editing.twix(run.path) as measurement:
        measurement.records = [
            r for r in measurement.records if not r.head["flags"] & editing.NAVIGATOR
        ]
    assert rms(rawsnr.reconstruct(run.path).maps["mean"] - expected) < 0.01 * rms(expected)
