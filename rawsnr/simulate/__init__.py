"""Raw files with a known truth.

Nothing here uses the operators or the noise code of the reconstruction, so that their mistakes
cannot cancel.
"""

from rawsnr.simulate.run import SimulatedRun, simulate_run
from rawsnr.simulate.settings import Simulation

__all__ = ["SimulatedRun", "Simulation", "simulate_run"]
