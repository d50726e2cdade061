"""Multiband runs with every imperfection at once: none is refused, and none is silently wrong."""

import re

import numpy as np
import pytest
from pytest import approx

import rawsnr
from tests.imperfect import IMPERFECT_3T
from tests.support import relative_error, rms

REFERENCES = ["separate", "segmented", "fleet", "flash"]
NAMES_A_CAUSE = re.compile(r"leak|aliasing|g-factor")
N_PARTS = 4
LEAST_VOXELS = 10  # an end slice may graze the head with a single voxel


def drawn_settings(seed):
    """Twenty seeds in a row have every number of bands with each R; R = 2 has every reference."""
    generator = np.random.default_rng([22, seed])
    bands, acceleration = 2 + seed % 5, 1 + seed % 2
    slices = bands * (3 if bands == 2 else 2 if bands < 5 else 1)
    direction = generator.standard_normal(3)
    move_mm = generator.uniform(0, 2) * direction / np.linalg.norm(direction)
    layout = str(generator.choice(["product", "cmrr"]))
    # As in real protocols, the shift must not be one that the skipped rows hide.
    shift = generator.choice([3, 4] if bands > 2 or acceleration > 1 else [2, 3])
    return IMPERFECT_3T | {
        "seed": seed,
        "channels": min(24, 8 + 2 * bands * acceleration),
        "matrix": (24, 32),
        "fov_mm": 176.0,
        "slices": slices,
        "slice_mm": 100 / slices,
        # Voxels that fold together share noise, so more folding needs more volumes for 0.6% error.
        "volumes": 20 + 3 * bands * acceleration,
        "snr": generator.uniform(80, 250),
        "noise_lines": 512,
        "multiband": bands,
        "multiband_layout": layout,
        "fov_shift": int(shift * generator.choice([-1, 1])),
        "acceleration": acceleration,
        "reference": REFERENCES[seed // 2 % 4],
        "reference_motion": (*move_mm, *generator.uniform(-0.5, 0.5, 3)),
    }


@pytest.mark.parametrize("part", range(N_PARTS))
def test_imperfect_multiband_runs(simulate, draws, figure, part):
    for seed in draws(part, N_PARTS, quick=4, whole=100):
        run = simulate(**drawn_settings(seed))
        result, inside = rawsnr.measure_snr(run.path), run.maps["labels"] > 0
        run.path.unlink()
        maps, true = result.maps, np.linalg.norm(run.signal, axis=-1)
        worst = max(
            relative_error(maps["mean"][..., z][inside[..., z]], true[..., z][inside[..., z]])
            for z in np.flatnonzero(inside.sum(axis=(0, 1)) >= LEAST_VOXELS)
        )
        is_warned = any(map(NAMES_A_CAUSE.search, result.warnings))
        ratio = rms(maps["snr0"][inside] / maps["tsnr"][inside])
        figure("worst slice, warned" if is_warned else "worst slice, unwarned", worst)
        figure("SNR0/tSNR", ratio)
        assert worst < 0.1 or is_warned, seed
        assert ratio == approx(1, abs=0.025), seed
        assert not any("are followed" in warning for warning in result.warnings), seed
