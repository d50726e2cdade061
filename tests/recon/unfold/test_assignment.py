"""The match of groups, against SciPy's."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from rawsnr.recon.unfold.assignment import best_match


def test_the_match_gains_as_much_as_scipys():
    generator = np.random.default_rng(0)
    for draw in range(200):
        gains = generator.normal(size=(1 + draw % 17,) * 2) + 3 * generator.normal(
            size=1 + draw % 17
        )
        gains = gains.round() if draw % 2 else gains  # with ties
        match, rows = best_match(gains), range(len(gains))
        assert sorted(match) == list(rows)
        assert gains[rows, match].sum() > gains[linear_sum_assignment(gains, True)].sum() - 1e-9
