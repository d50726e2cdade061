"""`rawsnr montecarlo`: the simulations of Hutton's paper and abstract."""

from functools import partial
from typing import Any

import numpy as np

from rawsnr.engine.options import WORK, Options, require_count
from rawsnr.engine.result import Contents, Result
from rawsnr.models import montecarlo

_FITS_PER_TASK = 100_000


def run_montecarlo(
    *, designs: int = 5000, fits: int = 500, seed: int = 0, **options: Any
) -> Result:
    """The design search, phantom, coupling and two-channel simulations, at the paper's size.

    Parameters
    ----------
    designs, fits
        Random sets of five SNR levels in each of four cases, and noisy fits of each.
    **options
        `jobs`, `executor` and `progress`.
    """
    require_count("--designs", designs, 20, 1_000_000)
    require_count("--fits", fits, 10, _FITS_PER_TASK)
    require_count("--seed", seed, 0)
    workers = Options.parse(options, WORK).workers
    contents = Contents("montecarlo", [], {"designs": designs, "fits": fits, "seed": seed})
    step, cases = _FITS_PER_TASK // fits, range(len(montecarlo.CASES))
    tasks = [
        partial(
            montecarlo.try_designs, case, min(step, designs - first), fits, (seed, 0, case, first)
        )
        for case in cases
        for first in range(0, designs, step)
    ]
    trials = np.concatenate(workers.run("Design search", tasks)).reshape(len(cases), designs, -1)
    figures, best = zip(
        *(montecarlo.rank_designs(case, trials[case]) for case in cases), strict=True
    )
    contents.arrays["best_designs"] = np.array(best)
    contents.entries |= {
        "design_search": figures,
        "phantom": montecarlo.phantom_study(fits, seed),
        "coupling": montecarlo.coupling_study(seed),
        "two_channels": montecarlo.two_channel_study(seed),
    }
    return Result(contents)
