"""The SNR₀ map of a fully sampled Cartesian TWIX scan, with turbotwix and SciPy alone.

python cartesian_peer.py FILE OUT.npy

It checks nothing, and takes the readout to be oversampled twice. The map is (slice, phase, read),
in FFT order and on an arbitrary scale.
"""

import sys

import numpy as np
import turbotwix
from scipy import fft

ALL_CORES = {"workers": -1, "overwrite_x": True}


def noise_covariance(measurement):
    samples = measurement.read(measurement.lines.noise)
    by_channel = samples.reshape(samples.shape[0], -1)
    return np.complex64(by_channel @ by_channel.conj().T / by_channel.shape[1])


def channel_images(twix, lines):
    """(channel, phase, read) from the lines of one slice or partition."""
    kspace = twix.read(lines[np.argsort(lines.counter("Lin"))])
    wide = fft.fft(kspace, axis=2, **ALL_CORES)
    half = wide.shape[2] // 4
    cropped = np.empty((*wide.shape[:2], 2 * half), np.complex64)
    cropped[..., :half], cropped[..., half:] = wide[..., :half], wide[..., -half:]
    return fft.fft(cropped, axis=1, **ALL_CORES)


def snr_map(images, covariance):
    signal = images.reshape(images.shape[0], -1)
    conjugate = signal.conj()
    power = np.einsum("cv,cv->v", conjugate, signal).real
    variance = np.einsum("cv,cv->v", conjugate, covariance @ signal).real / 2
    return (power / np.sqrt(variance)).reshape(images.shape[1:])


def slices(twix):
    """Yield the channel images of each slice."""
    lines = twix.lines.image
    is_slab = np.ptp(lines.counter("Par")) > 0
    counters = lines.counter("Par" if is_slab else "Sli")
    numbers = np.unique(counters)
    planes = (channel_images(twix, lines[counters == number]) for number in numbers)
    if not is_slab:
        yield from planes
        return
    for index, plane in enumerate(planes):
        if index == 0:
            slab = np.empty((len(numbers), *plane.shape), np.complex64)
        slab[index] = plane
    yield from fft.fft(slab, axis=0, **ALL_CORES)


if __name__ == "__main__":
    twix = turbotwix.open_twix(sys.argv[1])
    covariance = noise_covariance(twix[0])
    np.save(sys.argv[2], [snr_map(images, covariance) for images in slices(twix)])
