"""Phase, and the hand-over to pipelines."""

import gzip
import json
import shutil
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
from pytest import approx
from scipy import ndimage
from scipy.optimize import minimize_scalar

import rawsnr
from rawsnr.cli import main
from rawsnr.combine import Weights
from rawsnr.simulate.scene import Scene
from tests import editing
from tests.support import bids_errors, relative_error, write_nifti

MULTIBAND = {"channels": 10, "slices": 6, "slice_mm": 15.0, "multiband": 2, "tr_s": 1.2}
BLOCKS = np.arange(24) // 4 % 2


def export(source, dataset, task="rest", **options):
    result = rawsnr.export_bids(source, subject="01", task=task, **options)
    result.save(dataset, report=False)
    stem = next(name for name in result.summary["bids"] if name.endswith("bold.json"))
    image = nibabel.load(dataset / stem.replace(".json", ".nii.gz"))
    return image, json.loads((dataset / stem).read_text()), result


def test_a_dataset_is_valid_and_pipelines_read_it(simulate, cli, tmp_path):
    from bids import BIDSLayout
    from nilearn.glm.first_level import FirstLevelModel
    from pandas import DataFrame

    dataset = tmp_path / "dataset"
    active = simulate(volumes=24, slices=3, activation=0.05 * BLOCKS, marker_mm=(15.0, 20.0, 0.0))
    echoes = simulate(volumes=3, te_ms=(15.0, 35.0), format="ismrmrd", acceleration=2, channels=8)
    bands = simulate("Doe_Jane.dat", **MULTIBAND, volumes=8, no_rf_volumes=2)
    for run, task, *flags in (
        (active, "tap", "--no-report"),
        (echoes, "echoes", "--phase", "--run", 2, "--no-report"),
        (bands, "rest", "--phase"),
    ):
        assert (
            cli("bids", run.path, "--subject", "sub-01", "--task", task, "-o", dataset, *flags)[0]
            == 0
        )
    assert bids_errors(dataset) == []
    assert not any(
        b"Doe_Jane" in each.read_bytes() for each in dataset.rglob("*") if each.is_file()
    )

    layout = BIDSLayout(dataset)
    (late,) = layout.get(task="echoes", run=2, echo=2, part="phase", extension=".nii.gz")
    assert (
        late.get_metadata().items()
        >= {"EchoTime": 0.035, "Units": "rad", "ParallelReductionFactorInPlane": 2}.items()
    )
    found = {
        each.entities["suffix"]: each
        for each in layout.get(task="rest", part="mag", extension=".nii.gz")
    }
    fields = found["bold"].get_metadata()
    assert fields["SliceTiming"] == approx([0.4, 0, 0.8] * 2, abs=0.005)
    assert (fields["MultibandAccelerationFactor"], fields["RepetitionTime"]) == (2, 1.2)
    shapes = {suffix: each.get_image().shape[3:] for suffix, each in found.items()}
    assert shapes == {"bold": (6,), "noRF": (2,), "sbref": ()}

    (bold,) = layout.get(task="tap", extension=".nii.gz")
    inside = nibabel.Nifti1Image((active.maps["labels"] > 0).astype("u1"), bold.get_image().affine)
    model = FirstLevelModel(mask_img=inside, noise_model="ols")
    model.fit(bold.path, design_matrices=DataFrame({"tap": BLOCKS, "constant": 1}))
    scores = model.compute_contrast("tap").get_fdata()
    patch = np.stack([Scene(active.settings).patch(z) for z in range(3)], axis=-1)
    assert patch.sum() >= 25 and np.array_equal(scores > 4.5, patch)


def test_the_real_epi_file(real_file, tmp_path):
    image, fields, _ = export(real_file("ve11_epi.dat"), tmp_path)
    assert bids_errors(tmp_path) == []
    # The protocol states 22.321 Hz per voxel along the phase axis, which rawsnr does not read.
    assert fields["EffectiveEchoSpacing"] == approx(1 / 22.321 / 80, rel=0.01)
    assert fields["PhaseEncodingDirection"] == "j" and image.affine[1, 1] < 0  # A to P
    assert fields["MagneticFieldStrength"] == 3  # the protocol has 2.89


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"acceleration": 2, "channels": 12, "phase_oversampling": 0.25},
        {"shots": 2, "format": "ismrmrd", "vendor": "other", "orientation": "oblique"},
    ],
    ids=str,
)
def test_a_field_offset_moves_the_image_as_the_sidecar_says(simulate, figure, tmp_path, settings):
    hertz = np.array([0, 40.0])
    run = simulate(**settings, volumes=2, frequency_hz=hertz, snr=3000, matrix=(32, 40))
    image, fields, _ = export(run.path, tmp_path / "dataset")
    before, after = np.fft.fft(np.moveaxis(image.get_fdata(), 3, 0), axis=2)
    turns = -2j * np.pi * np.fft.fftfreq(40)[:, None]
    moved = minimize_scalar(lambda s: np.linalg.norm(before * np.exp(turns * s) - after), (-1, 1)).x
    direction = {"j": 1, "j-": -1}[fields["PhaseEncodingDirection"]]
    implied = direction * hertz[1] * fields["TotalReadoutTime"] * 40 / 39
    assert figure("shift over implied", moved / implied) == approx(1, abs=0.05)  # it also ghosts
    given = run.settings
    spacing = Scene(given).encoding.echo_spacing_us / given.acceleration / given.shots / 1e6
    assert fields["EffectiveEchoSpacing"] == approx(spacing * given.encoded_lines / 40, rel=0.01)


