"""The maps of `rawsnr snr` by a vectorised numpy script, for ramp-sampled EPI.

python numpy_peer.py twixtools|turbotwix|ismrmrd FILE FOLDER SLICES

Each reader yields the noise, then one shot after another: three navigators and the image lines,
as (line, channel, sample) with reversed lines flipped.
"""

import sys
from pathlib import Path

import nibabel
import numpy as np
import scipy.fft

LINES = 83
DWELL_US, NOISE_DWELL_US, BANDWIDTH = 3.1, 5.0, 0.79
RAMP_US, FLAT_US = 159, 242
REVERSED = np.arange(LINES) % 2 == 0


def flipped(shot):
    shot[REVERSED] = shot[REVERSED, :, ::-1]
    return shot


def with_twixtools(path):
    import twixtools

    prescan, scan = twixtools.read_twix(path, verbose=False, parse_geometry=False, parse_pmu=False)
    yield np.array([line.data for line in prescan["mdb"] if line.is_flag_set("NOISEADJSCAN")])
    lines = [line for line in scan["mdb"] if not line.is_flag_set("SYNCDATA")]
    for first in range(0, len(lines), LINES):
        yield flipped(np.array([line.data for line in lines[first : first + LINES]]))


def with_turbotwix(path):
    import turbotwix

    file = turbotwix.open_twix(path)
    prescan, scan = file[0], file[-1]
    yield prescan.read(prescan.lines.noise).swapaxes(0, 1)
    lines = scan.lines
    for first in range(0, len(lines), LINES):
        yield np.ascontiguousarray(scan.read(lines[first : first + LINES]).swapaxes(0, 1))


def with_ismrmrd(path):
    import ismrmrd

    prescan, scan = (ismrmrd.Dataset(path, name, mode="r") for name in ("prescan", "dataset"))
    lines = map(prescan.read_acquisition, range(prescan.number_of_acquisitions()))
    yield np.array([e.data for e in lines if e.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)])
    for first in range(0, scan.number_of_acquisitions(), LINES):
        yield flipped(np.array([scan.read_acquisition(first + n).data for n in range(LINES)]))


def readout_matrix(n_samples, size):
    """(sample, x): regrids, transforms and crops."""
    time = np.abs(np.arange(n_samples) + 0.5 - n_samples / 2) * DWELL_US
    on_ramp = (time - FLAT_US / 2).clip(0)
    step = 1 - on_ramp / RAMP_US
    k = np.sign(np.arange(n_samples) + 0.5 - n_samples / 2) * (time - on_ramp**2 / (2 * RAMP_US))
    waves = np.exp(-2j * np.pi * np.outer(k / (step.sum() * DWELL_US), np.arange(size) - size // 2))
    return (waves * step[:, None] / step.sum() * np.sqrt(2 * size)).astype(np.complex64)


def channel_images(shot, matrix):
    """(y, channel, x), with y still in FFT order."""
    lines = (shot.reshape(-1, shot.shape[2]) @ matrix).reshape(*shot.shape[:2], -1)
    mismatch = np.sum((lines[0] + lines[2]) * lines[1].conj(), axis=0)
    slope = np.angle(np.vdot(mismatch[:-1], mismatch[1:])) * np.arange(len(mismatch))
    half = np.exp(0.5j * (slope + np.angle(mismatch @ np.exp(-1j * slope)))).astype(np.complex64)
    lines[3::2] *= half
    lines[4::2] *= half.conj()
    return scipy.fft.fft(lines[3:], axis=0, norm="ortho", overwrite_x=True, workers=-1)


def main(reader, path, folder, n_slices):
    shots, n_slices = globals()[f"with_{reader}"](path), int(n_slices)
    noise = next(shots).swapaxes(0, 1)
    noise = noise.reshape(len(noise), -1)
    matrix, signal, series = readout_matrix(160, 80), [None] * n_slices, []
    gain = np.mean(np.sum(np.abs(matrix) ** 2, axis=0)) * NOISE_DWELL_US / DWELL_US / BANDWIDTH
    covariance = gain * noise @ noise.conj().T / noise.shape[1]
    for index, shot in enumerate(shots):
        images, total = channel_images(shot, matrix), signal[index % n_slices]
        series.append(
            np.sqrt(np.einsum("ycx,ycx->yx", *[images.view("f4")] * 2).reshape(80, 80, 2).sum(2))
        )
        if total is None:
            signal[index] = images
        else:
            turn = np.vdot(images, total)
            total += images * (turn / abs(turn))
    series = np.array(series, float).reshape(-1, n_slices, 80, 80)
    signal = np.array(signal, complex)
    variance = np.sum(signal.conj() * (covariance @ signal), axis=2).real
    sd = np.sqrt(variance / np.sum(np.abs(signal) ** 2, axis=2) / 2)
    mean, floor = series.mean(axis=0), covariance.trace().real
    design = np.vander(np.linspace(-1, 1, len(series)), 3)
    squares = np.linalg.lstsq(design, series.reshape(len(series), -1))[1].reshape(mean.shape)
    apparent_sd = np.sqrt(floor / (2 * len(covariance)))
    maps = {
        "mean": mean,
        "snr0": np.sqrt((np.mean(series**2, axis=0) - floor).clip(0)) / sd,
        "snr0_apparent": mean / apparent_sd,
        "kappa": sd / apparent_sd,
        "tsnr": mean / np.sqrt(squares / (len(series) - 3)),
    }
    order = np.argsort(np.r_[1 - n_slices % 2 : n_slices : 2, n_slices % 2 : n_slices : 2])
    Path(folder).mkdir(exist_ok=True)
    for name, values in maps.items():
        values = np.fft.fftshift(values[order], 1).T.astype(np.float32)
        nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), f"{folder}/{name}.nii.gz")


if __name__ == "__main__":
    main(*sys.argv[1:])
