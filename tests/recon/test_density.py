"""Density weights must integrate the spectrum of a large object, which is narrow."""

import numpy as np
import pytest

from rawsnr.sampling.noncartesian.density import voronoi_areas, with_even_centre

OUTWARD = np.linspace(0, 1, 300)


def arms(count, along):
    turns = np.arange(count)[:, None] / count + 8 / count * np.abs(along)
    return 8 * along * np.exp(2j * np.pi * turns)


def spokes(positions):
    return np.outer(np.exp(2.4j * np.arange(60)), positions)


@pytest.mark.parametrize(
    "k",
    [
        arms(1, OUTWARD),
        arms(3, OUTWARD**0.7),
        arms(4, OUTWARD[::-1]) + 0.1,
        arms(3, np.linspace(-1, 1, 600)),
        spokes(np.arange(16) / 2),
        spokes(np.arange(-5.5, 16) / 2),
        np.add.outer(1j * np.arange(-8, 9), np.arange(-16, 17) / 2),
    ],
    ids=["one arm", "three", "inward", "in and out", "centre-out", "asymmetric", "rows"],
)
def test_a_wide_gaussian_keeps_its_height(k):
    spectrum = 2 * np.pi * 0.2**2 * np.exp(-2 * (np.pi * 0.2 * np.abs(k)) ** 2)
    assert np.sum(with_even_centre(voronoi_areas(k), k) * spectrum) == pytest.approx(1, abs=0.005)