def test_the_command_says_where_its_report_is(simulate, capsys, tmp_path):
    run = str(simulate(volumes=3).path)
    assert main(["bids", run, "--subject", "1", "--task", "a", "-o", str(tmp_path / "set")]) == 0
    assert Path(capsys.readouterr().out.split("Report: ")[1].strip()).is_file()


def test_what_is_not_proven_is_left_out(simulate, tmp_path):
    path = simulate(volumes=3, slices=2).path
    with editing.twix(path) as scan:
        for line in scan.images:
            line.head["line"] = 23 - line.head["line"]
    _, fields, result = export(path, tmp_path / "dataset")
    assert "PhaseEncodingDirection" not in fields and "EffectiveEchoSpacing" in fields
    assert "does not prove PhaseEncodingDirection" in " ".join(result.warnings)


def test_only_force_replaces_a_run_and_nothing_else(simulate, cli, refusal, tmp_path):
    path, dataset = simulate(volumes=2).path, tmp_path / "dataset"
    command = "bids", path, "--subject", 1, "--task", "a", "--no-report", "-o", dataset
    assert not cli(*command, "--run", "01", "--phase").status + cli(*command, "--run", 11).status
    (dataset / "dataset_description.json").write_text("mine")
    (dataset / "sub-1/func/sub-1_task-a_run-01_events.tsv").write_text("mine")
    before = {each: each.read_bytes() for each in dataset.rglob("*.*")}
    assert "--force" in cli(*command, "--run", 1).err
    assert not cli(*command, "--run", "01", "--force").status
    assert not list(dataset.rglob("*part-*"))
    others = [each for each in before if "run-11" in str(each) or before[each] == b"mine"]
    assert len(others) > 4 and all(each.read_bytes() == before[each] for each in others)
    assert "letters and digits" in refusal("bids", path, "--subject", "../x", "--task", "a")


@pytest.mark.parametrize("settings", [{"noise": "none"}, MULTIBAND | {"no_rf_volumes": 2}], ids=str)
def test_the_phase_follows_a_frequency_step(simulate, figure, settings):
    hertz = np.array([1.0, 1, 1, 4, 4, 4, 0, 0])
    run = simulate(**settings, volumes=8, te_ms=(15.0, 35.0), frequency_hz=hertz, snr=400)
    maps, inside = rawsnr.reconstruct(run.path, phase=True).maps, run.maps["labels"] > 0
    early, late = (np.exp(1j * maps[f"phase_echo-{n}"][inside]) for n in (1, 2))
    turns = [late[:, 3] / late[:, 0], late[:, 3] / early[:, 3], early[:, 3] / early[:, 0]]
    found = np.angle(np.mean(turns, axis=1)) / (
        2 * np.pi * np.array([3 * 0.035, 4 * 0.02, 3 * 0.015])
    )
    assert figure("worst phase error", np.abs(np.abs(found) - 1).max()) < 0.05
    truth = np.linalg.norm(run.signal, axis=-1)[inside]
    assert relative_error(maps["image_echo-1"][inside][:, 0], truth) < 0.03
    assert np.abs(maps["phase_echo-2"]).max() <= np.float32(np.pi)


def test_the_real_32_channel_phase_has_no_singularity(real_file):
    path = real_file("ve11_pulseq_32ch.dat")
    maps = rawsnr.reconstruct(path, phase=True, channel_images=True).maps
    inside = ndimage.binary_erosion(maps["image"][..., 0] > 0.2 * np.percentile(maps["image"], 98))

    def singularities(phase):
        corners = np.exp(
            1j * np.array([phase[:-1, :-1], phase[1:, :-1], phase[1:, 1:], phase[:-1, 1:]])
        )
        winding = np.angle(corners / np.roll(corners, 1, axis=0)).sum(axis=0)
        return np.sum(np.abs(winding[inside[1:, 1:]]) > np.pi)

    assert singularities(maps["phase"][..., 0]) == 0
    assert singularities(np.angle(maps["channel_images"][:, :, 0, 0, 0])) > 0


def test_sense_has_a_phase(simulate):
    run = simulate(channels=8, acceleration=2, volumes=2, frequency_hz=np.array([0, 2.0]))
    phase = rawsnr.reconstruct(run.path, phase=True, unfold="sense").maps["phase"]
    step = np.median(np.diff(phase[run.maps["labels"] > 0]))
    assert abs(step) == approx(2 * np.pi * 2 * 0.03, rel=0.05)


