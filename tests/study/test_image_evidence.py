"""Image runs, masks and objects that are not what they seem, and sound ones that are."""

import numpy as np
import pytest
from pytest import approx
from scipy import ndimage

import rawsnr
from rawsnr.stats.regions import find_object
from rawsnr.study.image_runs import open_image_run
from rawsnr.warning import WarningLog
from tests.support import write_nifti

X, Y, _ = np.meshgrid(np.linspace(-1, 1, 36), np.linspace(-1, 1, 44), range(3), indexing="ij")
RADIUS = np.hypot(X / 0.7, Y / 0.75)
INSIDE = RADIUS < 1
HEAD = INSIDE * (1 + 0.3 * X + 0.2 * RADIUS**2)
AFFINE = np.array([[-4.0, 0, 0, 70], [0, 4, 0, -90], [0, 0, 5, 12], [0, 0, 0, 1]])
T = 42


def magnitude(signal, channels=4, seed=0):
    """The root sum of squares, in units of the noise SD."""
    return np.sqrt(np.random.default_rng(seed).noncentral_chisquare(2 * channels, signal**2))


RUN = magnitude(200 * HEAD[..., None] * np.ones(T))
NOISE = np.random.default_rng(1).standard_normal((2, *RUN.shape))
PHASE = np.angle((50 * HEAD * np.exp(5j * X + 3j * Y))[..., None] + NOISE[0] + 1j * NOISE[1])
DRIFTING = RUN * np.linspace(1.03, 0.97, T) * INSIDE[..., None]


@pytest.fixture
def stability(tmp_path):
    def run(values=RUN, mask=INSIDE, mask_affine=AFFINE):
        path = write_nifti(tmp_path / "run.nii", values, AFFINE)
        masks = write_nifti(tmp_path / "m.nii", mask, mask_affine)
        return rawsnr.measure_stability(path, masks=masks)

    return run


def said(result):
    return " ".join(each for each in result.warnings if "fBIRN" not in each)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (PHASE, "phase images"),
        (((PHASE + np.pi) * 651).astype(np.uint16), "phase images"),
        ((PHASE + np.pi) * INSIDE[..., None], "phase images"),
        (RUN * np.cos(PHASE), "much of it is negative"),
        (RUN - RUN.mean(-1, keepdims=True), "demeaning"),
        (DRIFTING - DRIFTING.mean(-1, keepdims=True), "demeaning"),
        (RUN * np.resize([1, 0.8, 0.64], T), "3 echoes"),
        (RUN * np.resize(0.9 ** np.arange(6), T), "6 echoes"),
    ],
    ids=range(8),
)
def test_what_is_no_magnitude_series_is_named(stability, values, cause):
    with pytest.raises(rawsnr.RawSnrError, match=cause):
        stability(values)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.minimum(RUN, 270), "ceiling of 270"),
        (np.minimum(RUN * 120, 32767).astype(np.int16), "ceiling of 32767"),
        (RUN - RUN.mean(-1, keepdims=True) + 1000, "has the mean 1000"),
    ],
    ids=range(3),
)
def test_what_biases_sfnr_is_said(stability, values, cause):
    assert cause in said(stability(values))


