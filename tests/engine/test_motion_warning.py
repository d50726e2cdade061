"""The warning of motion: given for a head that moves, and not for gains that waver."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.stats.design import Design
from rawsnr.stats.magnitude import MagnitudeStatistics, visible_motion_mm

VOLUMES = 16
HEAD = {"subject": "brain", "channels": 8, "coil_seed": 8, "snr": 100, "volumes": VOLUMES}
STACK = {"slices": 16, "slice_mm": 9}
WAVE = np.sin(np.arange(VOLUMES) / 2)


def warns_of_motion(run):
    return any("shows motion" in warning for warning in rawsnr.measure_snr(run.path).warnings)


@pytest.mark.parametrize("settings", [{}, {"subject": "phantom", "channels": 32}, STACK])
def test_wavering_channel_gains_are_not_motion(simulate, settings):
    assert not warns_of_motion(simulate(**HEAD | settings, gain_noise=0.05))


@pytest.mark.parametrize(
    ("axis", "settings"), [(1, {"gain_noise": 0.02}), (2, STACK), (5, {"matrix": (48, 48)})]
)
def test_motion_of_a_millimetre_or_a_degree_is_named(simulate, axis, settings):
    assert warns_of_motion(simulate(**HEAD | settings, motion=np.outer(WAVE, np.eye(6)[axis])))


def ball(shift_mm=0.0):
    """(slice, read, phase) in voxels of 5 mm, shifted across the slices."""
    z, x, y = 5.0 * (np.indices((24, 24, 24)) - 11.5)
    return 1 / (1 + np.exp((np.sqrt(x**2 + y**2 + (z - shift_mm) ** 2) - 50) / 2))


def motion_mm(volumes):
    volumes = np.random.default_rng(0).normal(volumes, 0.005).astype(np.float32)
    design, traces = Design.polynomial(np.arange(VOLUMES), 2), []
    for images in volumes.swapaxes(0, 1):
        statistics = MagnitudeStatistics(design, images[0], with_squares=False)
        for row, image in enumerate(images):
            statistics.add(row, image.ravel())
        traces.append(statistics.trace())
    return visible_motion_mm(traces, np.full(3, 5.0), 0.005**2)


def test_a_shift_across_the_slices_is_measured():
    assert motion_mm([ball(mm) for mm in WAVE]) == approx(np.ptp(WAVE), rel=0.05)


@pytest.mark.parametrize(
    "gains",
    [
        np.outer(WAVE, np.linspace(-0.05, 0.05, 24)),
        np.random.default_rng(1).normal(0, 0.05, (VOLUMES, 24)),
        np.outer(WAVE, 0.3 * np.eye(24)[17]),
    ],
    ids=["slope", "every slice", "one slice"],
)
def test_the_gains_of_slices_are_not_motion(gains):
    assert motion_mm((1 + gains[..., None, None]) * ball()) is None
