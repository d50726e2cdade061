"""One function per command. Those that `rawsnr` itself exports are not repeated here."""

from typing import TYPE_CHECKING

from rawsnr.runtime.lazy import lazy_attributes

if TYPE_CHECKING:
    from rawsnr.workflows.covariances import save_covariances, slice_statistics
    from rawsnr.workflows.demo import run_demo
    from rawsnr.workflows.design import design_study
    from rawsnr.workflows.group import summarize_group
    from rawsnr.workflows.info import describe_scan
    from rawsnr.workflows.montecarlo import run_montecarlo
    from rawsnr.workflows.simulate import simulate_study
    from rawsnr.workflows.trend import summarize_trend

__all__ = [
    "describe_scan",
    "design_study",
    "run_demo",
    "run_montecarlo",
    "save_covariances",
    "simulate_study",
    "slice_statistics",
    "summarize_group",
    "summarize_trend",
]

__getattr__, __dir__ = lazy_attributes(__name__)
