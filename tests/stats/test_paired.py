"""Paired intervals of tSNR ratios, and the verdicts that rest on them."""

import numpy as np
import pytest
from scipy.signal import lfilter

from rawsnr.analysis.method_ranks import rank_methods
from rawsnr.stats.paired import leave_one_out, paired_ratio

VOLUMES, VOXELS, DRAWS = 90, 40, 400


def by_stretch(residuals):
    return np.sum(residuals.reshape(9, -1, VOXELS) ** 2, axis=1)


def noise(generator, memory, n_voxels):
    white = generator.standard_normal((2 * VOLUMES, n_voxels))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], white, axis=0)[VOLUMES:]


def coverage(log_intervals):
    """The share of (draw, 3) estimates and ends that hold the mean estimate of all draws."""
    estimate, low, high = np.transpose(log_intervals)
    return np.mean((low < estimate.mean()) & (estimate.mean() < high))


@pytest.mark.parametrize("memory", [0, 0.5, 0.8])
@pytest.mark.parametrize("n_sources", [1, VOXELS])
def test_intervals_cover_with_shared_and_slow_noise(figure, n_sources, memory):
    generator, intervals = np.random.default_rng(0), []
    for _ in range(DRAWS):
        thermal, nuisance = noise(generator, 0, VOXELS), noise(generator, memory, n_sources)
        sums = [leave_one_out(by_stretch(thermal + share * nuisance)) for share in (0.5, 1)]
        intervals.append(paired_ratio(*sums, cross_fitted=False))
    # Three standard errors of a share of 95% are 3.3 points.
    assert 0.917 <= figure("coverage", coverage(np.log(intervals))) <= 0.99


@pytest.mark.parametrize("slope", [0, 0.5])
def test_intervals_cover_when_blocks_share_their_fits(figure, slope):
    generator, intervals = np.random.default_rng(1), []
    for _ in range(DRAWS):
        regressor = noise(generator, 0.5, VOXELS)
        series = noise(generator, 0.5, VOXELS) + slope * regressor
        cleaned = series.copy()
        for block in np.split(np.arange(VOLUMES), 3):
            x, y = (np.delete(values, block, axis=0) for values in (regressor, series))
            cleaned[block] -= regressor[block] * np.sum(x * y, axis=0) / np.sum(x * x, axis=0)
        sums = [leave_one_out(by_stretch(values)) for values in (cleaned, series)]
        intervals.append(paired_ratio(*sums, cross_fitted=True))
    assert figure("coverage", coverage(np.log(intervals))) >= 0.917


@pytest.mark.parametrize(
    ("gain", "kept", "verdict", "winner"),
    [
        (1.2, 1.0, "better", "mine"),
        (1.2, 0.7, "worse", "optimal"),
        (2.0, 0.7, "better", "mine"),
        (1.25, 0.8, "cannot tell", None),
        (1.005, 1.0, "cannot tell", None),
        (1.0, 1.3, "cannot tell", None),
        (0.9, 1.0, "worse", "optimal"),
    ],
)
def test_a_gain_in_tsnr_counts_only_with_the_response_that_it_keeps(gain, kept, verdict, winner):
    squares = by_stretch(noise(np.random.default_rng(2), 0, VOXELS))
    region = {"methods": {"optimal": {"response_kept": 1.0}, "mine": {"response_kept": kept}}}
    rank_methods(region, {"optimal": squares, "mine": squares / gain**2}, ["mine"])
    assert region["methods"]["mine"]["tsnr_ratio"] == pytest.approx(gain)
    assert (region["methods"]["mine"]["verdict"], region["winner"]) == (verdict, winner)
    assert region["tied"] == ([] if winner else ["optimal", "mine"])
