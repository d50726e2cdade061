"""A task in blocks, and the haemodynamic response to it."""

from typing import Any

import numpy as np

from rawsnr.simulate.settings import Simulation

_STEP_S = 0.01
_RESPONSE_LASTS_S = 32


def task_events(settings: Simulation) -> dict[str, list[Any]]:
    """The columns of a BIDS events table. Rest and task take turns, and rest comes first."""
    block_s = settings.block_s
    onsets = np.arange(block_s, settings.volumes * settings.tr_s, 2 * block_s).tolist()
    return {
        "onset": onsets,
        "duration": [block_s] * len(onsets),
        "trial_type": ["task"] * len(onsets),
    }


def task_response(settings: Simulation, index: int) -> np.ndarray:
    """(volume,): the relative change of an active voxel, whenever the slice `index` is read."""
    from scipy.signal import fftconvolve
    from scipy.stats import gamma

    clock = np.arange(0, settings.volumes * settings.tr_s, _STEP_S) + _STEP_S / 2
    stimulus = clock // settings.block_s % 2
    lags = np.arange(0, _RESPONSE_LASTS_S, _STEP_S)
    impulse = gamma.pdf(lags, 6) - gamma.pdf(lags, 16) / 6
    course = fftconvolve(stimulus, impulse / impulse.sum())[: len(clock)]
    times = (np.arange(settings.volumes) + _share_of_tr(settings, index)) * settings.tr_s
    return settings.response / 100 * np.interp(times, clock, course)


def _share_of_tr(settings: Simulation, index: int) -> float:
    """How far into its volume a slice is read. A slab's contrast is set half way through."""
    if settings.three_d:
        return 0.5
    n_groups = settings.slices // settings.multiband
    order = [group for group in settings.acquisition_order if group < n_groups]
    return order.index(index % n_groups) / n_groups
