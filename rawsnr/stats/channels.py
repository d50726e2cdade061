"""The stability of each receive channel."""

from typing import Any

import numpy as np

from rawsnr.stats.design import Design
from rawsnr.stats.slice_statistics import SliceData

_UNSTABLE_RATIO = 3.0  # times the usual SD; a sound channel does not reach that by chance
_NEGLIGIBLE = 2e-4


def channel_traces(data: SliceData) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each channel's image projected on its mean: (volume, channel), its scale, and its noise."""
    signal = data.signal.astype(np.complex64)
    images = data.source.volumes(data.design.volumes)
    traces = np.array([np.abs(np.einsum("vc,vc->c", signal.conj(), image)) for image in images])
    power = np.abs(data.signal) ** 2
    thermal = np.zeros(power.shape[1])
    if (noise := data.source.noise) is not None:
        thermal = noise.gain @ power * noise.covariance.diagonal().real / 2
    return traces.astype(float), power.sum(axis=0), thermal


def channel_stability(
    slices: list[tuple[np.ndarray, np.ndarray, np.ndarray]], design: Design
) -> dict[str, Any]:
    """Percent fluctuation of each channel's gain, and the channels that stand out.

    What all channels share, such as the transmitter's instability, is taken out of `own`.
    """
    traces, power, thermal = (np.sum(part, axis=0) for part in zip(*slices, strict=True))
    power = np.where(power > 0, power, np.inf)
    gains = traces / power
    residuals = gains - design.basis @ (design.basis.T @ gains)
    own = residuals - np.median(residuals, axis=1, keepdims=True)
    total_sd, own_sd = (np.sqrt(np.sum(part**2, axis=0) / design.dof) for part in (residuals, own))
    thermal_sd = np.sqrt(thermal) / power
    usual = np.maximum(np.median(own_sd), thermal_sd)
    return {
        "percent_fluctuation": 100 * total_sd,
        "own_percent_fluctuation": 100 * own_sd,
        "thermal_percent_fluctuation": 100 * thermal_sd,
        "unstable": np.flatnonzero((own_sd > _UNSTABLE_RATIO * usual) & (own_sd > _NEGLIGIBLE)),
    }
