"""Streaming statistics of time series, and the closed forms of SNR₀ and κ."""

from rawsnr.stats.closed_form import kappa, snr0, thermal_sd
from rawsnr.stats.covariance import channel_covariances
from rawsnr.stats.slice_statistics import SliceStatistics

__all__ = ["SliceStatistics", "channel_covariances", "kappa", "snr0", "thermal_sd"]
