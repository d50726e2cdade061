"""One matrix that takes a line's samples to image columns: it regrids, transforms and crops."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rawsnr.errors import require
from rawsnr.sampling.axes import Axis, fourier_axis
from rawsnr.scan.header import Header, Ramp

_TIMING_RASTER_US = 1.0


class PackedReadout(NamedTuple):
    """The operator as the kernels take it. The first axis of each array is the polarity.

    Columns ±x share their cosine and sine terms. If k-space is symmetric about the middle of the
    line (`folded`), so do the two halves of the line. Together that saves 3/4 of the arithmetic.
    """

    first: int
    length: int
    folded: bool
    modulation: np.ndarray  # (2, real and imaginary, sample)
    cosine: np.ndarray  # (2, x ≥ 0, sample)
    sine: np.ndarray
    phase: np.ndarray  # (2, x), applied last


@dataclass(frozen=True, eq=False)
class Readout:
    """Arrays lead with the polarity (forward, reversed); samples are in time order."""

    axis: Axis
    sign: int
    n_samples: int
    first: int  # the first sample that is not discarded
    centred: np.ndarray  # (2, x ≥ 0, sample)
    phase: np.ndarray  # (2, x)
    lag: np.ndarray  # (2, sample): flat-top k less true k, in cycles per voxel
    offset_mm: float = 0.0

    def shifted(self, offset_mm: float) -> "Readout":
        """For an off-centre field of view, which the scanner demodulates at a fixed frequency."""
        usable = self.lag.any() and abs(offset_mm) < 1e4
        return replace(self, offset_mm=offset_mm) if usable else self

    @property
    def modulation(self) -> np.ndarray:
        return np.exp(-self.sign * 2j * np.pi * self.lag * self.offset_mm / self.axis.voxel_mm)

    def matrix(self) -> np.ndarray:
        """The whole operator, (polarity, x, sample)."""
        x = np.arange(self.axis.size) - self.axis.size // 2
        rows = self.centred[:, np.abs(x)]
        rows = np.where((x < 0)[:, None], rows.conj(), rows)
        return rows * self.phase[:, :, None] * self.modulation[:, None, :]

    def noise_gain(self, density: np.ndarray) -> np.ndarray:
        """Output variance (polarity, x) for unit-variance noise with a power per FFT bin."""
        response = np.fft.ifft(self.matrix(), len(density))
        return len(density) * (np.abs(response) ** 2 @ density)

    def packed(self) -> PackedReadout:
        count, modulation = self.centred.shape[2], self.modulation
        folded = np.allclose(
            self.centred, self.centred[..., ::-1].conj(), atol=1e-9
        ) and np.allclose(modulation, modulation[:, ::-1].conj())
        used = (count + 1) // 2 if folded else count
        terms = self.centred[..., :used].copy()
        if folded and count % 2:
            terms[..., -1] /= 2  # the middle sample is its own partner
        parts = np.stack([modulation.real, modulation.imag], axis=1)[..., :used]
        real = [np.ascontiguousarray(part, np.float32) for part in (parts, terms.real, terms.imag)]
        phase = self.phase.astype(np.complex64)
        return PackedReadout(self.first, count, bool(folded), real[0], real[1], real[2], phase)


def build_readout(
    name: str, header: Header, line: np.void, ramp: Ramp | None, axis: Axis | None = None
) -> Readout:
    """The operator for lines like this one. A reference scan takes its images' `axis`."""
    n_samples, sign = int(line["samples"]), -1 if header.siemens else 1
    first, stop = int(line["discard_pre"]), n_samples - int(line["discard_post"])
    require(stop - first >= 2, f"{name}: its lines have fewer than two usable samples.")
    kept = np.arange(first, stop)
    if ramp is None:
        centre = int(line["centre_sample"])
        centre = centre if first < centre < stop else (first + stop) // 2
        axis = axis or fourier_axis(header, 0, first, stop - 1, centre)
        _require_size(name, axis.size, len(kept))
        k = (np.array([kept, n_samples - 1 - kept]) - centre) / axis.period
        middle = k.mean(axis=1, keepdims=True)
        x = np.arange(axis.size // 2 + 1)
        centred = np.exp(sign * 2j * np.pi * x[:, None] * (k - middle)[:, None]) / np.sqrt(
            axis.period
        )
        phase = np.exp(sign * 2j * np.pi * middle * (np.arange(axis.size) - axis.size // 2))
        return Readout(axis, sign, n_samples, first, centred, phase, np.zeros_like(k))

    size = max(1, round(n_samples / header.oversampling[0]))
    size = min(header.matrix[0] or size, size)
    _require_size(name, size, len(kept))
    k, step, lag = (values[kept] for values in _trajectory(name, ramp, line))
    k, step, lag = (values / step.sum() for values in (k, step, lag))
    axis = axis or Axis(size, size * header.oversampling[0], 0, header.fov_mm[0] / size or 1.0)
    k, lag = (values * size / axis.size for values in (k, lag))
    forward = _invert(k, step, axis.size // 2, sign) * np.sqrt(axis.period)
    centred, phase = np.array([forward, forward.conj()]), np.ones((2, axis.size), complex)
    return Readout(axis, sign, n_samples, first, centred, phase, np.array([lag, -lag]))


def _require_size(name: str, n_columns: int, n_samples: int) -> None:
    require(
        n_columns <= 4096 and n_columns <= 16 * n_samples and n_columns * n_samples <= 2**24,
        f"{name}: {n_samples} samples a line for {n_columns} image columns is outside the limits "
        "(4096 columns, 16 per sample). The header is probably damaged; export the file again.",
    )


def _invert(k: np.ndarray, step: np.ndarray, reach: int, sign: int) -> np.ndarray:
    """Least squares with each sample weighted by the k-space that it covers; rows x ≥ 0.

    Unlike interpolation, this is exact for the image grid and leaves the noise even across it.
    """
    encoding = np.exp(-sign * 2j * np.pi * np.outer(k, np.arange(-reach, reach + 1)))
    weighted = encoding.conj().T * step
    return (np.linalg.pinv(weighted @ encoding, rtol=0.05, hermitian=True) @ weighted)[reach:]


def _trajectory(name: str, ramp: Ramp, line: np.void) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """k, its step, and the flat-top line's lead over k, in µs of flat-top gradient."""
    n_samples, total = int(line["samples"]), ramp.up_us + ramp.flat_us + ramp.down_us
    duration = ramp.duration_us or n_samples * float(line["dwell_us"])
    centred_delay = (total - duration) / 2
    # The header rounds the delay to the raster, or leaves it out.
    use_centred = abs(ramp.delay_us - centred_delay) <= _TIMING_RASTER_US or not ramp.delay_us
    delay = centred_delay if use_centred else ramp.delay_us
    require(
        min(ramp.up_us, ramp.down_us, duration) > 1e-3
        and ramp.flat_us >= 0
        and -_TIMING_RASTER_US <= delay <= total - duration + _TIMING_RASTER_US
        and total < 1e6,
        f"{name}: the EPI ramp timing is impossible ({duration:g} µs of sampling from "
        f"{ramp.delay_us:g} µs, in a lobe of {total:g} µs). Export or convert the scan again.",
    )

    def rise(time: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and its area so far, on a ramp up."""
        part = np.clip(time / length, 0, 1)
        if ramp.sinusoidal:
            return np.sin(np.pi / 2 * part), length * 2 / np.pi * (1 - np.cos(np.pi / 2 * part))
        return part, length * part**2 / 2

    time = delay + duration * (np.arange(n_samples) + 0.5) / n_samples
    (up, risen), (down, to_fall) = rise(time, ramp.up_us), rise(total - time, ramp.down_us)
    up_area, down_area = (rise(np.array(x), x)[1] for x in (ramp.up_us, ramp.down_us))
    area = risen + np.clip(time - ramp.up_us, 0, ramp.flat_us) + down_area - to_fall
    k = area - (up_area + ramp.flat_us + down_area) / 2
    step = np.minimum(up, down).clip(1e-6) * duration / n_samples
    return k, step, time - ramp.up_us + up_area - area
