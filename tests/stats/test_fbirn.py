"""Each fBIRN measure on a series whose answer is known in closed form."""

import numpy as np
import pytest
from pytest import approx
from scipy import ndimage

import rawsnr
from tests.support import write_nifti

SIGNAL, SD, T = 1000.0, 5.0, 400


@pytest.fixture
def measure(tmp_path):
    def run(gain=1.0, noise=None, add=0.0, tr_s=2.0, shape=(64, 64, 1)):
        phantom = np.zeros((*shape, 1))
        phantom[18:46, 18:46] = SIGNAL
        if noise is None:
            noise = SD * np.random.default_rng(0).standard_normal((*shape, T))
        path = write_nifti(tmp_path / "run.nii", phantom * gain + noise + add, tr_s=tr_s)
        result = rawsnr.measure_stability(path)
        return result.summary["fbirn"] | {"warnings": " ".join(result.warnings)}

    return run


def test_white_noise(measure, figure):
    found = measure()
    assert found["signal"] == approx(SIGNAL, rel=1e-4)
    assert found["sfnr"] == approx(SIGNAL / SD, rel=0.008)
    assert found["snr"] == approx(SIGNAL / SD, rel=3 / np.sqrt(2 * 21**2))
    assert found["percent_fluctuation"] == approx(100 * SD / SIGNAL / 21, rel=3 / np.sqrt(2 * T))
    assert figure("RDC", found["rdc"]) == approx(21, rel=3 / np.sqrt(T))
    assert found["weisskoff_cv"] == approx(SD / SIGNAL / np.arange(1, 22), rel=4 / np.sqrt(2 * T))
    assert found["spiking_volumes"] == []
    assert found["warnings"] == ""


def test_drift(measure):
    found = measure(1 + 0.03 * np.linspace(-0.5, 0.5, T))
    assert found["drift_fit"] == approx(3, abs=0.02)
    assert found["drift"] == approx(3, abs=0.1)


def test_a_periodic_gain_shows_in_fluctuation_rdc_and_spectrum(measure):
    found = measure(1 + 0.002 * np.cos(2 * np.pi * 0.1 * 2.0 * np.arange(T)))
    shared, thermal = 0.002**2 / 2, (SD / SIGNAL) ** 2
    assert found["percent_fluctuation"] == approx(100 * np.sqrt(shared + thermal / 441), rel=0.03)
    assert found["rdc"] == approx(np.sqrt((shared + thermal) / (shared + thermal / 441)), rel=0.11)
    peak = np.argmax(found["spectrum_percent"])
    assert found["spectrum_frequency"][peak] == approx(0.1)
    assert found["spectrum_percent"][peak] == approx(0.2, rel=0.03)


def test_a_known_smoothing_is_recovered(measure, figure):
    fwhm_mm, white = (
        np.array([6, 9, 7.5]),
        np.random.default_rng(1).standard_normal((64, 64, 12, 40)),
    )
    noise = SD * ndimage.gaussian_filter(white, [*fwhm_mm / 3 / 2.3548, 0], mode="wrap")
    found = measure(noise=noise, shape=(64, 64, 12))["fwhm_mm"]
    assert figure("worst error", np.abs(found / fwhm_mm - 1).max()) < 0.02


def test_a_ghost(measure):
    ghost = np.zeros((64, 64, 1, 1))
    ghost[18:46, :14] = ghost[18:46, 50:] = 0.04 * SIGNAL
    assert measure(add=ghost)["ghost_ratio"] == approx(0.04, rel=0.01)


def test_a_spike_is_found_and_a_missing_tr_is_said(measure):
    spike = np.zeros((64, 64, 1, T))
    spike[..., 123] = SD * np.cos(np.arange(64))[:, None, None]
    found = measure(add=spike, tr_s=None)
    assert found["spiking_volumes"] == [123]
    assert found["spectrum_unit"] == "cycles per volume"
    assert "states no TR" in found["warnings"]
