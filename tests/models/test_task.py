"""The task's regressors and the linear model, on arrays."""

import numpy as np
import pytest
from pytest import approx
from scipy.signal import lfilter

from rawsnr.models.glm import detect
from rawsnr.models.task import Events, TaskDesign, unrelated_events

TIMES = 2.0 * np.arange(150)
BLOCKS = Events(np.arange(20.0, 300, 40), np.full(7, 20.0))


def design_of(events):
    nulls = [null.response(TIMES) for null in unrelated_events(events, events, TIMES)]
    return TaskDesign(events.response(TIMES), np.vander(TIMES / 300, 3), np.transpose(nulls))


def test_the_response_is_nilearns():
    from nilearn.glm.first_level import compute_regressor

    events = Events(np.array([-6, 11.3, 60, 64, 150]), np.array([10, 1.5, 2, 30, 100]))
    columns = events.onsets, events.durations, np.ones(5)
    expected = compute_regressor(columns, "spm", TIMES, oversampling=200)[0][:, 0]
    assert events.response(TIMES) == approx(expected, abs=0.01)
    impulse, second = Events(np.array([9.5]), np.zeros(1)), Events(np.array([9.0]), np.ones(1))
    assert impulse.response(TIMES) == approx(second.response(TIMES), abs=0.003)


@pytest.mark.parametrize(("memory", "share"), [(0, 0), (0.5, 0.8), (0.8, 0.5), (0.9, 0.9)])
def test_null_t_is_standard_in_thermal_plus_physiological_noise(memory, share):
    white, innovations = np.random.default_rng(0).standard_normal((2, 250, 40, 40))
    slow = lfilter([np.sqrt(1 - memory**2)], [1, -memory], innovations, axis=0)
    noise = (np.sqrt(1 - share) * white + np.sqrt(share) * slow)[100:]
    _, t, rate = detect(1e4 + noise, design_of(BLOCKS), np.arange(1600))
    assert t.std() == approx(1, abs=0.1)
    assert rate.mean() == approx(0.05, abs=0.015)


@pytest.mark.parametrize("delay", [0, 1.5])
def test_a_real_response_is_no_false_positive_even_if_it_is_late(delay):
    noise = np.random.default_rng(1).standard_normal((150, 20, 20))
    series = noise + 3 * BLOCKS.response(TIMES - delay)[:, None, None]
    series[:, 0, 0], series[5, 0, 1] = 7, np.nan
    effect, t, rate = detect(series, design_of(BLOCKS), np.arange(400))
    assert np.isnan(t).sum() == 2
    assert np.nanmean(effect) == approx(3, rel=0.1 if delay else 0.01)
    assert np.nanmean(rate) < 0.065
