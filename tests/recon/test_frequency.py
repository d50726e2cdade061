"""Each volume's frequency offset is found, and can be taken out."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from tests import editing
from tests.support import rms

TIME = np.arange(40)
HERTZ = np.sin(2 * np.pi * 0.23 * TIME) + 3 * TIME / 40
SCAN = {"channels": 12, "matrix": (36, 36), "dwell_us": 7.0, "volumes": 40, "snr": 600}
SCAN |= {"frequency_hz": HERTZ, "noise_lines": 512, "subject": "brain", "phase_drift": 2.0}


@pytest.mark.parametrize(
    "settings",
    [
        {"navigator_pause_ms": 12.0},
        {"format": "ismrmrd", "vendor": "other", "shots": 2},
        {"acceleration": 2},
        {"multiband": 2, "slices": 4, "slice_mm": 20.0},
        {"three_d": True, "slices": 4, "volumes": 40},
    ],
    ids=lambda settings: "-".join(settings),
)
def test_breathing_and_drift(simulate, figure, settings):
    run = simulate(**SCAN | settings)
    plain, corrected = (rawsnr.measure_snr(run.path, correct_frequency=c) for c in (False, True))
    error = np.abs(plain.summary["runs"][0]["frequency_hz"] - HERTZ).max()
    assert figure("worst error in Hz", error) < 0.1
    inside = run.maps["labels"] > 0
    before, after = (
        rms(r.maps["snr0"][inside] / r.maps["tsnr"][inside]) for r in (plain, corrected)
    )
    assert before > 1.03 and figure("SNR0/tSNR", after) == approx(1, abs=0.02)


@pytest.mark.parametrize("lost", ["navigators", "time stamps"])
def test_with_less_to_go_on(simulate, lost):
    run = simulate(**SCAN, navigator_pause_ms=12.0)
    with editing.twix(run.path) as scan:
        for record in scan.records:
            record.head["ticks"] *= lost != "time stamps"
        scan.records = [
            r
            for r in scan.records
            if lost != "navigators" or not r.head["flags"] & editing.NAVIGATOR
        ]
    assert rawsnr.measure_snr(run.path).summary["runs"][0]["frequency_hz"] == approx(HERTZ, abs=0.1)