def test_a_no_rf_file_takes_the_runs_own_kernel(simulate):
    run, dark = (simulate(channels=8, acceleration=2, flip_angle=a, seed=a) for a in (90, 0))
    own, given = (
        rawsnr.reconstruct(run.path).summary["runs"][0]["unfolding"],
        rawsnr.reconstruct(dark.path, calibration=run.path).summary["runs"][0]["unfolding"],
    )
    assert own == given


def test_combines_without_a_phase_are_refused(simulate, refusal):
    path = simulate(volumes=12).path
    assert "has no phase" in refusal("recon", path, "--phase", "--combine", "starc")
    assert "raw images" in refusal("bids", path, "--subject", 1, "--task", "a", "--realign")
    assert "magnitudes only" in refusal("recon", path, "--phase", "--realign")


def files_that_hold(dataset, word):
    def content(path):
        data = path.read_bytes()
        return data + (gzip.decompress(data) if path.suffix == ".gz" else b"")

    return [p.name for p in dataset.rglob("*") if p.is_file() and word.encode() in content(p)]


@pytest.fixture
def named_files(simulate, tmp_path, monkeypatch):
    """A folder with every kind of input, each named after a person and each giving a warning."""
    folder = tmp_path / "Smith"
    folder.mkdir()
    monkeypatch.chdir(tmp_path)
    run = simulate(volumes=12, channels=8, acceleration=2)
    (folder / "Smith.dat").write_bytes(run.path.read_bytes()[:-3000])
    shutil.copy(run.path, folder / "Smith_whole.dat")
    rawsnr.estimate_noise(simulate("Smith.dat", channels=8, noise_lines=8).path).save(
        folder, report=False
    )
    np.savetxt(folder / "Smith.txt", np.diag([1e-6] + [1.0] * 7))
    write_nifti(folder / "Smith_mask.nii", run.maps["labels"] == 0, run.affine)
    Weights(np.ones(8)).save(folder / "Smith_weights.npz")
    (folder / "Smith.csv").write_text("".join(f"{'ab'[n % 2]},{n % 5}\n" for n in range(12)))
    return folder


@pytest.mark.parametrize(
    "arguments",
    [
        "./Smith/Smith.dat --noise Smith//Smith.dat --calibration ./Smith/Smith.dat",
        "Smith//Smith_whole.dat --noise ./Smith/noise.npz --confounds ./Smith/Smith.csv "
        "--mask Smith/./Smith_mask.nii --combine ./Smith/Smith_weights.npz",
        "Smith/../Smith/Smith.dat --noise ./Smith/Smith.txt --noise-dwell 5",
    ],
    ids=["raw", "stored", "matrix"],
)
def test_no_file_name_reaches_the_dataset(named_files, cli, tmp_path, arguments):
    status, _, err = cli("bids", *arguments.split(), "--subject", 1, "--task", "a", "-o", "set")
    assert status == 0 and "[noise file]" in err, err
    assert files_that_hold(tmp_path / "set", "Smith") == []
    assert {"summary.json", "report.html"} <= set(files_that_hold(tmp_path / "set", "[noise file]"))


def test_objects_lose_their_names_and_errors_keep_them(named_files, simulate, refusal, tmp_path):
    scan, noise = rawsnr.open_scan("./Smith/Smith.dat"), rawsnr.estimate_noise("Smith/Smith.dat")
    masks = {"air": "Smith/Smith_mask.nii"}
    result = export(scan, tmp_path / "set", noise=noise, masks=masks)[2]
    assert files_that_hold(tmp_path / "set", "Smith") == []
    assert list(result.summary["regions"]) == ["air"]
    assert scan.warnings[0].replace("Smith/Smith.dat", "sub-01_task-rest") in result.warnings
    shutil.copy(simulate(channels=3).path, "Smith/other.dat")
    labels = "--subject", 1, "--task", "a"
    message = refusal("bids", "Smith/Smith.dat", "--noise", "Smith/other.dat", *labels)
    assert "Smith/other.dat" in message and "but Smith/Smith.dat has 8" in message


def test_a_real_sequence_and_ghost_reference_lose_their_names(real_file, tmp_path):
    for name in ("epi96.dat", "epi96.seq", "epi96_nope.dat", "epi96_nope.seq"):
        shutil.copy(real_file(f"pulseq/{name}"), tmp_path / f"Smith_{name}")
    scan, reference = (
        rawsnr.open_scan(tmp_path / "Smith_epi96.dat"),
        tmp_path / "Smith_epi96_nope.dat",
    )
    # Its single volume proves no TR, which BIDS requires.
    scan = replace(scan, header=replace(scan.header, tr_ms=2000.0, tr_is_volume=True))
    for number, seq in enumerate((None, list(tmp_path.glob("*.seq")))):
        options = {"run": number, "ghost_reference": reference, "seq": seq}
        rawsnr.export_bids(scan, subject="1", task="a", **options).save(tmp_path / "set")
    assert files_that_hold(tmp_path / "set", "Smith") == []
    assert files_that_hold(tmp_path / "set", "[ghost reference file]").count("summary.json") == 2
