"""What `Scan.from_arrays` is told about a scan reaches its results."""

import json

import nibabel
import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import rawsnr
from tests.support import complex_noise, relative_error


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("depth", ["slice", "partition"])
def test_name_affine_and_times_are_saved(tmp_path, depth, seed):
    generator = np.random.default_rng(seed)
    affine = np.eye(4)
    turn = Rotation.from_rotvec(generator.normal(size=3)).as_matrix()
    affine[:3] = np.c_[turn * [2, 3, (-1) ** seed * 4], generator.uniform(-90, 90, 3)]
    scan = rawsnr.Scan.from_arrays(
        complex_noise(generator, (2, 3 + seed, 2, 9, 16)),
        axes=f"volume {depth} channel phase read",
        readout_oversampling=2,
        name="rat 7",
        affine=affine,
        tr_s=1.5,
        te_ms=12,
        channel_labels=np.array(["A", "P"]),
    )
    rawsnr.reconstruct(scan).save(tmp_path / "out", report=False)
    image = nibabel.load(tmp_path / "out/image.nii.gz")
    assert image.affine == approx(affine, abs=1e-4) and image.header.get_zooms()[3] == 1.5
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["inputs"] == ["rat 7"] and '"te_ms": 12' in json.dumps(summary)
    assert scan.channel_labels == ("A", "P")


@pytest.mark.parametrize("kind", ["one way", "retraced", "two rows"])
def test_a_measured_trajectory_gives_the_image_and_its_snr(kind):
    generator, x = np.random.default_rng(0), np.arange(32) - 16
    truth = 400 * np.exp(-(((x[:, None] - 3) / 6) ** 4) - ((x + 2) / 7) ** 4)
    k = -16.4 * np.cos(np.pi * (np.arange(64) + 0.8) / 65)
    paths = np.array([k, k[::-1] + 0.3 * (kind == "two rows")])
    backward = np.arange(32) % 2 * (kind != "one way")
    hybrid = truth @ np.exp(-2j * np.pi * np.outer(x, x) / 32) / np.sqrt(32 * 64)
    waves = np.exp(-2j * np.pi * paths[backward][..., None] * x / 32)
    kspace = np.einsum("lsx,xl->ls", waves, hybrid)
    scan = rawsnr.Scan.from_arrays(
        kspace + complex_noise(generator, (60, 32, 64)),
        axes="volume phase read",
        noise=complex_noise(generator, (400, 64)),
        readout_oversampling=2,
        reversed_lines=backward,
        readout_trajectory=paths if kind == "two rows" else k,
    )
    maps = rawsnr.measure_snr(scan).maps
    bright = truth > 100
    assert relative_error(maps["mean"][..., 0][bright], truth[bright]) < 0.005
    # An SD from 60 volumes is 1.3% low; 150 voxels know it to 0.8%.
    assert np.mean((maps["tsnr"] / maps["snr0"].clip(1))[bright]) == approx(1.013, abs=0.03)


RAMP = np.linspace(-8, 7, 16)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"name": ""}, "name must be"),
        ({"te_ms": -1}, "te_ms"),
        ({"te_ms": [10, 20]}, "one time"),
        ({"tr_s": np.nan}, "tr_s"),
        ({"affine": np.eye(3)}, "4×4"),
        ({"affine": np.diag([2e-3, 2e-3, 2e-3, 1])}, "in mm"),
        ({"affine": np.eye(4) + 0.2 * np.eye(4, k=1)}, "sheared"),
        ({"affine": np.eye(4), "voxel_mm": (2, 2, 2)}, "Leave out voxel_mm"),
        ({"readout_trajectory": RAMP[1:]}, "each of the 16 samples"),
        ({"readout_trajectory": RAMP / 16}, "cycles per field of view"),
        ({"readout_trajectory": RAMP + 8}, "0 at the echo"),
        ({"readout_trajectory": np.abs(RAMP)}, "one way"),
        ({"readout_trajectory": [RAMP, RAMP]}, "the other way"),
        ({"readout_trajectory": 8 * np.sin(RAMP / 5)}, "fold the image"),
        ({"readout_trajectory": RAMP, "ramp_us": (1, 14, 1, 0)}, "not both"),
    ],
)
def test_what_cannot_be_is_refused(options, cause):
    with pytest.raises(rawsnr.RawSnrError, match=cause):
        rawsnr.Scan.from_arrays(np.ones((8, 16), complex), **options)
