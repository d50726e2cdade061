"""Sound scans raise no warning about their header, their noise or their volumes."""

import numpy as np
import pytest

import rawsnr
from tests.support import ALL_FORMATS

# Remarks on a sound scan that are true of it.
TRUE_OF_IT = ("noise samples", "tSNR from", "too few for tSNR", "shows motion", "channels are few")


def sound_settings(seed):
    random = np.random.default_rng([seed, 21])
    volumes, channels = int(random.choice([1, 2, 12, 30])), int(random.choice([1, 2, 4, 8, 20, 32]))
    settings = {
        "format": ALL_FORMATS[seed % len(ALL_FORMATS)],
        "sequence": random.choice(["epi", "cartesian"]),
        "subject": random.choice(["phantom", "brain"]),
        "matrix": tuple(random.integers(20, 41, 2).tolist()),
        "slices": int(random.integers(1, 4)),
        "snr": float(10 ** random.uniform(1, 3)),
        "partial_fourier": random.choice([1, 1, 0.75]),
        "acceleration": int(random.choice([1, 1, 2])) if channels > 2 else 1,
        "reference_lines": 12,
        "noise": random.choice(["prescan", "inline"]),
        "noise_lines": int(random.choice([8, 64])),
        "phase_drift": random.uniform(0, 3),
        "signal_drift": random.uniform(-0.03, 0.03),
        "instability": random.uniform(0, 0.003),
        "object_size": random.choice([1, 1.17]),
        "centre_mm": (random.uniform(-20, 20), 0.0, 0.0),
    }
    if "ismrmrd" in settings["format"]:
        settings["vendor"] = random.choice(["siemens", "other"])
    if settings["subject"] == "brain":
        settings |= {"signal_noise": (0.005, 0.012, 0.02), "alpha": (0.2, 1.3, 2.5)}
        settings |= {"gain_noise": 0.002, "phase_noise": 0.02}
        settings["motion"] = np.cumsum(random.normal(0, 0.15, (volumes, 6)), axis=0)
    return settings | {"volumes": volumes, "channels": channels, "seed": seed, "coil_seed": seed}


@pytest.mark.parametrize("part", range(2))
def test_sound_scans(part, draws, simulate):
    alarms = []
    for seed in draws(part, 2, 12, 200):
        path = simulate(**sound_settings(seed)).path
        result = rawsnr.measure_snr(path)
        alarms += [(seed, w) for w in result.warnings if not any(t in w for t in TRUE_OF_IT)]
        notes = result.summary["runs"][0]["assumptions"]
        alarms += [(seed, note) for note in notes if note["confirmed"] is False]
        path.unlink()
    assert not alarms, "\n".join(map(str, alarms))


@pytest.mark.parametrize("name", ["ve11_gre.dat", "ve11_gre_2rep.dat", "ve11_epi.dat"])
def test_sound_real_scans(real_file, name):
    assert rawsnr.reconstruct(real_file(name)).warnings == []
