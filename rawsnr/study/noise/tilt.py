"""Lay a noise measurement's tilt over the band of a series' lines."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rawsnr.noise.floor import Spectra
from rawsnr.noise.tilt import SIGNIFICANT
from rawsnr.recon.series import Series
from rawsnr.scan.assumption import Assumption
from rawsnr.warning import WarningKind, WarningLog


def with_checked_tilt(
    series: Series, spectra_of: Callable[[Series], Spectra | None], warnings: WarningLog
) -> tuple[Series, Spectra | None, tuple[Assumption, ...]]:
    """The series with the tilt that its lines bear out, their spectra, and a note (if tilted).

    The tilt is the slope of the noise power across the receiver's band. The dwell times say how
    much of that band the lines span. Converters misstate them, and resample or mirror lines, so if
    a slope remains in the lines' empty columns, other spans are tried. `spectra_of` gives a series'
    line spectra with its tilt taken out.
    """
    spectra = spectra_of(series)
    if series.noise is None or series.noise.tilt is None:
        return series, spectra, ()
    n_samples = series.noise.n_samples
    # Pieces of spokes and spirals are too short to tell a slope from the signal that leaks.
    misfit = None
    if spectra is not None and series.plan.coverage is None:
        misfit = spectra.remaining_slope(n_samples)
    origin, confirmed = "the noise and the dwell times", None
    if misfit is not None and not (confirmed := abs(misfit) < SIGNIFICANT):
        # Fixed in Hz, the same band, its central half, and each of these mirrored; or no tilt.
        in_hz = series.noise.dwell_us / series.plan.dwell_us if series.noise.dwell_us else 1
        spans = {sign * span for span in (in_hz, 1, 0.5, 0) for sign in (1, -1)}
        for span in sorted(spans - {series.band_ratio}):
            rival = replace(series, measured_band_ratio=span)
            rival_spectra = spectra_of(rival)
            slope = rival_spectra.remaining_slope(n_samples) if rival_spectra else None
            if slope is not None and abs(slope) < min(abs(misfit), SIGNIFICANT):
                series, spectra, misfit = rival, rival_spectra, slope
                origin, confirmed = "the noise and the image lines", True
    if confirmed is False:
        warnings.add(
            WarningKind.NOISE_SCALE,
            f"{series.name}: the noise in its own lines slopes along the readout otherwise than "
            "the measured noise does, so SNR₀ may be uneven from side to side. Use a no-RF run "
            "with the same protocol.",
        )
    assert series.noise is not None
    ends = series.noise.tilt_over(4, series.band_ratio)[[1, 3]]
    value = float(np.round(ends[0] / ends[1], 3))
    name = "noise power at +¼ over −¼ of the band"
    return series, spectra, (Assumption(name, value, origin, confirmed),)
