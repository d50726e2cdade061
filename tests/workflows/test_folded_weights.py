"""Weights that are fitted to an accelerated run must not fold it again."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.workflows import slice_statistics
from tests.support import relative_error, rms

ARRAY = {"channels": 16, "volumes": 60, "noise_lines": 256, "slice_mm": 25.0}
SCANS = {
    "R = 2": {"acceleration": 2},
    "3 bands": {"multiband": 3, "slices": 3, "channels": 24},
    "2 bands, R = 2": {"multiband": 2, "slices": 2, "acceleration": 2, "channels": 32},
    "3D": {"three_d": True, "slices": 8, "slice_mm": 12.0, "partition_acceleration": 2},
    "moving lattice": {"acceleration": 2, "reference": "interleaved", "sequence": "cartesian"},
    "oversampled": {"acceleration": 3, "phase_oversampling": 0.25, "matrix": (24, 32)},
}
LONG = list(SCANS)[2:]


@pytest.mark.parametrize("gain_noise", [0.05, 0])
@pytest.mark.parametrize("scan", SCANS)
def test_tsnr_optimal_keeps_a_scan_unfolded(simulate, figure, long_only, scan, gain_noise):
    long_only(scan in LONG)
    run = simulate(**ARRAY | SCANS[scan], gain_noise=gain_noise, signal_noise=0.002)
    inside, methods = run.maps["labels"] > 0, ["optimal", "tsnr-optimal"]
    maps = rawsnr.compare_weights(run.path, methods=methods, masks=inside).maps
    before, after = (maps[f"tsnr_held_out_{name}"][inside].mean() for name in methods)
    if not gain_noise:
        assert figure("without nuisance", after / before) > 0.98
        return
    assert figure("with nuisance", after / before) > 1.5
    optimal, fitted = (rawsnr.measure_snr(run.path, combine=name).maps for name in methods)
    assert figure("mean image", relative_error(fitted["mean"], optimal["mean"])) < 0.03
    # The regression costs thermal noise, and g must say the same as SNR₀.
    cost = optimal["snr0"][inside] / fitted["snr0"][inside]
    assert rms(fitted["gfactor"][inside] / optimal["gfactor"][inside] / cost) == approx(1, abs=0.01)
    if "leakage" in fitted:
        rise = np.mean(fitted["leakage"][inside] - optimal["leakage"][inside])
        assert figure("leakage", rise) < 0.01


def constrained(statistics):
    return statistics.least_variance_weights(statistics.thermal_covariance)


def unconstrained(statistics):
    return np.linalg.solve(statistics.thermal_covariance, statistics.signal[..., None])[..., 0]


@pytest.mark.parametrize("scan", SCANS)
def test_a_weight_function_can_keep_aliases_out(simulate, figure, long_only, scan):
    """Only grey matter responds, so what shows elsewhere has come from an alias."""
    long_only(scan in LONG)
    settings = ARRAY | SCANS[scan] | {"volumes": 4, "snr": 3000, "subject": "brain"}
    rest, active = simulate(**settings), simulate(**settings, activation=np.array([0, 0, 0.2, 0.2]))
    changes = {}
    for name, combine in [("optimal", "optimal"), ("kept", constrained), ("free", unconstrained)]:
        weights = combine
        if callable(combine):
            weights = np.stack([combine(s) for s in slice_statistics(rest.path)], axis=2)
            weights /= np.linalg.norm(weights, axis=-1, keepdims=True)
        image = np.asarray(rawsnr.reconstruct(active.path, combine=weights).maps["image"])
        changes[name] = (image[..., 2] / image[..., 0] - 1)[rest.maps["labels"] > 0]
    kept, free = (rms(changes[name] - changes["optimal"]) / 0.2 for name in ("kept", "free"))
    assert figure("kept", kept) < 0.01
    assert figure("free", free) > 5 * kept


def test_a_weight_function_sees_the_series_and_its_neighbours(simulate):
    run = simulate(volumes=12, phase_drift=2.0)
    (statistics,) = slice_statistics(run.path, discard=2, detrend=0)
    series = statistics.time_series()
    written = rawsnr.reconstruct(run.path, channel_images=True).maps["channel_images"]
    assert list(statistics.volume_numbers) == list(range(2, 12))
    assert relative_error(np.abs(series), np.abs(written[:, :, 0, 2:])) < 1e-5
    assert relative_error(np.cov(series[12, 9].T), statistics.covariance[12, 9]) < 1e-3
    around = statistics.neighbours(series, 5)
    assert np.array_equal(around[12, 9], series[10:15, 7:12]) and not around[0, 9, :2].any()
    assert statistics.aliased_signals.shape == (24, 24, 0, 4)
    weights = statistics.least_variance_weights(statistics.covariance)[12, 9]
    expected = np.linalg.solve(statistics.covariance[12, 9], statistics.signal[12, 9])
    assert relative_error(weights / weights[0], expected / expected[0]) < 1e-3
    with pytest.raises(rawsnr.RawSnrError, match="odd width"):
        statistics.neighbours(series, 4)
    with pytest.raises(rawsnr.RawSnrError, match="Give a covariance"):
        statistics.least_variance_weights(series)
