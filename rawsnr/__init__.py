"""Raw multichannel MRI k-space to images and maps in true SNR units."""

from typing import TYPE_CHECKING

from rawsnr.errors import RawSnrError
from rawsnr.runtime.lazy import lazy_attributes
from rawsnr.version import VERSION

if TYPE_CHECKING:
    from rawsnr.io.raw import open_scan
    from rawsnr.scan.model import Scan
    from rawsnr.simulate.run import SimulatedRun, simulate_run
    from rawsnr.workflows.bids import export_bids
    from rawsnr.workflows.coil import check_coil
    from rawsnr.workflows.fit import fit_models
    from rawsnr.workflows.kappa import fit_kappa
    from rawsnr.workflows.load import load_result
    from rawsnr.workflows.noise import estimate_noise
    from rawsnr.workflows.pnc import analyze_pnc
    from rawsnr.workflows.recon import reconstruct
    from rawsnr.workflows.result import NoiseResult, Result, WeightsResult
    from rawsnr.workflows.snr import measure_snr
    from rawsnr.workflows.stability import measure_stability
    from rawsnr.workflows.weights import compare_weights

__version__ = VERSION
__all__ = [
    "NoiseResult",
    "RawSnrError",
    "Result",
    "Scan",
    "SimulatedRun",
    "WeightsResult",
    "analyze_pnc",
    "check_coil",
    "compare_weights",
    "estimate_noise",
    "export_bids",
    "fit_kappa",
    "fit_models",
    "load_result",
    "measure_snr",
    "measure_stability",
    "open_scan",
    "reconstruct",
    "simulate_run",
]

__getattr__, __dir__ = lazy_attributes(__name__)