@pytest.mark.parametrize("scale", [125, 210])
def test_wrapped_values_are_restored(stability, scale):
    result = stability((RUN * scale).astype(np.uint16).view(np.int16))
    assert "wrapped" in said(result)
    assert result.maps["mean"] == approx((RUN * scale).astype(np.uint16).mean(-1), rel=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_sound_runs_pass_in_silence(tmp_path, seed):
    generator, time = np.random.default_rng(seed), np.arange(T)
    gain = 1 + 0.03 * time / T + 0.01 * np.cos(np.pi * time) + 0.03 * (time // 6 % 2)
    if seed % 2:  # volumes that do not belong are another check's business
        gain[:3], gain[-3:] = ((1.5, 1.2, 1.1) if seed % 4 == 1 else 0), 0
    signal = generator.choice([10, 100, 1000]) * HEAD[..., None] * gain
    values = magnitude(signal, generator.choice([1, 8, 32]), seed)
    values = values * INSIDE[..., None] if seed % 3 == 0 else values
    stored = (values * 32000 / values.max()).astype(np.int16) if seed < 6 else values * 1e-6
    warnings = WarningLog()
    image = open_image_run(write_nifti(tmp_path / "run.nii", stored), warnings)
    assert warnings.texts == [] and False not in [each.confirmed for each in image.assumptions]


def test_a_spike_fills_the_slice_and_motion_does_not(stability):
    signal = (200 * HEAD[..., None] * np.ones(T)).astype(complex)
    signal += 0.04 * np.roll(signal, 22, 1)
    signal[..., 9] = np.roll(signal[..., 9], 1, 0)  # the head and its ghost
    signal[10:13, :, 0, 20] += 25  # an eye's streak
    signal[:, :, 2, 31] += 4 * np.exp(20j * X + 31j * Y)[..., 0]
    assert stability(magnitude(np.abs(signal))).summary["fbirn"]["spiking_volumes"] == [31]


SOFT = ndimage.gaussian_filter(1.0 * INSIDE, (2, 2, 0))


@pytest.mark.parametrize(
    ("mask", "affine", "expected"),
    [
        (INSIDE, np.eye(4), INSIDE.sum()),
        (INSIDE, np.diag([4, 4, 5, 1]), INSIDE.sum()),
        (100 * SOFT, AFFINE, np.sum(SOFT >= 0.3)),
        (np.round(100 * SOFT).astype(np.uint8), AFFINE, np.sum(SOFT >= 0.295)),
        (np.round(255 * SOFT).astype(np.uint8), AFFINE, np.sum(255 * SOFT >= 76.5)),
        (RADIUS < 1.4, AFFINE, np.sum(RADIUS < 1.4)),
        (RADIUS > 1.6, AFFINE, np.sum(RADIUS > 1.6)),
    ],
    ids=["identity", "sizes only", "percent", "whole percent", "bytes", "generous", "air"],
)
def test_masks_whose_meaning_is_clear(stability, mask, affine, expected):
    result = stability(mask=mask, mask_affine=affine)
    assert result.summary["regions"]["m"]["voxels"] == expected and not said(result)


def test_many_labels_are_no_intensities(stability):
    blocks = np.random.default_rng(0).permutation(396).reshape(12, 11, 3) % 255 + 1
    atlas = (blocks.repeat(3, 0).repeat(4, 1) * INSIDE).astype(np.uint8)
    assert len(stability(mask=atlas).summary["regions"]) == len(np.unique(atlas)) - 1
    for top in (60, 255, 5000):
        image = np.round(RUN[..., 0] * INSIDE * top / RUN[..., 0].max()).astype(np.int16)
        with pytest.raises(rawsnr.RawSnrError, match="intensities"):
            stability(mask=image)


def test_a_mask_from_another_space(stability, simulate):
    shifted = AFFINE.copy()
    shifted[0, 3] += 60
    assert "little overlap" in said(stability(mask_affine=shifted))
    run = simulate(matrix=(32, 32))
    inside = np.abs(run.signal).sum(-1) > 0.2 * np.abs(run.signal).sum(-1).max()
    assert "overlap" not in said(rawsnr.measure_snr(run.path, masks=inside))
    assert "overlap" in said(rawsnr.measure_snr(run.path, masks=np.roll(inside, (16, 16), (0, 1))))


@pytest.mark.parametrize(
    ("profile", "snr", "channels", "ghost"),
    [
        (np.where(RADIUS > 0.88, 7, 1), 40, 8, 0),
        (np.where(RADIUS > 0.88, 5, 1), 300, 1, 0.05),
        (np.exp(1.5 * X), 100, 8, 0),
        (np.exp(1.3 * Y), 300, 8, 0.03),
        (1, 10, 1, 0),
        (1, 10, 32, 0.05),
        (1, 500, 8, 0.15),
    ],
    ids=range(7),
)
def test_the_object_is_whole_and_holds_no_air(profile, snr, channels, ghost):
    signal = snr * INSIDE * profile
    found = find_object(magnitude(np.hypot(signal, ghost * np.roll(signal, 22, 1)), channels))
    assert np.sum(found != INSIDE) < 0.02 * INSIDE.sum()


def test_an_object_that_fills_the_view_has_no_air():
    for profile in (1 + 0 * X, 1 + 0.4 * X, 1.5 - 0.2 * RADIUS**2):
        assert find_object(magnitude(100 * profile)).all()
