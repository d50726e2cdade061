"""Everything that a measured noise spectrum says about the receiver's band."""

from typing import NamedTuple

import numpy as np

from rawsnr.noise.checks import interference
from rawsnr.noise.spectrum import FREQUENCIES, central_half, choose_bandwidth
from rawsnr.noise.tilt import measure_tilt, tilt_at
from rawsnr.scan.header import Header


class Band(NamedTuple):
    """The fields of a `NoiseModel` that describe its spectrum: pass `**band._asdict()`."""

    bandwidth: float
    bandwidth_origin: str
    filter_shape: np.ndarray
    tilt: np.ndarray | None


def describe_band(
    spectrum: np.ndarray, bin_error: float, header: Header, disturbed: np.ndarray | None = None
) -> Band:
    """B, the filter and the tilt of a spectrum, as `power_spectrum` gives it with its error.

    The spectrum is that of samples in time order. `disturbed` marks bins with interference, if
    they are already known.
    """
    if disturbed is None:
        disturbed = interference(spectrum, bin_error, 1)
    frequencies = np.fft.fftshift(np.fft.fftfreq(len(spectrum)))
    usable = np.convolve(disturbed, np.ones(min(5, len(spectrum))), "same") == 0  # nor its skirt
    central = spectrum[central_half(len(spectrum)) & usable]
    level = max(central.mean(), 1e-12) if len(central) else 1.0
    tilt = measure_tilt(frequencies, spectrum / level, bin_error, usable)
    if tilt is None:
        return Band(*choose_bandwidth(spectrum, bin_error, header), None)
    levelled = spectrum / tilt_at(tilt, frequencies)
    levelled /= levelled[central_half(len(spectrum))].mean()
    bandwidth, origin, shape = choose_bandwidth(levelled, bin_error, header)
    shape_at_bins = np.interp(frequencies, FREQUENCIES, shape, period=1)
    bandwidth *= float(np.average(tilt_at(tilt, frequencies), weights=shape_at_bins))
    return Band(bandwidth, origin, shape, tilt)
