"""Times and other sidecar fields, where headers and time stamps disagree or fall short."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.simulate.encoding import Encoding
from tests import editing
from tests.support import bids_errors, relative_error

NAVIGATOR = 1 << 23
SPARSE = np.array([0, 2, 4, 6, 8, 14, 16, 18, 20, 22, 28, 30.0])
GATED = np.cumsum(np.r_[0, np.random.default_rng(1).uniform(2, 2.9, 11)])


def exported(path, dataset, **options):
    result = rawsnr.export_bids(path, subject="1", task="a", **options)
    result.save(dataset, report=False, force=True)
    return json.loads((dataset / result.summary["bids"][1]).read_text()), " ".join(result.warnings)


def edited(simulate, change=None, without=(), **settings):
    """An ISMRMRD run with a TR of 2 s, changed line headers, and some XML elements left out."""
    path = simulate(**{"format": "ismrmrd", "volumes": 4, "tr_s": 2.0} | settings).path
    with editing.mrd(path) as groups:
        scan = groups["dataset"]
        if change:
            change(scan.heads)
        for tag in without:
            scan.xml, count = re.subn(f"<{tag}>.*?</{tag}>".encode(), b"", scan.xml, flags=re.S)
            assert count
    return path


def stamped(onsets_s, tick_s=2.5e-3):
    """Move each volume to its onset, and count in another tick."""

    def change(heads):
        stamps, volume = heads["acquisition_time_stamp"], heads["idx"]["repetition"]
        # Lines follow each other by the simulator's echo spacing, and shots keep their places.
        within_s = np.zeros(len(heads))
        for number in np.unique(volume):
            ticks = stamps[volume == number].astype(float)
            starts = np.flatnonzero(np.diff(ticks, prepend=-np.inf) > 2)
            first = np.repeat(starts, np.diff(starts, append=len(ticks)))
            echoes = np.arange(len(ticks)) - first
            within_s[volume == number] = (ticks[first] - ticks[0]) * 2.5e-3 + echoes * 168e-6
        stamps[:] = (100 + np.asarray(onsets_s)[volume] + within_s) / tick_s + 1e-3

    return change


def unstamped(heads):
    heads["acquisition_time_stamp"] = 0


@pytest.mark.parametrize("vendor", ["siemens", "other"])
@pytest.mark.parametrize("tick_s", [2.5e-3, 1e-3, 1e-6])
@pytest.mark.parametrize("step_s", [2.0, 2.02, 3.0])
def test_stamps_in_any_usual_unit_overrule_the_header(simulate, tmp_path, vendor, tick_s, step_s):
    path = edited(simulate, stamped(step_s * np.arange(4), tick_s), vendor=vendor, slices=2)
    fields, warnings = exported(path, tmp_path)
    assert fields["RepetitionTime"] == approx(step_s, abs=1e-3)
    assert not warnings or ((vendor, step_s) == ("other", 3) and "--assume tr" in warnings)
    assert sorted(fields["SliceTiming"]) == approx([0, 1], abs=0.005)


def test_a_tick_is_not_shortened_until_echoes_overlap(simulate, tmp_path):
    path = edited(simulate, stamped(5.0 * np.arange(4)), matrix=(24, 96))
    assert exported(path, tmp_path)[0]["RepetitionTime"] == approx(5)


def test_stamps_count_without_a_tr_if_their_unit_is_known(simulate, refusal, tmp_path):
    assert exported(edited(simulate, without=["TR"]), tmp_path)[0]["RepetitionTime"] == approx(2)
    path = edited(simulate, stamped(SPARSE, 1e-3), ["TR"], vendor="other", volumes=12)
    message = refusal("bids", path, "--subject", 1, "--task", "a")
    assert "unit of its time stamps is unknown" in message and "--assume tr" in message
    assert exported(path, tmp_path, assume={"tr": 2})[0]["VolumeTiming"] == approx(SPARSE)


def test_echoes_show_a_siemens_files_unit_without_a_tr(simulate, tmp_path):
    path = edited(simulate, stamped(2.0 * np.arange(4), 1e-3), ["TR"], matrix=(24, 96))
    assert exported(path, tmp_path)[0]["RepetitionTime"] == approx(2)


def test_stamps_one_percent_off_do_not_confirm_a_stated_tr(simulate):
    path = edited(simulate, stamped(2.02 * np.arange(4)))
    for tr_s, confirmed in ((2.0, None), (2.02, True)):
        notes = rawsnr.reconstruct(path, assume={"tr": tr_s}).summary["runs"][0]["assumptions"]
        assert [note["confirmed"] for note in notes if note["what"] == "tr"] == [confirmed]


def test_only_measured_stamps_contradict_stated_echo_times(simulate):
    scan, stated = rawsnr.open_scan(simulate(te_ms=(15.0, 35.0)).path), {"te": (15, 70)}
    with pytest.raises(rawsnr.RawSnrError, match="contradicted"):
        rawsnr.reconstruct(scan, assume=stated)
    scan = replace(scan, header=replace(scan.header, ticks_are_measured=False))
    assert rawsnr.reconstruct(scan, assume=stated).summary["runs"][1]["te_ms"] == 70


def test_contrasts_in_turn_keep_the_unit_of_the_stamps(simulate, tmp_path):
    path = edited(simulate, vendor="other", volumes=9, slices=2)
    fields, _ = exported(path, tmp_path, series="set-2", assume={"contrasts": 3})
    assert fields["RepetitionTime"] == approx(6)
    assert sorted(fields["SliceTiming"]) == approx([0, 1], abs=0.005)


def test_3d_epi_without_stamps_keeps_a_volumes_tr(simulate, tmp_path):
    fields, warnings = exported(edited(simulate, unstamped, three_d=True, slices=8), tmp_path)
    assert fields["RepetitionTime"] == 2 and "--assume tr" in warnings


@pytest.mark.parametrize("has_stamps", [True, False])
def test_centre_out_shots_have_a_time_but_no_direction(simulate, tmp_path, has_stamps):
    path = simulate(format="ismrmrd", vendor="other", volumes=3, tr_s=2.0).path
    with editing.mrd(path) as groups:
        scan = groups["dataset"]
        lines = scan.records[scan.heads["flags"] & NAVIGATOR == 0].reshape(3, 24)
        scan.records = lines[:, np.r_[12:24, 11:-1:-1]].ravel()
        shot, echo = np.divmod(np.arange(72), 12)
        scan.heads["acquisition_time_stamp"] = (2000 * shot + 2 * echo) * has_stamps
    fields, _ = exported(path, tmp_path)
    assert fields["RepetitionTime"] == 4 and "PhaseEncodingDirection" not in fields


def test_trains_that_descend_in_other_volumes_leave_the_direction_open(simulate, tmp_path):
    path = simulate(format="ismrmrd", volumes=4).path
    with editing.mrd(path) as groups:
        scan = groups["dataset"]
        lines = np.flatnonzero(scan.heads["flags"] & NAVIGATOR == 0).reshape(4, 24)[1::2]
        scan.records[lines] = scan.records[lines[:, ::-1]]
    assert "PhaseEncodingDirection" not in exported(path, tmp_path)[0]


@pytest.mark.parametrize("stretch", [1, 1.25])
def test_stamps_show_gaps_between_lobes(simulate, tmp_path, stretch):
    spacing_s = 560e-6 * stretch  # the lobes of 80 columns last 560 µs

    def change(heads):
        volume, echo = np.divmod(np.arange(len(heads)), len(heads) // 4)
        heads["acquisition_time_stamp"] = (2 * volume + echo * spacing_s) / 2.5e-3 + 0.3

    fields, _ = exported(edited(simulate, change, matrix=(80, 48)), tmp_path)
    assert fields["EffectiveEchoSpacing"] == approx(spacing_s, rel=0.01)


@pytest.mark.parametrize(
    ("onsets_s", "settings"),
    [(SPARSE, {"slices": 2, "no_rf_volumes": 2}), (GATED, {"three_d": True, "slices": 4})],
    ids=["sparse", "gated"],
)
def test_uneven_volumes_get_their_own_times(simulate, tmp_path, onsets_s, settings):
    path = edited(simulate, stamped(onsets_s), volumes=12, **settings)
    fields, _ = exported(path, tmp_path / "set", discard=1)
    written = onsets_s[1 : 12 - settings.get("no_rf_volumes", 0)]
    assert fields["VolumeTiming"] == approx(written - written[0], abs=0.005)
    assert bids_errors(tmp_path / "set") == []


def test_midnight_is_no_pause(simulate, tmp_path):
    path = edited(simulate, stamped((86297 + 2.0 * np.arange(4) + 100) % 86400 - 100))
    assert exported(path, tmp_path)[0]["RepetitionTime"] == 2


def test_detrending_and_the_spectrum_use_the_true_times(simulate):
    onsets_s = 2.0 * np.flatnonzero(np.arange(80) % 40 < 20)

    def stability(gain):
        path = edited(simulate, stamped(onsets_s), volumes=40, snr=500)
        with editing.mrd(path) as groups:
            scan = groups["dataset"]
            for index, volume in enumerate(scan.heads["idx"]["repetition"]):
                scan.samples(index)[:] *= gain[volume]
        return rawsnr.measure_stability(path, discard=0).summary

    steady, drifting = (stability(1 + slope * onsets_s) for slope in (0, 5e-4))
    assert drifting["fbirn"]["sfnr"] == approx(steady["fbirn"]["sfnr"], rel=0.01)
    sfnr = [summary["regions"]["object"]["sfnr"] for summary in (steady, drifting)]
    assert sfnr[1] == approx(sfnr[0], rel=0.01)
    measures = stability(1 + 0.01 * np.sin(2 * np.pi * 0.1 * onsets_s))["fbirn"]
    peak = np.argmax(measures["spectrum_percent"])
    assert measures["spectrum_frequency"][peak] == approx(0.1, abs=1 / 240)
    assert measures["spectrum_percent"][peak] == approx(1, abs=0.1)


def test_a_triangular_readout_is_regridded(simulate, monkeypatch):
    for name, value in (("ramp_us", 84), ("flat_us", 0)):
        fixed = property(lambda _, value=value: value, lambda *_: None)
        monkeypatch.setattr(Encoding, name, fixed, raising=False)
    run = simulate(format="ismrmrd", snr=3000)
    image = rawsnr.reconstruct(run.path).maps["image"].reshape(run.signal.shape[:3])
    assert relative_error(image, np.linalg.norm(run.signal, axis=-1)) < 0.03


def test_caipirinha_keeps_the_protocols_factors(simulate, tmp_path):
    lattice = {"acceleration": 2, "partition_acceleration": 2, "caipi_shift": 1}
    run = simulate(three_d=True, slices=8, channels=12, reference_partitions=8, **lattice)
    fields, _ = exported(run.path, tmp_path)
    assert [fields[f"ParallelReductionFactor{key}Plane"] for key in ("In", "OutOf")] == [2, 2]


def test_an_echo_time_of_0_is_unknown(simulate, refusal, tmp_path):
    single, double = (simulate(format="ismrmrd", te_ms=te).path for te in ((35.0,), (15.0, 35.0)))
    for path in single, double:
        with editing.mrd(path) as groups:
            groups["dataset"].replace("<TE>35.0", "<TE>0")
    fields, warnings = exported(single, tmp_path)
    assert "EchoTime" not in fields and "--assume te" in warnings
    assert "--assume te" in refusal("bids", double, "--subject", 1, "--task", "a")


def test_one_series_of_several_is_a_run(simulate, refusal, tmp_path):
    def take_turns(heads):
        counters = heads["idx"]
        counters["repetition"], counters["set"] = np.divmod(counters["repetition"], 2)

    path = edited(simulate, take_turns, ["repetition"], volumes=6)
    assert "--series" in refusal("bids", path, "--subject", 1, "--task", "a")
    for series, label in (("set-1", "nulled"), ("set-2", "bold")):
        fields, _ = exported(path, tmp_path / "set", series=series, acquisition=label)
        assert fields["RepetitionTime"] == approx(4)
    names = sorted(path.name for path in (tmp_path / "set/sub-1").rglob("*.nii.gz"))
    assert names == [f"sub-1_task-a_acq-{label}_bold.nii.gz" for label in ("bold", "nulled")]
    assert bids_errors(tmp_path / "set") == []
