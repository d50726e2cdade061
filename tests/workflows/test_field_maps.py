"""Scans of reversed polarity, and their ties to the runs of a BIDS dataset."""

import itertools
import json

import nibabel
import numpy as np
import pytest
from bids import BIDSLayout

import rawsnr
from tests import editing
from tests.support import bids_errors

REVERSED = {"fieldmap": True, "direction": "PA", "assume": {"phase_encoding": "j-"}}


def add(dataset, path, force=False, **options):
    result = rawsnr.export_bids(path, subject="01", **options)
    result.save(dataset, report=False, force=force)
    return result


def sidecars(dataset):
    paths = (dataset / "sub-01").rglob("*.json")
    return {path.stem.removeprefix("sub-01_"): json.loads(path.read_text()) for path in paths}


def polarities(fields, identifier):
    """Those of the images from which a pipeline estimates this field."""
    sources = [f for f in fields.values() if identifier in np.ravel(f.get("B0FieldIdentifier"))]
    return sorted(f["PhaseEncodingDirection"] for f in sources)


def test_runs_find_their_field_map_in_any_order_of_export(simulate, tmp_path):
    path = simulate(volumes=2, slices=2, te_ms=(15.0, 35.0)).path
    options = {"task": "a", "phase": True}, {"task": "b", "series": "echo-1"}, REVERSED
    results = [rawsnr.export_bids(path, subject="01", session="x", **given) for given in options]
    outcomes = []
    for number, order in enumerate(itertools.permutations(results)):
        for result in order:
            result.save(dataset := tmp_path / f"set-{number}", report=False)
        outcomes.append(sidecars(dataset))
    assert all(fields == outcomes[0] for fields in outcomes)
    assert "only the first is written" in " ".join(results[2].warnings)
    identifier = outcomes[0]["ses-x_dir-PA_epi"]["B0FieldIdentifier"]
    assert polarities(outcomes[0], identifier) == ["j", "j-"]
    assert bids_errors(dataset) == []
    layout = BIDSLayout(dataset)
    runs = layout.get(suffix="bold", extension=".nii.gz")
    assert len(runs) == 5
    for run in runs:
        assert run.get_metadata()["B0FieldSource"] == identifier
        assert layout.get_fieldmap(run.path)["epi"].endswith("ses-x_dir-PA_epi.nii.gz")


@pytest.mark.parametrize("step", [1, -1], ids=["run first", "field map first"])
def test_a_rotated_slice_is_turned_to_oppose_its_run(simulate, tmp_path, step):
    run, rotated = (simulate(format="ismrmrd", volumes=2, seed=seed).path for seed in (1, 2))
    with editing.mrd(rotated) as groups:
        for group, axis in itertools.product(groups.values(), ("read_dir", "phase_dir")):
            group.heads[axis] *= -1
    exports = (run, {"task": "a"}), (rotated, {"fieldmap": True, "direction": "PA"})
    for path, options in exports[::step]:
        assert add(tmp_path, path, **options).warnings == []
    fields = sidecars(tmp_path)
    assert polarities(fields, fields["task-a_bold"]["B0FieldSource"]) == ["j", "j-"]
    written = nibabel.load(tmp_path / "sub-01/fmap/sub-01_dir-PA_epi.nii.gz")
    plain = rawsnr.reconstruct(rotated)
    assert np.array_equal(written.get_fdata(), plain.maps["image"][::-1, ::-1])
    corner = plain.affines["image"] @ [23, 23, 0, 1]
    assert np.allclose([written.get_qform()[:, 3], written.get_sform()[:, 3]], corner, atol=1e-3)


def test_a_pair_needs_no_run_and_each_run_takes_the_latest(simulate, tmp_path):
    path = simulate(volumes=2).path
    for number in (1, 2, 3):
        add(tmp_path, path, task="a", run=number)
    mine = tmp_path / "sub-01/func/sub-01_task-a_run-2_bold.json"
    add(tmp_path, path, run=1, **REVERSED)
    assert "B0FieldIdentifier" in sidecars(tmp_path)["task-a_run-1_bold"]
    for number in (1, 3):
        add(tmp_path, path, run=number, fieldmap=True, direction="AP")
        add(tmp_path, path, run=number, force=True, **REVERSED)
    fields = sidecars(tmp_path)
    for run, field_map in ((1, 1), (2, 1), (3, 3)):
        bold = fields[f"task-a_run-{run}_bold"]
        assert bold["B0FieldSource"] == fields[f"dir-AP_run-{field_map}_epi"]["B0FieldIdentifier"]
        assert polarities(fields, bold["B0FieldSource"]) == ["j", "j-"]
    mine.write_text(text := json.dumps(fields["task-a_run-2_bold"] | {"B0FieldSource": "mine"}))
    add(tmp_path, path, run=2, **REVERSED)
    assert mine.read_text() == text


def test_a_field_map_of_the_same_polarity_corrects_nothing(simulate, tmp_path):
    path = simulate(volumes=2).path
    add(tmp_path, path, task="a")
    warnings = " ".join(add(tmp_path, path, fieldmap=True, direction="PA").warnings)
    assert "corrects no run" in warnings and "phase encoding runs AP" in warnings
    assert "B0FieldSource" not in sidecars(tmp_path)["task-a_bold"]


def test_what_cannot_be_a_field_map_is_refused(simulate, refusal):
    path, flags = simulate().path, ("--subject", 1, "--fieldmap", "--direction", "PA")
    assert "needs --task" in refusal("bids", path, *flags[:2])
    assert "needs --direction" in refusal("bids", path, *flags[:3])
    assert "not EPI" in refusal("bids", simulate(sequence="cartesian").path, *flags)
    with editing.twix(path) as scan:
        for line in scan.images:
            line.head["line"] = 23 - line.head["line"]
    assert "--assume phase_encoding" in refusal("bids", path, *flags)


@pytest.mark.parametrize("polarity", ["rotated", "descending"])
def test_run_and_field_map_are_distorted_as_their_sidecars_say(simulate, tmp_path, polarity):
    settings = {"volumes": 2, "frequency_hz": np.array([0, 100.0]), "snr": 3000, "object_size": 0.7}
    add(tmp_path, simulate(**settings).path, task="a")
    stated = {"phase_encoding": "j-"} if polarity == "descending" else None
    path = simulate(**settings, phase_polarity=polarity).path
    add(tmp_path, path, fieldmap=True, direction="PA", assume=stated)
    fields = sidecars(tmp_path)
    for folder, name, sign in (("func", "task-a_bold", 1), ("fmap", "dir-PA_epi", -1)):
        power = nibabel.load(tmp_path / f"sub-01/{folder}/sub-01_{name}.nii.gz").get_fdata() ** 2
        before, after = np.arange(24) @ power.sum(axis=(0, 2)) / power.sum(axis=(0, 1, 2))
        assert fields[name]["PhaseEncodingDirection"] == {1: "j", -1: "j-"}[sign]
        implied = sign * 100 * fields[name]["EffectiveEchoSpacing"] * 24
        assert after - before == pytest.approx(implied, rel=0.1)
