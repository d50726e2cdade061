"""The frequency offset of an EPI run over time, from the drifts of its excitations."""

from dataclasses import replace

import numpy as np

from rawsnr.recon.epi.frequency import follow_drift
from rawsnr.recon.series import Series

_FOLLOWED_SLICES = 3


def follow_frequency(series: Series, example: int, correct: bool) -> tuple[Series, np.ndarray]:
    """The series, and its frequency (volume,) in Hz beside that of the volume `example`.

    With `correct`, every excitation is followed, and the series that is returned takes its drift
    out. Otherwise a few are followed. The frequency is NaN where it cannot be measured.
    """
    plan, followed = series.plan, series.fourier.unfiltered_images
    if not correct:
        indices = np.arange(1, _FOLLOWED_SLICES + 1) * len(followed) // (_FOLLOWED_SLICES + 1)
        followed = [followed[index] for index in np.unique(indices)]
    central_partition = int(np.abs(plan.partitions).argmin())
    drifts = [follow_drift(images, example, central_partition) for images in followed]
    rates = np.array([drift.rate for drift in drifts])
    with np.errstate(invalid="ignore"):
        mean_rate = np.nansum(rates, axis=0) / np.isfinite(rates).sum(axis=0)
    # A higher frequency turns the phase the way that a positive gradient does.
    hertz = -series.fourier.fourier_sign * mean_rate / (2 * np.pi * (plan.echo_spacing_s or np.nan))
    return (replace(series, drifts=drifts) if correct else series), hertz
