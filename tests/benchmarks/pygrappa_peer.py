"""GRAPPA on every volume of a Cartesian series by pygrappa, with its kernel fitted once a slice.

python pygrappa_peer.py FILE
"""

import sys

import numpy as np
import turbotwix
from pygrappa import mdgrappa


def centred(transform, values, axes):
    return np.fft.fftshift(transform(np.fft.ifftshift(values, axes), axes=axes), axes)


def kspace_of(scan, lines):
    """(line, read, channel), without readout oversampling."""
    profiles = centred(np.fft.fftn, scan.read(lines).transpose(1, 2, 0), [1])[:, 40:120]
    return centred(np.fft.ifftn, profiles, [1])


def main(path):
    scan = turbotwix.open_twix(path)[-1]
    series = []
    for index in np.unique(scan.lines.counter("Sli")):
        lines = scan.lines[scan.lines.counter("Sli") == index]
        calibration, images, weights = kspace_of(scan, lines[:24]), lines[24:], None
        for volume in np.unique(images.counter("Rep")):
            lines = images[images.counter("Rep") == volume]
            kspace = np.zeros((80, 80, 32), np.complex64)
            kspace[lines.counter("Lin")] = kspace_of(scan, lines)
            filled, weights = mdgrappa(
                kspace, calibration, (5, 5), weights=weights, ret_weights=True
            )
            series.append(np.linalg.norm(centred(np.fft.fftn, filled, [0, 1]), axis=-1))
    return series


if __name__ == "__main__":
    main(sys.argv[1])
