"""`rawsnr montecarlo`: the simulations of Hutton's paper and abstract."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rawsnr.models import montecarlo
from rawsnr.option import require_count, takes
from rawsnr.study.contents import Contents
from rawsnr.study.options import Running, recorded
from rawsnr.workflows.result import Result

_FITS_PER_TASK = 100_000


@dataclass(frozen=True, eq=False, kw_only=True)
class MonteCarloSettings(Running):
    designs: int = 5000
    """N: Random designs in each of four cases."""
    fits: int = 500
    """N: Noisy fits of each design."""
    seed: int = 0
    """N: Of the random numbers."""


@takes(MonteCarloSettings)
def run_montecarlo(settings: MonteCarloSettings) -> Result:
    """The design search, phantom, coupling and two-channel simulations, at the paper's size."""
    designs, fits, seed, workers = settings.designs, settings.fits, settings.seed, settings.workers
    require_count("--designs", designs, 20, 1_000_000)
    require_count("--fits", fits, 10, _FITS_PER_TASK)
    require_count("--seed", seed, 0)
    contents = Contents("montecarlo", [], recorded(settings))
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
