"""Take the evidence away, and an assumption must no longer count as confirmed."""

import numpy as np

import rawsnr
from rawsnr.study.image_runs import open_image_run
from rawsnr.warning import WarningLog
from tests import editing
from tests.support import complex_noise, write_nifti

TIME = "time per volume (s)"
OF_SIGNAL = {"trajectory", "reversed lines", "volumes in the series"}
OF_NOISE = {"noise source", "noise dwell time (µs)", "noise bandwidth"}


def confirmed(result):
    return {note["what"] for note in result.summary["runs"][0]["assumptions"] if note["confirmed"]}


def test_each_confirmation_goes_with_its_evidence(simulate):
    path = simulate(format="ismrmrd", volumes=6, noise_lines=512, subject="brain").path
    assert confirmed(rawsnr.measure_snr(path)) == {TIME} | OF_SIGNAL | OF_NOISE
    with editing.mrd(path) as groups:
        for group in groups.values():
            group.heads["acquisition_time_stamp"] = 0
    assert confirmed(rawsnr.measure_snr(path, assume={"tr": 3})) == OF_SIGNAL | OF_NOISE
    dark = simulate(format="ismrmrd", volumes=6, noise_lines=512, flip_angle=0).path
    assert confirmed(rawsnr.reconstruct(dark)) == {TIME} | OF_NOISE


def test_given_values_are_not_confirmed_by_too_few_samples():
    kspace = complex_noise(np.random.default_rng(0), (1, 1, 2, 8, 8))
    scan = rawsnr.Scan.from_arrays(kspace, tr_s=2, te_ms=30)
    result = rawsnr.measure_snr(scan, noise=2 * np.eye(2), noise_dwell=1, noise_bandwidth=1)
    assert len(result.summary["runs"][0]["assumptions"]) >= 4 and not confirmed(result)


def test_a_typical_bandwidth_in_place_of_the_headers_is_not_confirmed(simulate):
    path = simulate(format="ismrmrd", noise_lines=2).path
    with editing.mrd(path) as groups:
        for group in groups.values():
            white = "<relativeReceiverNoiseBandwidth>1</relativeReceiverNoiseBandwidth>"
            group.replace("</systemVendor>", "</systemVendor>" + white)
    result = rawsnr.measure_snr(path)
    assert result.summary["noise"]["bandwidth_origin"].startswith("the spectrum is filtered")
    assert "noise bandwidth" not in confirmed(result)


def test_a_labelled_pulseq_scan_is_not_confirmed_as_a_plain_gradient_echo(simulate):
    for slices, expected in ((1, True), (2, False)):
        path = simulate(sequence="cartesian", slices=slices, volumes=1, snr=2000).path
        with editing.twix(path) as measurement:
            measurement.replace("%SiemensSeq%\\gre", "%CustomerSeq%\\pulseq")
            for record in measurement.images:
                record.head["ticks"] = 0
        assert ("sequence" in confirmed(rawsnr.reconstruct(path))) == expected


def test_too_few_images_cannot_rule_out_interleaved_echoes(tmp_path):
    values = np.abs(complex_noise(np.random.default_rng(0), (32, 32, 1, 6)))
    values[8:24, 8:24] += 100
    for count, expected in ((5, None), (6, True)):
        image = open_image_run(
            write_nifti(tmp_path / f"{count}.nii", values[..., :count]), WarningLog()
        )
        assert [note.confirmed for note in image.assumptions if note.what == "echoes"] == [expected]
