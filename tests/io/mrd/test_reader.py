"""Awkward ISMRMRD files, through the command line."""

import re

import numpy as np
import pytest

from tests import editing
from tests.support import centred_fft


@pytest.fixture
def path(simulate):
    return simulate(format="ismrmrd", volumes=2).path


@pytest.fixture
def expected(path, results):
    return results("snr", path)["snr0"]


@pytest.mark.parametrize("storage", [{}, {"chunks": (7,)}, {"compression": "gzip"}])
def test_any_group_name_and_storage(path, expected, results, storage):
    with editing.mrd(path, **storage) as groups:
        groups["scans/run_10"], groups["scans/run_9"] = groups.pop("dataset"), groups.pop("prescan")
    assert np.array_equal(results("snr", path)["snr0"], expected)


def test_only_the_prescan_was_converted(path, expected, results, refusal, tmp_path):
    prescan = tmp_path / "prescan.h5"
    prescan.write_bytes(path.read_bytes())
    with editing.mrd(prescan) as groups:
        del groups["dataset"]
    with editing.mrd(path) as groups:
        del groups["prescan"]
    assert "only the prescan" in refusal("snr", prescan)
    assert results("snr", path).summary["noise"]["estimated"]
    assert np.array_equal(results("snr", path, "--noise", prescan)["snr0"], expected)


def test_noise_channels_in_another_order(path, expected, results):
    order = [2, 0, 3, 1]
    with editing.mrd(path) as groups:
        prescan, names = groups["prescan"], iter(order)
        prescan.xml = re.sub(rb":E\d", lambda _: b":E%d" % (next(names) + 1), prescan.xml)
        for index in range(32):
            prescan.samples(index)[:] = prescan.samples(index)[order]
    assert np.allclose(results("snr", path)["snr0"], expected, rtol=1e-4, atol=1e-2)


def test_noise_from_other_coil_elements_is_refused(path, refusal):
    with editing.mrd(path) as groups:
        groups["prescan"].replace(":E1<", ":N7<")
    assert "different channel labels" in refusal("snr", path)


def test_body_coil_lines_among_the_noise_are_left_out(path, expected, results):
    with editing.mrd(path) as groups:
        heads = groups["prescan"].heads
        heads["flags"][heads["active_channels"] == 2] = heads["flags"][0]
    assert np.array_equal(results("snr", path)["snr0"], expected)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("<patientPosition>HFS</patientPosition>", "<unknownElement>1</unknownElement>"),
        ("Simulator", "R&D scanner"),
        ("Simulator", b"Universit\xe4t\x01"),
        (' xmlns="http://www.ismrm.org/ISMRMRD"', ""),
        ("<x>24</x>", "<x> 24.0 </x>"),
    ],
)
def test_slightly_invalid_xml_is_read(path, expected, results, old, new):
    with editing.mrd(path) as groups:
        groups["dataset"].replace(old, new)
    assert np.array_equal(results("snr", path)["snr0"], expected)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("<ismrmrdHeader", '<!DOCTYPE a [<!ENTITY b "c">]><ismrmrdHeader', "does not expand"),
        ("</ismrmrdHeader>", "", "XML header is damaged"),
        ("<x>24</x>", "<x>1000000</x>", "limit is 4096"),
        (
            "</encoding>",
            "<multiband><multiband_factor>3</multiband_factor></multiband></encoding>",
            "multiband",
        ),
    ],
)
def test_bad_headers_are_refused(path, refusal, old, new, cause):
    with editing.mrd(path) as groups:
        groups["dataset"].replace(old, new)
    assert cause in refusal("snr", path)


def test_a_spiral_is_refused_by_name(simulate, refusal):
    path = simulate(format="ismrmrd", sequence="cartesian").path
    with editing.mrd(path) as groups:
        groups["dataset"].replace(">cartesian<", ">spiral<")
    assert "non-Cartesian (spiral)" in refusal("recon", path)


def test_an_aborted_run_keeps_its_whole_volumes(path, results):
    first = results("recon", path)["image"][..., 0]
    with editing.mrd(path) as groups:
        groups["dataset"].records = groups["dataset"].records[:-5]
    saved = results("recon", path)
    assert np.array_equal(saved["image"], first)
    assert "last volume is incomplete" in saved.warnings


def test_a_truncated_hdf5_file_is_refused(path, refusal):
    path.write_bytes(path.read_bytes()[:50_000])
    assert "truncated" in refusal("snr", path)


def test_without_geometry_the_maps_carry_voxel_sizes_only(path, results):
    with editing.mrd(path) as groups:
        groups["dataset"].heads["read_dir"] = 0
    saved = results("snr", path)
    header = saved.image("snr0").header
    assert (header["sform_code"], header["qform_code"], header.get_zooms()) == (0, 0, (8, 8, 3))
    assert "no geometry" in saved.warnings


def snr_over_truth(saved, run):
    """The median in each column of the object."""
    ratio = np.where(run.maps["labels"] > 0, saved["snr0"] / run.maps["snr0"].clip(1), np.nan)
    return np.nanmedian(ratio[np.isfinite(ratio).any(axis=(1, 2))], axis=(1, 2))


def test_readout_oversampling_that_was_already_removed(simulate, results):
    run = simulate(format="ismrmrd", sequence="cartesian", noise_lines=256, snr=1000)
    with editing.mrd(run.path) as groups:
        scan = groups["dataset"]
        for index, record in enumerate(scan.records):
            cropped = centred_fft(centred_fft(scan.samples(index), [1])[:, 12:36], [1], True)
            record["data"] = cropped.astype(np.complex64).view(np.float32).ravel()
        scan.heads["number_of_samples"], scan.heads["center_sample"] = 24, 12
        scan.replace("<x>48</x>", "<x>24</x>")
        scan.replace("<x>384.0</x>", "<x>192.0</x>")
    saved = results("snr", run.path)
    assert snr_over_truth(saved, run) == pytest.approx(1, abs=0.015)
    notes = {note["what"]: note for note in saved.summary["runs"][0]["assumptions"]}
    assert [notes["noise along the readout"][key] for key in ("value", "confirmed")] == [
        "even",
        True,
    ]


@pytest.mark.parametrize("padded", ["partial_fourier", "asymmetric_echo"])
def test_stored_zeros_count_as_not_acquired(simulate, results, padded):
    settings = {"format": "ismrmrd", "sequence": "cartesian", "noise_lines": 256, "volumes": 3}
    path, like = simulate(snr=1000, **settings).path, simulate(**settings, **{padded: 0.75})
    full = results("snr", path)["snr0"]
    with editing.mrd(path) as groups:
        scan = groups["dataset"]
        for index, line in enumerate(scan.heads["idx"]["kspace_encode_step_1"]):
            scan.samples(index)[:, : 12 if padded == "asymmetric_echo" else 48 * (line < 6)] = 0
    saved, inside = results("snr", path), like.maps["labels"] > 0
    assert np.median(saved["snr0"][inside] / full[inside]) == pytest.approx(0.75**-0.5, rel=0.01)
    assert "stores zeros" in saved.warnings


def test_dwell_times_that_differ_within_a_series_are_refused(path, refusal):
    with editing.mrd(path) as groups:
        groups["dataset"].heads["sample_time_us"][27:] *= 4
    assert "dwell time" in refusal("snr", path)
