"""The g-factor of unregularised SENSE, from given maps and from ESPIRiT's."""

import numpy as np
import pytest
from pytest import approx

from rawsnr.recon.unfold.sense_g import MappedSlice, in_plane_g, multiband_g
from rawsnr.recon.unfold.slice_sensitivities import calibration_block, espirit_maps
from tests.recon.unfold.test_grappa import noise_of_air, real_kspace
from tests.support import centred_fft, complex_noise, textbook_g


def turning_maps(size, radians):
    """Two channels whose balance turns by `radians` along the phase axis, under random phases."""
    angle = radians * np.arange(size) / size * np.ones((3, 1))
    phase = np.exp(1j * np.random.default_rng(0).uniform(0, 7, (3, size, 1)))
    return np.stack([np.cos(angle), np.sin(angle)], -1) * phase


@pytest.mark.parametrize("size", [40, 41])
def test_two_voxels_at_an_angle_have_one_over_its_sine(size):
    in_object = np.ones((3, size), bool)
    in_object[:, :5] = False
    g = in_plane_g(MappedSlice(turning_maps(size, 1.0), in_object), 1, 2)
    assert np.isnan(g[:, :5]).all()
    assert g[:, 21:24] == approx(1)  # their aliases lie in air
    assert g[:, np.r_[5:19, 27:40]] == approx(1 / np.sin(0.5), rel=1e-4)


def test_more_aliases_than_channels_cannot_be_resolved():
    in_object = np.ones((3, 30), bool)
    in_object[0, :10] = False
    g = in_plane_g(MappedSlice(turning_maps(30, 2.0), in_object), 1, 3)
    assert np.isfinite(g[0, 10:]).all() and np.isinf(g[1:]).all()


@pytest.mark.parametrize("fov_shift", [1, 2, 3])
def test_bands_alias_as_their_shifted_images_overlap(fov_shift):
    maps = complex_noise(np.random.default_rng(1), (3, 4, 12, 6))
    maps /= np.linalg.norm(maps, axis=-1, keepdims=True)
    g = multiband_g([MappedSlice(band, np.ones((4, 12), bool)) for band in maps], fov_shift)
    shifts = np.arange(3) * 12 // fov_shift
    collapsed = [np.roll(band, shift, 1) for band, shift in zip(maps, shifts, strict=True)]
    for band, shift in enumerate(shifts):
        assert np.roll(g[band], shift, 1) == approx(textbook_g(collapsed)[..., band], rel=1e-5)


@pytest.mark.parametrize("name", ["phantom_16ch_with_noise.mat", "xa61_pulseq_16ch.dat"])
def test_real_scans_give_the_g_of_sigpys_maps(real_file, figure, long_only, name):
    long_only(True)
    sigpy_mri = pytest.importorskip("sigpy.mri")
    kspace = real_kspace(real_file, name)
    kspace = kspace @ np.linalg.inv(np.linalg.cholesky(noise_of_air(kspace))).T
    images = centred_fft(kspace, (0, 1), inverse=True)
    theirs = sigpy_mri.app.EspiritCalib(np.moveaxis(kspace, 2, 0), show_pbar=False).run()
    level = np.linalg.norm(images, axis=-1)
    in_object = level > 0.3 * np.percentile(level, 98)
    theirs = np.moveaxis(theirs, 0, 2) * in_object[..., None]
    ours = MappedSlice(espirit_maps(calibration_block(images), in_object.shape)[0], in_object)
    for axis in (0, 1):
        for factor in (2, 3, 4):
            shifts = np.round(np.arange(factor) * level.shape[axis] / factor).astype(int)
            expected = textbook_g([np.roll(theirs, -shift, axis) for shift in shifts])[..., 0]
            ratio = np.nanmedian(in_plane_g(ours, axis, factor)) / np.median(expected[in_object])
            assert figure("median to SigPy's", ratio) == approx(1, abs=0.05)
