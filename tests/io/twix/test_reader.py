"""Awkward TWIX files, through the command line."""

import struct

import numpy as np
import pytest
from pytest import approx

from tests import editing
from tests.support import relative_error


def test_a_missing_acqend_warns_and_keeps_everything(simulate, results):
    path = simulate(volumes=3).path
    whole = results("recon", path)["image"]
    with editing.twix(path) as measurement:
        del measurement.records[-1]
    saved = results("recon", path)
    assert np.array_equal(saved["image"], whole)
    assert "no end marker" in saved.warnings


def test_offsets_past_4_gb(simulate, results):
    path = simulate(volumes=2).path
    whole = results("snr", path)["snr0"]
    with editing.twix(path, gap=5 * 2**30):
        pass
    assert path.stat().st_size > 2**32
    assert np.array_equal(results("snr", path)["snr0"], whole)


def test_wrong_dma_lengths_and_a_zero_raid_length_are_ignored(simulate, results):
    path = simulate(noise="inline").path
    whole = results("snr", path)["snr0"]
    with editing.twix(path) as measurement:
        for record in measurement.images:
            record.head["dma"] = 12345
    with path.open("r+b") as file:
        file.seek(24)
        file.write(bytes(8))
    assert np.array_equal(results("snr", path)["snr0"], whole)


def test_echoes_whose_counter_stays_zero_are_never_merged(simulate, results, refusal):
    path = simulate(te_ms=(10.0, 40.0), volumes=2).path
    second = results("recon", path)["image_echo-2"]
    with editing.twix(path) as measurement:
        for record in measurement.images:
            record.head["echo"] = 0
    assert "repeat the same counters" in refusal("recon", path)
    assert np.array_equal(results("recon", path, "--repeats", "echoes")["image_echo-2"], second)


def test_repetitions_in_the_average_counter_stay_volumes(simulate, results):
    path = simulate(volumes=5).path
    whole = results("recon", path)["image"]
    with editing.twix(path) as measurement:
        measurement.replace("lRepetitions\t = \t4", "lRepetitions\t = \t0")
        for record in measurement.records:
            record.head["average"] += record.head["repetition"]
            record.head["repetition"] = 0
    saved = results("recon", path)
    assert np.array_equal(saved["image"], whole)
    assert "averages are taken as volumes" in saved.warnings
    assert "averaged as complex data" in results("recon", path, "--averages", "mean").warnings


@pytest.mark.parametrize(("volumes", "lost"), [(1, 7), (1, 23), (3, 30), (3, 24)])
def test_a_missing_line_is_noticed(simulate, refusal, volumes, lost):
    path = simulate(volumes=volumes).path
    with editing.twix(path) as measurement:
        measurement.records.remove(measurement.images[lost])
    assert "missing" in refusal("snr", path)


def test_sets_and_slice_groups_get_their_own_files(simulate, results):
    path = simulate(slices=3, volumes=2).path
    whole = results("recon", path)["image"]
    with editing.twix(path) as measurement:
        for record in measurement.images:
            record.head["set"], record.head["repetition"] = record.head["repetition"], 0
            record.head["position"][0] += 30 * (record.head["slice"] == 1)  # the top slice
    saved = results("recon", path)
    assert np.array_equal(saved["image_set-2_group-1"], whole[:, :, :2, 1])
    assert np.array_equal(saved["image_set-1_group-2"], whole[:, :, 2:, 0])


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
def test_non_finite_samples_are_refused(simulate, refusal, value):
    path = simulate(volumes=3).path
    with editing.twix(path) as measurement:
        measurement.images[30].samples[2, 5] = value
    assert "volume 2 holds non-finite" in refusal("snr", path)


def test_raw_data_correction_factors_are_applied(simulate, results):
    path, factors = simulate(sequence="cartesian").path, np.array([2, 2j, -2, 1.2 + 1.6j])
    whole = results("snr", path)["snr0"]
    rows = " ".join(
        f'{{ {{ "E{index + 1}" }} {{ 1.0 }} {{ {factor.real} }} {{ {factor.imag} }} }}'
        for index, factor in reversed(list(enumerate(factors)))
    )
    with editing.twix(path) as measurement:
        measurement.buffers["Meas"] += f'<ParamDouble."dRawDataCorrectionFactorIm"> {rows}'.encode()
        for record in measurement.images[8:16]:
            record.head["flags"] |= editing.CORRECTED
            record.samples[:] /= factors[:, None]
    assert relative_error(results("recon", path)["image"], results("snr", path)["mean"]) < 1e-6
    saved = results("snr", path)
    assert "raw-data correction" in saved.warnings
    assert saved["snr0"][12, 12, 0] == approx(whole[12, 12, 0], rel=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("lMultiBandFactor\t = \t1", "lMultiBandFactor\t = \t4", "multiband"),
        ("ucTrajectory\t = \t1", "ucTrajectory\t = \t2", "non-Cartesian (radial)"),
        ("ep2d_bold", "svs_se", "spectroscopy"),
        ("lBaseResolution\t = \t24", "lBaseResolution\t = \t2000000000", "limit is 4096"),
    ],
)
def test_what_is_unsupported_is_refused_by_name(simulate, refusal, old, new, cause):
    path = simulate().path
    with editing.twix(path) as measurement:
        measurement.replace(old, new)
    assert cause in refusal("snr", path)


def test_no_output_holds_the_patients_name(simulate, results, cli):
    path = simulate(noise="inline").path
    with editing.twix(path) as measurement:
        measurement.buffers["Config"] += b'<ParamString."tPatientName"> { "Doe^Jane" }'
        struct.pack_into("64s", measurement.before, 32, b"Doe^Jane")
    saved = results("snr", path, report=True)
    texts = [(saved.folder / name).read_text("utf-8") for name in ("summary.json", "report.html")]
    assert not any("Doe^" in text for text in [*texts, cli("info", path, "--json").out])
